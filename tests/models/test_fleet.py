"""What the fleet allows a forecast to be, and what a new meter costs."""

import numpy as np
import torch
from fleets import Run, habits


def test_a_stray_negative_slot_leaves_the_floor_at_zero():
    loads = habits(9, meters=1, noise=0.8)
    loads[100] = -0.001
    assert Run("persistence").preload(loads[:168]).feed(loads[168:]).min() == 0


def test_a_meter_that_has_stopped_exporting_gets_its_floor_back():
    loads = habits(33, meters=1, noise=0.8)
    loads[24:40] = -2
    run = Run("persistence").preload(loads[:60])
    assert run.feed(loads[60:64]).min() < 0
    assert run.preload(loads[64:-3]).feed(loads[-3:]).min() == 0


def test_after_a_long_silence_one_small_load_does_not_cap_the_forecasts():
    run = Run("profile", leads=3).preload(np.full((9 * 24, 1), 2.0))
    run.feed(np.full((48, 1), 2.0))
    run.feed(np.full((50 * 24, 1), np.nan))
    assert run.step([0.1]).kw[0, :, 0].min() > 1.9


def test_admitting_a_meter_copies_no_other_meters_state():
    def places(fleet):
        values = fleet.entries().items()
        return {key: one.data_ptr() if torch.is_tensor(one) else one.ctypes.data for key, one in values}

    run = Run("auto", leads=2)
    run.feed(habits(1, meters=40)[:3])
    before, state = places(run.fleet), run.fleet.save()
    run.fleet.admit(["a new one, and the first by its id"])
    assert places(run.fleet) == before
    run.fleet.admit(map(str, range(100)))
    np.testing.assert_equal({key: array[: len(state[key])] for key, array in run.fleet.save().items()}, state)


def test_one_meters_divergence_leaves_the_shared_tuning_and_the_others_samples():
    loads = habits(8, meters=16)
    run = Run("shared", leads=2).preload(loads[:-12])
    run.feed(loads[-12:])
    before = run.model.save()
    run.model.reset(np.array([3]), ["m003"])
    after = run.model.save()
    assert before["tuning"].any()
    np.testing.assert_array_equal(after["tuning"], before["tuning"])
    np.testing.assert_array_equal(after["row"], np.where(before["row"] == 3, -1, before["row"]))
