"""How long each row of a table lasts, and which end of it the stamp marks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.grid import DAY_S

_USUAL_S = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, DAY_S])
_RUN = 24  # so many equal gaps in a row are a new interval, and not readings that went missing
_CALENDAR_S = 22 * 3600  # from here on, intervals are days or months, whose lengths vary


class Spacing(NamedTuple):
    step_s: float
    is_regular: bool


def find_spacing(gaps_s: NDArray[np.float64]) -> Spacing:
    """The commonest gap between stamps, allowing for a logger that is a little early or late."""
    above = np.clip(np.searchsorted(_USUAL_S, gaps_s * 0.97), 0, len(_USUAL_S) - 1)
    tidy_s = np.where(np.abs(gaps_s / _USUAL_S[above] - 1) <= 0.03, _USUAL_S[above], gaps_s)
    lengths_s, counts = np.unique(tidy_s, return_counts=True)
    step_s = float(lengths_s[counts.argmax()])
    ratios = np.maximum(tidy_s / step_s, step_s / tidy_s)
    fits = np.abs(ratios - np.round(ratios)) <= (0.12 if step_s > _CALENDAR_S else 0.03)
    return Spacing(step_s, bool(fits.mean() >= 0.8 and counts.max() >= 0.3 * len(gaps_s)))


def snap(time_s: NDArray[np.float64], step_s: float) -> NDArray[np.float64]:
    """Stamps such as 10:00:02, 10:14:59 or 10:59, moved to the edge that they stand for."""
    edge_s = min(step_s, 900)
    snapped_s = np.round(time_s / edge_s) * edge_s
    return np.where(np.abs(snapped_s - time_s) <= min(60, step_s / 15), snapped_s, time_s) if step_s >= 60 else time_s


def lengths_from_spacing(time_s: NDArray[np.float64], spacing: Spacing, ends: bool) -> NDArray[np.float64]:
    """Each row's length, for ascending stamps. A longer gap is missing rows, and a shorter one is a short row."""
    if ends:
        return lengths_from_spacing(-time_s[::-1], spacing, False)[::-1]
    gaps_s = np.diff(time_s)
    if not len(gaps_s):
        return np.array([spacing.step_s])
    if not spacing.is_regular:
        usual_s = np.median(gaps_s)
        return np.append(np.where(gaps_s <= 3 * usual_s, gaps_s, usual_s), usual_s)
    if spacing.step_s > _CALENDAR_S:
        return np.append(np.where(gaps_s < 1.15 * spacing.step_s, gaps_s, spacing.step_s), spacing.step_s)
    # A new meter may bring a new interval: follow each long run of equal gaps.
    firsts = np.flatnonzero(np.append(True, gaps_s[1:] != gaps_s[:-1]))
    is_long = (np.diff(firsts, append=len(gaps_s)) >= _RUN) & np.isin(gaps_s[firsts], _USUAL_S[_USUAL_S <= 3600])
    runs = firsts[is_long]
    seconds = np.full(len(time_s), spacing.step_s)
    if len(runs):
        seconds = gaps_s[runs][np.maximum(np.searchsorted(runs, np.arange(len(time_s)), "right") - 1, 0)]
    return np.asarray(np.minimum(seconds, np.append(gaps_s, np.inf)))


def lengths_from_ends(time_s: NDArray[np.float64], stated_s: NDArray[np.float64], step_s: float) -> NDArray[np.float64]:
    """Lengths from a column of ends, mended where a clock change falls within the row."""
    gaps_s = np.diff(time_s, append=np.inf)
    seconds = np.where((stated_s > 0) & (stated_s != step_s + 3600), stated_s, step_s)
    return np.where((seconds > _CALENDAR_S) & (gaps_s == seconds + 3600), gaps_s, np.minimum(seconds, gaps_s))


def fills_days_as_ends(wall_s: NDArray[np.float64], step_s: float) -> bool:
    """Whether the stamps run from one step after midnight to a midnight, as the ends of whole days do."""
    return bool(step_s <= 3600 and wall_s.min() % DAY_S == step_s and wall_s.max() % DAY_S == 0)


def are_last_moments(wall_s: NDArray[np.float64], step_s: float) -> bool:
    """Whether every stamp is like 10:59 or 10:14:59."""
    short_s = -wall_s % step_s
    return bool(300 <= step_s <= 3600 and ((short_s == 60).all() or ((short_s > 0) & (short_s <= 1)).all()))


def describe(seconds: float) -> str:
    for size, unit in ((DAY_S, "d"), (3600, "h"), (60, "min")):
        if seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"
