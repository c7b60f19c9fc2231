"""What the engine gives to the sinks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .slots import SlotLoads
from .told import Shed

QUANTILES = ("q05", "q10", "q25", "q50", "q75", "q90", "q95")
COLUMNS = ("mean", *QUANTILES)
HEAT_COLUMNS = ("total", "lights", "plugs", "people", "occupants")  # kW, but for the last


@dataclass(frozen=True)
class HeatGain:
    """One zone's forecast internal heat gains."""

    zone: str
    columns: Mapping[str, NDArray[np.float32]]  # (lead,) for those of HEAT_COLUMNS that are known: finite
    occupants_from: str | None
    missing: Sequence[str]  # meters that have no forecast, and so are left out


@dataclass(frozen=True)
class Forecasts:
    """The fleet's forecasts of one issue time."""

    start_s: int  # the start of lead 1, which is also the issue time
    step_s: int
    model: str
    meters: Sequence[str]
    kw: NDArray[np.float32]  # (meter, lead, column of COLUMNS): finite, with ordered quantiles
    # Why each forecast is what it is, as (meter,) arrays; NaN means "does not apply". Which keys there are depends
    # on the model: `lag` (slots), `acf`, `theta`, `state` (an index into STATES), `weight_<expert>`, `rmse`,
    # `rmse_persistence`, `coverage`, `change_kw`, `input_<name>` (kW), and the figures of models/fleet/screening.py.
    reasons: Mapping[str, NDArray[np.float32]]
    # The known loads of the series that have no meter, in the slots that have closed or been corrected, oldest first.
    derived: Sequence[SlotLoads] = ()
    heat: Sequence[HeatGain] = ()
    faults: Mapping[str, str] = field(default_factory=dict)  # what is wrong with each expert that is failing
    sheds: Sequence[Shed] = ()  # those that have changed


STATES = ("default", "network")
# The reasons that are indexes, and their texts.
LABELS = {
    "state": STATES,
    "category": ("steady, patterned", "steady, irregular", "volatile, patterned", "volatile, irregular"),
}
