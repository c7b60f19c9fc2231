"""A meter that repeats one value for longer than it has before. An idle device or a roof at night does so by habit."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .hours import HOUR_S, Hours, Values
from .hysteresis import Cases, Sign, still
from .words import local, power

_SHORTEST_H = 6
_SAME, _SIMILAR = 1e-5, 0.1  # relative differences
_HABIT_H = 4  # a meter that rests so long at this level is judged only once it has shown a whole week
_LEARNING_H, _WEEK_H = 24, 7 * 24


def stuck(hours: Hours, cases: Cases) -> Iterator[Sign]:
    newest = hours.kw[:, -1:]
    is_flat = _is_near(hours.kw[:, -_SHORTEST_H:], newest, _SAME).all(1) & ~hours.is_derived
    for row in hours.rows_with(is_flat, cases):
        meter = hours.meters[row]
        is_hidden = np.isnan(newest[row, 0])  # by an event, which mends no meter
        if (case := cases.get(meter)) and (is_hidden or _is_near(newest[row], np.float32(case.memo["kw"]), _SAME)):
            yield still(case)
        elif is_flat[row] and (length := _unusual_run(hours.kw[row])):
            kw, start_s = float(newest[row, 0]), int(hours.end_s[row]) - HOUR_S * length
            what = f"exactly {power(kw)}" if kw else "no load at all"
            text = f"It has shown {what} since {local(hours.grid, start_s)}, though its load usually varies."
            yield Sign(meter, start_s, text, {"kw": kw})


def _unusual_run(kw: Values) -> int:
    """For how many hours the last value has stood, or 0 if that is nothing new."""
    length = int(_is_near(kw, kw[-1], _SAME)[::-1].argmin())
    before = kw[: len(kw) - length]
    before = before[~np.isnan(before)]
    if not length or len(before) < _LEARNING_H:
        return 0
    starts = np.flatnonzero(np.append(True, ~_is_near(before[1:], before[:-1], _SAME)))
    lengths = np.diff(starts, append=len(before))
    longest = lengths[_is_near(before[starts], kw[-1], _SIMILAR)].max(initial=0)
    is_known = longest < _HABIT_H or len(before) >= _WEEK_H
    return length if is_known and length > 2 * longest + 2 and len(starts) > len(before) / 24 else 0


def _is_near(kw: Values, other: Values | np.float32, share: float) -> NDArray[np.bool_]:
    is_near: NDArray[np.bool_] = np.abs(kw - other) <= share * np.abs(other)
    return is_near
