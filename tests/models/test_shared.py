import numpy as np
import pytest
import torch
from fleets import Run, habits
from safetensors.torch import save_file

from metercast.models.experts.pretrained.network import SharedNetwork
from metercast.models.experts.pretrained.weights import SHIPPED, to_bytes


def forecast(loads, model="shared-frozen", **spec):
    return Run(model, **spec).preload(loads[:-1]).step(loads[-1]).kw.numpy()


def test_the_weights_that_ship_are_small():
    assert SHIPPED.stat().st_size < 2**20


def test_the_unit_of_the_load_changes_nothing():
    loads = habits(10)
    np.testing.assert_allclose(forecast(loads * 1000) / 1000, forecast(loads / 300) * 300, rtol=2e-3)


def test_a_meter_gets_the_same_forecast_alone_and_in_a_fleet():
    loads = habits(10)
    np.testing.assert_allclose(forecast(loads[:, :1], "auto")[0], forecast(loads, "auto")[0], rtol=1e-4)


@pytest.mark.parametrize("weather", [True, False])
@pytest.mark.parametrize("step_s", [300, 900, 1800, 3600])
def test_it_beats_the_weekly_mean_with_honest_bands_at_every_step_also_with_pv(step_s, weather):
    day = 86_400 // step_s
    loads = habits(20, meters=16, day=day, noise=0.3)
    loads[:, ::2] -= 2 * np.sin(np.arange(len(loads)) * 2 * np.pi / day - np.pi / 2).clip(0)[:, None]
    past, future = loads[:-day], loads[-day:].T
    kw = forecast(past, step_s=step_s, leads=day, weather=weather)
    weekly_mean = past[-7 * day :].reshape(7, day, -1).mean(0).T
    assert np.square(kw[..., 0] - future).mean() < 0.9 * np.square(weekly_mean - future).mean()
    assert 0.7 < ((kw[..., 2] <= future) & (future <= kw[..., 6])).mean() < 0.93


def test_the_online_copy_learns_what_pretraining_never_saw():
    # The load flips about its mean from each slot to the next, but for a random slip now and then.
    random = np.random.default_rng(0)
    loads = 3 + (-1.0) ** (random.random((300, 16)) < 0.9).cumsum(0)
    errors = {}
    for model in ("shared", "shared-frozen"):
        kw = Run(model, leads=1).preload(loads[:200]).feed(loads[200:-1])[-40:, :, 0, 0]
        errors[model] = np.square(kw - loads[-40:]).mean()
    assert errors["shared"] < 0.95 * errors["shared-frozen"]


def test_a_file_says_its_own_sizes_and_one_of_a_later_version_is_refused(tmp_path):
    (path := tmp_path / "own.safetensors").write_bytes(to_bytes(SharedNetwork(width=12, narrow=5, context=7)))
    assert Run("shared", shared_weights=path).model.network.head.in_features == 5
    path.write_bytes(path.read_bytes().replace(rb"version\": 1", rb"version\": 9"))
    with pytest.raises(ValueError, match=r"version 9.*upgrade"):
        Run("shared", shared_weights=path)


def test_a_file_of_other_weights_is_refused(tmp_path):
    save_file({"weight": torch.zeros(3)}, tmp_path / "other.safetensors")
    with pytest.raises(ValueError, match="does not hold weights from `metercast pretrain`"):
        Run("shared", shared_weights=tmp_path / "other.safetensors")
