"""Small series and recipes, for tests of the trainable networks."""

import numpy as np
import torch
from fleets import MONDAY, surroundings

from metercast.models.core.recipe import Recipe
from metercast.models.core.spec import Spec
from metercast.models.lab.series import Series


def series_of(loads, sensors=None, **spec):
    """From (slot, meter) kW that begin on a Monday at midnight, and (slot, kind) sensors for all meters."""
    spec = Spec(**spec)
    assert len(loads) <= spec.past
    load = torch.tensor(np.array(loads).T, dtype=torch.float32)
    if sensors is not None:
        sensors = np.pad(np.array(sensors, float), ((0, spec.past - len(sensors)), (0, 0)), constant_values=np.nan)
    around = surroundings(spec, MONDAY * spec.day + spec.past - 1, len(load), sensors=sensors)
    return Series(spec, load, load.isfinite(), around)


def quick(**changes):
    return Recipe(**{"window": 6, "units": (8,), "epochs": 3, "members": ("lstm",), "learners": 2, **changes})
