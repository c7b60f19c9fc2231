"""What was forecast for each past day before it began, and how that turned out against a naive forecast."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.forecasts import COLUMNS
from ..domain.grid import DAY_S, Grid
from ..store.reader import Forecast

DRAWN = ("mean", "q10", "q90")
_NOON = time(12)

Floats = NDArray[np.float64]


class Day(NamedTuple):
    start_s: int
    end_s: int
    forecast: Forecast


def days_between(grid: Grid, from_s: int, until_s: int) -> Iterator[date]:
    first, last = grid.date_of(from_s), grid.date_of(until_s)
    return (first + timedelta(days) for days in range((last - first).days + 1))


def usual_issue_s(grid: Grid, day: date, horizon_s: int) -> int:
    """For a day without a gate: noon of the day before if the horizon reaches from there, and else its own start."""
    noon_s = grid.floor(datetime.combine(day - timedelta(1), _NOON, grid.zone).timestamp())
    return noon_s if noon_s + horizon_s >= grid.start_of(day + timedelta(1)) else grid.start_of(day)


def stitched(days: Sequence[Day], start_s: int, step_s: int, slots: int) -> tuple[Floats, Floats]:
    """From `start_s` on, DRAWN as (slot, column) and each slot's time of issue. Both are NaN where there is none."""
    kw, issued_s = np.full((slots, len(DRAWN)), np.nan), np.full(slots, np.nan)
    times_s = start_s + step_s * np.arange(slots)
    for day in days:
        leads = (times_s - day.forecast.issued_s) // step_s
        own = (day.start_s <= times_s) & (times_s < day.end_s) & (leads >= 0) & (leads < len(day.forecast.kw))
        if day.forecast.step_s == step_s:
            kw[own] = day.forecast.kw[leads[own]][:, [COLUMNS.index(name) for name in DRAWN]]
            issued_s[own] = day.forecast.issued_s
    return kw, issued_s


def record(
    load_kw: Floats, counts: NDArray[np.bool_], ahead_kw: Floats, issued_s: Floats, start_s: int, step_s: int
) -> dict[str, Any] | None:
    """The naive forecast is the last load at that time of day which had ended by the time of issue."""
    slots = np.arange(len(load_kw))
    ends_s = start_s + (slots + 1) * step_s
    days_back = np.ceil((ends_s - np.nan_to_num(issued_s, nan=start_s)) / DAY_S).clip(min=1).astype(int)
    source = slots - days_back * (DAY_S // step_s)
    naive_kw = np.where(source >= 0, load_kw[source.clip(min=0)], np.nan)
    scored = counts & np.isfinite(load_kw + naive_kw + ahead_kw[:, 0])
    if not scored.any():
        return None
    actual, (mean, low, high) = load_kw[scored], ahead_kw[scored].T
    return {
        "from_s": int(ends_s[scored][0]) - step_s,
        "until_s": int(ends_s[scored][-1]),
        "slots": int(scored.sum()),
        "mae": float(np.abs(actual - mean).mean()),
        "mae_naive": float(np.abs(actual - naive_kw[scored]).mean()),
        "coverage": float(((low <= actual) & (actual <= high)).mean()),
    }
