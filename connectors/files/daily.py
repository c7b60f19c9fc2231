"""Counters that start again each day."""

import numpy as np
from numpy.typing import NDArray

from ..domain.grid import DAY_S

_RISES_A_DAY = 5  # a charger that runs until midnight also never falls before it


def daily_resets(time_s: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.int64]:
    """The first reading of each new day, if the values rise all day and fall back at the same hour of each."""
    changes = np.diff(values)
    falls, rises = np.flatnonzero(changes < 0) + 1, changes[changes > 0]
    none = falls[:0]
    if not len(falls) or len(rises) < max(12, _RISES_A_DAY * len(falls)):
        return none
    is_reset = (values[falls] < values[falls - 1] / 2) & (values[falls] >= 0) & (values[falls] <= 3 * rises.max())
    resets = falls[is_reset]
    if not len(resets) or len(falls) - len(resets) > len(rises) / 20:
        return none
    # The hour of the reset lies between each such reading and the one before, give or take summer time.
    gaps_s = time_s[resets] - time_s[resets - 1]
    late_s = (time_s[resets] - time_s[resets[gaps_s.argmin()]] + 3600 + gaps_s.min()) % DAY_S
    on_time = late_s <= gaps_s + 7200 + gaps_s.min()
    counting_days = len(np.unique((time_s[1:][changes > 0] - time_s[resets[0]]) // DAY_S))
    return resets[on_time] if on_time.mean() >= 0.8 and on_time.sum() >= 0.8 * (counting_days - 1) else none


def without_resets(
    values: NDArray[np.float64], resets: NDArray[np.int64]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """A counter that goes on, and which of its steps are estimates.

    One that is read at 0 has lost the day's last step, which is taken to be like the one before.
    """
    lost = np.where(values[resets] == 0, np.maximum(values[resets - 1] - values[np.maximum(resets - 2, 0)], 0), 0)
    carried, estimated = np.zeros(len(values)), np.zeros(len(values), dtype=bool)
    carried[resets], estimated[resets - 1] = values[resets - 1] + lost, lost > 0
    carried[0] = values.max()  # the metering would take a first 0 for a meter that has not answered yet
    return values + np.cumsum(carried), estimated
