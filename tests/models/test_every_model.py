"""The checks that every registered model passes."""

import numpy as np
import pytest
import torch
from fleets import Run, habits

from metercast.models.core.spec import Spec
from metercast.models.registry import MODELS, NETWORKS, build

pytestmark = pytest.mark.parametrize("model", MODELS)
WEEK = 168


def assert_sound(kw):
    assert np.isfinite(kw).all()
    assert (np.diff(kw[..., 1:]) >= 0).all()


def through_warm_up(model, loads, names=None, **spec):
    """A run that has had its warm-up and some updates, at the cost of few steps."""
    run = Run(model, **{"leads": 3, **spec})
    week = 7 * run.fleet.spec.day
    return run, run.preload(loads[: week - 2], names).feed(loads[week - 2 :], names)


def test_it_forecasts_from_the_first_slot(model):
    kw = Run(model).feed([[2.0]])
    assert_sound(kw)
    assert kw[0, 0, 0, 0] == pytest.approx(2, rel=0.3)


def test_a_fleet_may_be_empty(model):
    assert Run(model).step([]).kw.shape == (0, 24, 8)


def test_forecasting_changes_no_state(model):
    run, issued = through_warm_up(model, habits(8)[: WEEK + 4])
    before = run.fleet.save()
    np.testing.assert_array_equal(run.fleet.forecast(run.around).kw, issued[-1])
    np.testing.assert_equal(run.fleet.save(), before)


def test_the_order_of_arrival_changes_nothing(model):
    loads = habits(8)[: WEEK + 4]
    _, forwards = through_warm_up(model, loads, ["a", "b", "c"])
    _, backwards = through_warm_up(model, loads[:, ::-1], ["c", "b", "a"])
    np.testing.assert_array_equal(forwards, backwards)


def test_a_loaded_copy_goes_on_like_the_original(model):
    loads = habits(9)
    run, _ = through_warm_up(model, loads[: WEEK + 6])
    copy = Run(model, leads=3)
    copy.fleet.admit(run.fleet.meters)
    copy.fleet.load(run.fleet.save())
    copy.slot = run.slot
    np.testing.assert_array_equal(copy.feed(loads[WEEK + 6 :][:26]), run.feed(loads[WEEK + 6 :][:26]))


def test_state_does_not_grow(model):
    loads = habits(8)
    run, _ = through_warm_up(model, loads[:WEEK])
    sizes = {name: array.nbytes for name, array in run.fleet.save().items()}
    run.feed(loads[WEEK:])
    assert {name: array.nbytes for name, array in run.fleet.save().items()} == sizes


@pytest.mark.parametrize("step_s", [300, 900, 1800, 3600])
def test_it_reaches_48_hours_at_every_step_without_weather(model, step_s):
    if step_s < 1800 and model in set(NETWORKS) - {"lstm", "plug-lstm"}:
        pytest.skip("only the networks' common path knows the step, and these two cover both of its strategies")
    day = 86_400 // step_s
    loads = habits(8, meters=2, day=day)[: 7 * day + 1]
    _, kw = through_warm_up(model, loads, step_s=step_s, leads=2 * day, weather=False)
    assert kw.shape[2] == 2 * day
    assert_sound(kw)
    assert 0 <= kw.min() <= kw[..., 0].max() < 2 * loads.max()


def test_a_constant_load_is_forecast_from_3_watts_to_3_megawatts(model):
    levels = np.array([0.003, 3.0, 30.0, 3000.0, 0.0, -1.5])
    _, kw = through_warm_up(model, np.tile(levels, (WEEK + 12, 1)), leads=24)
    assert_sound(kw)
    np.testing.assert_allclose(kw[-1, :, :, 0], np.tile(levels[:, None], 24), rtol=0.01, atol=1e-6)


def test_only_a_meter_that_has_exported_gets_negative_forecasts(model):
    loads = habits(8, meters=2, noise=0.6)[: WEEK + 12]
    loads[:, 0] -= 4
    loads[::3, 1] = 0
    _, kw = through_warm_up(model, loads)
    assert kw[-1, 0, :, 0].min() < 0 <= kw[:, 1].min()


def test_gaps_and_a_long_silence_leave_forecasts_sound(model):
    loads = habits(8)
    loads[1:][np.random.default_rng(0).random(loads[1:].shape) < 0.3] = np.nan
    loads[20:, 2] = np.nan
    run, before = through_warm_up(model, loads[: WEEK + 10])
    run.advance(24 * 400)
    for kw in (before, run.feed(loads[:6])):
        assert_sound(kw)
        assert kw[..., 0].max() < 2 * np.nanmax(loads)


def test_a_spike_does_not_make_forecasts_absurd(model):
    loads = habits(9, meters=1)[: WEEK + 32]
    usual = loads.max()
    loads[WEEK + 4] = 5e4
    _, kw = through_warm_up(model, loads)
    assert kw[..., 0].max() < 4 * usual
    assert kw.max() < 10 * usual


def test_meters_join_and_leave_while_it_runs(model):
    loads = habits(8)
    run, _ = through_warm_up(model, loads[:WEEK, :2], ["a", "c"])
    assert_sound(run.feed(loads[WEEK:][:3], ["a", "c", "b"]))
    run.fleet.remove(["a"])
    assert run.feed(loads[WEEK:][:2, :2], ["c", "b"]).shape[:2] == (2, 2)
    assert run.fleet.meters == ["b", "c"]


def test_no_tensor_is_left_on_the_cpu(model):
    if build(model, Spec()).runs_on_host:
        pytest.skip("this model wraps a library that computes on the CPU")
    run = Run(model, device=torch.device("meta"), leads=2)
    loads = habits(8, meters=2)
    run.preload(loads[: WEEK - 1])
    issued = [run.step(kw) for kw in loads[WEEK - 1 : WEEK + 1]][-1]
    values = [*run.fleet.entries().values(), issued.kw, *issued.reasons.values()]
    assert {value.device.type for value in values if isinstance(value, torch.Tensor)} == {"meta"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_agrees_with_the_cpu(model):
    loads = habits(8)[: WEEK + 12]
    _, on_cpu = through_warm_up(model, loads)
    _, on_cuda = through_warm_up(model, loads, device=torch.device("cuda"))
    assert np.abs(on_cuda - on_cpu).mean() < 0.03 * loads.std()
