"""From statistics to each meter's load: the signed sum of its terms, slot by slot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.grid import Grid
from ..domain.slots import LoadTable, Quality
from .recorder import LONG_S, SHORT_S, Statistic

_IDLE_KWH = 0.101  # one tick of a coarse counter
_SPIKE_KW, _SPIKE_TIMES = 50.0, 20  # a spike is above both that, and so many times the usual high power
_BRIEF_S = 900  # energy that is spread over so short a gap still counts as measured
_RARELY_FLAT = 0.05
_NEGATIVE_KW, _NEGATIVE_SHARE = -0.2, 0.02

Values = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Term(NamedTuple):
    name: str  # of a statistic
    factor: float = 1.0  # with its sign
    is_dark: Callable[[Values], Mask] | None = None  # for solar panels: at which of these times they give nothing


class Sum(NamedTuple):
    meter: str
    terms: Sequence[Term]  # nothing is known before the first has begun
    max_kw: float | None = None


class _Cells(NamedTuple):
    """Each is (term, period)."""

    kw: Values
    is_spread: Mask  # over a gap


@dataclass(frozen=True)
class Recorded:
    """`is_whole` says that the statistics reach back to where the terms began, so those that begin late were 0."""

    sums: Sequence[Sum]
    statistics: Mapping[str, Statistic]
    is_whole: bool = True

    @property
    def span_s(self) -> tuple[float, float] | None:
        starts_s = [rows[0, 0] for one in self.statistics.values() for rows in one.rows.values() if len(rows)]
        return (min(starts_s), max(one.until_s for one in self.statistics.values())) if starts_s else None

    def loads(self, grid: Grid) -> tuple[LoadTable, Mask]:
        """The table, and which of its estimates are spread over a gap. The others are parts of a measured hour."""
        from_s, until_s = self.span_s or (0, 0)
        start_s = grid.floor(from_s)
        count, each = (grid.floor(until_s) - start_s) // grid.step_s, grid.step_s // SHORT_S
        kw = np.full((count, len(self.sums)), np.nan)
        in_gap, is_hourly = np.zeros((2, *kw.shape), bool)
        for column, one in enumerate(self.sums):
            if count and all(term.name in self.statistics for term in one.terms):
                cells = self._add_up(one, start_s + SHORT_S * np.arange(count * each, dtype=float))
                kw[:, column], spread, hourly = (values.reshape(count, each).mean(1) for values in cells)
                kw[np.abs(kw[:, column]) > (one.max_kw or np.inf), column] = np.nan
                in_gap[:, column], is_hourly[:, column] = spread > 1 / 3, (hourly > 0) & (grid.step_s < LONG_S)
        quality = np.select([np.isnan(kw), in_gap | is_hourly], [Quality.UNKNOWN, Quality.ESTIMATED], Quality.MEASURED)
        meters = [one.meter for one in self.sums]
        return LoadTable(grid, start_s, meters, kw.round(6) + 0.0, quality.astype(np.uint8)), in_gap & ~np.isnan(kw)

    def _add_up(self, one: Sum, starts_s: Values) -> tuple[Values, Mask, Mask]:
        """For each five minutes: the load, whether it is spread over a gap, and whether it is an hour's mean."""
        statistics = [self.statistics[term.name] for term in one.terms]
        short, long = (_cells(statistics, period_s, starts_s) for period_s in (SHORT_S, LONG_S))
        # The hour in which the short-term rows begin is taken whole from the long-term ones, so that its energy is.
        began_s = starts_s[(~np.isnan(short.kw)).argmax(1), None]
        is_hourly = ~np.isnan(long.kw) & (np.isnan(short.kw) | (starts_s < -(-began_s // LONG_S) * LONG_S))
        kw, is_spread = (np.where(is_hourly, *pair) for pair in zip(long, short, strict=True))
        has_added, is_early = any(term.factor > 0 for term in one.terms), np.zeros(len(starts_s), bool)
        for row, (term, statistic) in enumerate(zip(one.terms, statistics, strict=True)):
            is_known = ~np.isnan(kw[row])
            before = ~np.logical_or.accumulate(is_known)
            silent = ~is_known & (starts_s >= statistic.until_s if statistic.is_energy else ~before)
            if ":" in term.name:  # it is not an entity's, and so is late rather than silent
                silent[:] = False
            if term.factor < 0 and has_added:  # a charger that is switched off
                kw[row, silent | (before & bool(row) & (is_known.any() or ":" not in term.name))] = 0
                continue
            if term.is_dark and (cells := np.flatnonzero(silent)).size:  # an inverter that sleeps at night
                kw[row, cells[term.is_dark(starts_s[cells])]] = 0
            if row and self.is_whole and is_known.any():
                kw[row, before], is_early = 0, is_early | before
        load = np.array([term.factor for term in one.terms]) @ kw
        if (load[is_early] < _NEGATIVE_KW).sum() > _NEGATIVE_SHARE * np.isfinite(load[is_early]).sum():
            load[is_early] = np.nan  # the panels were there before their sensor was
        return load, is_spread.sum(0) > 0, is_hourly.sum(0) > 0


def _cells(statistics: Sequence[Statistic], period_s: int, starts_s: Values) -> _Cells:
    """The rows of one period, at these times."""
    first = int(starts_s[0] // period_s)
    count = max(int(max(starts_s[-1] + SHORT_S, *(one.until_s for one in statistics)) - 1) // period_s + 1 - first, 1)
    kw, is_spread = np.full((len(statistics), count), np.nan), np.zeros((len(statistics), count), bool)
    for row, statistic in enumerate(statistics):
        rows = statistic.rows.get(period_s, np.empty((0, 2)))
        places, firsts = np.unique((rows[:, 0] // period_s - first).astype(np.int64), return_index=True)
        places, values = places[places >= 0], rows[firsts[places >= 0], 1]
        if not statistic.is_energy:
            kw[row, places] = values
        elif len(places) > 1:
            inside = slice(places[0] + 1, places[-1] + 1)
            kw[row, inside], is_spread[row, inside] = _power_of_sums(places, values, period_s)
    _thaw(kw, is_spread, np.array([one.is_energy for one in statistics]), period_s)
    for power in kw:
        if (sizes := np.abs(power[np.abs(power) > 0])).size:  # a counter that falls to 0 and returns adds its total
            usual_kw = np.quantile(sizes, 0.95, method="lower")
            power[np.abs(power) > max(_SPIKE_KW, _SPIKE_TIMES * usual_kw)] = np.nan
    at = (starts_s // period_s - first).astype(np.int64)
    return _Cells(kw[:, at], is_spread[:, at])


def _power_of_sums(places: NDArray[np.int64], sums_kwh: Values, period_s: int) -> tuple[Values, Mask]:
    """For each period after the first place. A gap's energy is spread over it, unless the last period explains it."""
    lengths, kwh = np.diff(places), np.diff(sums_kwh)
    was_idle = (lengths > 2) & (np.abs(kwh) <= _IDLE_KWH + np.abs(np.append((kwh / lengths)[1:], 0)))
    each_kwh = np.repeat(np.where(was_idle, 0, kwh / lengths), lengths)
    each_kwh[lengths.cumsum()[was_idle] - 1] = kwh[was_idle]
    is_gap = ~was_idle & (lengths > 1) & (lengths * period_s > _BRIEF_S)
    return each_kwh * 3600 / period_s, np.repeat(is_gap, lengths)


def _thaw(kw: Values, is_spread: Mask, is_energy: Mask, period_s: int) -> None:
    """While Home Assistant is down, all sums stand still, and then they catch up at once. That energy is spread back.

    A meter that hardly ever stands still is unknown while it does so now, since the catch-up is yet to come.
    """
    is_known = np.isfinite(kw[is_energy]).sum(0) > 0
    moving = np.nansum(np.abs(kw[is_energy]), 0)
    is_flat, end = is_known & (moving == 0), len(is_known) - is_known[::-1].argmax()
    for start, stop in np.flatnonzero(np.diff(is_flat, prepend=False, append=False)).reshape(-1, 2).tolist():
        if not start or not moving[start - 1]:
            continue
        if stop + 1 >= end:
            if (stop - start) * period_s > SHORT_S and is_flat[:start].sum() < _RARELY_FLAT * is_known[:start].sum():
                kw[is_energy, start:] = np.nan
            continue
        low, high = sorted((moving[start - 1], moving[stop + 1]))
        if low and moving[stop] > max(1.8 * high, low * (stop + 1 - start) / 4):
            kw[is_energy, start : stop + 1] = kw[is_energy, stop, None] / (stop + 1 - start)
            is_spread[is_energy, start : stop + 1] = (stop + 1 - start) * period_s > _BRIEF_S
