"""What the engine gives to the sinks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .slots import SlotLoads
from .told import Shed

QUANTILES = ("q05", "q10", "q25", "q50", "q75", "q90", "q95")
COLUMNS = ("mean", *QUANTILES)
HEAT_COLUMNS = ("total", "lights", "plugs", "people", "occupants")  # kW, but for the last
PEAK_FIGURES = ("peak_lead", "limit_chance", "month_peak_kw", "new_peak_chance")  # NaN where they do not apply
TOTAL_FIGURES = (*(f"{quantity}_{column}" for quantity in ("energy", "peak") for column in COLUMNS), *PEAK_FIGURES)


class Totals(NamedTuple):
    """The energy in kWh and the highest slot in kW of some windows of time, such as days."""

    windows: Sequence[tuple[int, int]]  # the start and the end of each
    figures: NDArray[np.float32]  # (meter, window, figure of TOTAL_FIGURES)

    def of(self, figure: str) -> NDArray[np.float32]:
        """(meter, window)"""
        return self.figures[..., TOTAL_FIGURES.index(figure)]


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
    # `rmse_persistence`, `coverage`, `change_kw`, `pv` (the sign of what solar panels give),
    # `input_<name>` (kW), and the figures of models/fleet/screening.py.
    reasons: Mapping[str, NDArray[np.float32]]
    # The known loads of the series that have no meter, in the slots that have closed or been corrected, oldest first.
    derived: Sequence[SlotLoads] = ()
    heat: Sequence[HeatGain] = ()
    faults: Mapping[str, str] = field(default_factory=dict)  # what is wrong with each expert that is failing
    sheds: Sequence[Shed] = ()  # those that have changed
    # What turns a forecast into paths, totals and promises, as (meter,) arrays: what agent/engine/traits.py has
    # learned, and `limit_kw` and `month_peak_kw`. NaN means that there is none.
    traits: Mapping[str, NDArray[np.floating]] = field(default_factory=dict)
    totals: Totals | None = None  # of the rest of the local day, and of each later day that the horizon reaches whole
    # The inputs among PRICES and POSITION as they are known now, each (meter, lead), and NaN where unknown.
    market: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)


def reach_of(ahead_s: NDArray[np.int64] | int) -> NDArray[np.float64]:
    """How far the lessons of day-ahead forecasts apply: not at all to the next slot, and fully from 12 hours."""
    return np.asarray(np.minimum(ahead_s / (12 * 3600), 1.0))


STATES = ("default", "network")
# The reasons that are indexes, and their texts.
LABELS = {
    "state": STATES,
    "category": ("steady, patterned", "steady, irregular", "volatile, patterned", "volatile, irregular"),
}
