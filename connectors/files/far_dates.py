"""Telling a mistyped year from a long gap. Every slot between the first time and the last costs memory and time."""

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError
from ..domain.grid import DAY_S, iso

FAR_S = 300 * DAY_S  # under a year, as the rest of the history covers some of it
_YEAR_S = 365.25 * DAY_S
_LONE_TIMES = 3
_DECADE_S = 10 * _YEAR_S


def check_dates(time_s: NDArray[np.float64], lines: NDArray[np.int64] | None = None) -> None:
    """Refuse times that lie far from all others and are too few to be a history of their own."""
    distinct_s = np.unique(time_s[np.isfinite(time_s)])
    stretches = np.split(distinct_s, np.flatnonzero(np.diff(distinct_s) > FAR_S) + 1)
    main_s = max(stretches, key=len)
    if len(stretches) == 1 or len(main_s) <= _LONE_TIMES:  # such as a counter that is read once a year
        return
    covered_s = sum(stretch[-1] - stretch[0] for stretch in stretches)
    for number, stretch in enumerate(stretches):
        if stretch is main_s:
            continue
        is_early = stretch[0] < main_s[0]
        gap_s = stretches[number + 1][0] - stretch[-1] if is_early else stretch[0] - stretches[number - 1][-1]
        if len(stretch) <= _LONE_TIMES or gap_s > max(_DECADE_S, 10 * covered_s) or _is_missing_day(stretch, main_s):
            is_far = (time_s >= stretch[0]) & (time_s <= stretch[-1])
            row = int(is_far.argmax())
            place = "" if lines is None else f" in line {lines[row]}"
            more = f" (and {len(stretch) - 1:,} times near it)" if len(stretch) > 1 else ""
            raise InputError(
                f"the date {_date(time_s[row])}{place}{more} is {gap_s / _YEAR_S:.1f} years from the other times, "
                f"most of which run from {_date(main_s[0])} to {_date(main_s[-1])}: correct the year, or take it out"
            )


def _date(time_s: float) -> str:
    return iso(time_s)[:10]


def _is_missing_day(stretch: NDArray[np.float64], main_s: NDArray[np.float64]) -> bool:
    """Where one date stands for a whole day, its mistyped year leaves a hole at the same date in the right year."""
    if stretch[-1] - stretch[0] > DAY_S:
        return False
    middle_s = stretch[len(stretch) // 2]
    days = np.arange(main_s[0] // DAY_S - 1, main_s[-1] // DAY_S + 2) * DAY_S + middle_s % DAY_S
    same_s = [day_s for day_s in days.tolist() if _date(day_s)[4:] == _date(middle_s)[4:]]
    return any(np.abs(main_s - day_s).min() > DAY_S / 4 for day_s in same_s)
