"""From a local clock's readings to UTC, across the hours that the clock repeats and skips."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..domain.grid import DAY_S


def _localize(wall_s: NDArray[np.float64], zone: tzinfo, summer: bool) -> NDArray[np.float64]:
    whole_s = np.floor(wall_s)
    clock = pd.DatetimeIndex(whole_s.astype(np.int64).astype("datetime64[s]"))
    local = clock.tz_localize(zone, ambiguous=np.full(len(clock), summer), nonexistent="NaT")
    time_s = local.tz_convert(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    return np.where(local.isna(), np.nan, time_s + (wall_s - whole_s))


def to_utc(wall_s: NDArray[np.float64], series: NDArray[np.int64], zone: tzinfo) -> NDArray[np.float64]:
    """Epoch seconds for rows in the file's order, where `series` tells apart the meters of a long table.

    A time that the clock skipped counts on from before the change, unless a row already has that instant: then it
    is NaN.
    """
    distinct_s, codes = np.unique(wall_s, return_inverse=True)
    one, other = (_localize(distinct_s, zone, summer) for summer in (True, False))
    early_s, late_s = np.minimum(one, other)[codes], np.maximum(one, other)[codes]
    time_s = early_s.copy()

    twice = np.flatnonzero(late_s > early_s)
    if len(twice):
        steps_s = np.diff(wall_s[np.argsort(series, kind="stable")])
        newest_first = (steps_s < 0).sum() > (steps_s > 0).sum()
        twice = twice[::-1] if newest_first else twice
        nights = pd.Series(twice).groupby([series[twice], wall_s[twice] // DAY_S])
        for _, night in nights:
            rows = night.to_numpy()
            again = rows[_is_second_pass(wall_s[rows])]
            time_s[again] = late_s[again]

    skipped = np.isnan(time_s)
    if skipped.any():
        time_s[skipped] = _localize(wall_s[skipped] - DAY_S, zone, True) + DAY_S
        near = np.flatnonzero(~skipped & np.isin(time_s, time_s[skipped]))
        taken = set(zip(series[near], time_s[near], strict=True))
        rows = np.flatnonzero(skipped)
        time_s[rows[[pair in taken for pair in zip(series[rows], time_s[rows], strict=True)]]] = np.nan
    return time_s


def _is_second_pass(wall_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which rows of a repeated hour come after the clock went back."""
    back = np.flatnonzero(np.diff(wall_s) < 0)
    if len(back) == 1:
        return np.arange(len(wall_s)) > int(back[0])
    # Sorted by the local clock, the two passes alternate.
    stamps = pd.Series(wall_s).groupby(wall_s)
    return np.asarray(stamps.cumcount() * 2 >= stamps.transform("size"))
