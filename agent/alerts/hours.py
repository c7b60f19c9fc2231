"""Measured loads by the hour, as the checks of loads see them whatever the step and however late a meter reports."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.grid import Grid
from ..engine.engine import Engine

HOUR_S = 3600
_LATEST_H = 8 * 24  # the loads of a meter that is later than this are not judged
_BLOCK = 500  # meters at a time, which bounds the memory

Values = NDArray[np.float32]
Issued = Callable[[str, int], NDArray[np.floating] | None]  # a meter's (lead, column) forecast from a time


@dataclass(frozen=True)
class Hours:
    """Each row ends with the meter's newest measured hour, so a column is not the same time in all."""

    meters: Sequence[str]
    kw: Values  # (meter, hour of whole days), NaN where not measured or where an event veils it
    is_off: NDArray[np.bool_]  # (meter, hour): on a day off
    clock: NDArray[np.int8]  # (meter, hour): the local hour of the day
    end_s: NDArray[np.int64]  # (meter,)
    is_derived: NDArray[np.bool_]  # (meter,)
    grid: Grid

    def rows_with(self, flags: NDArray[np.bool_], cases: Container[str]) -> list[int]:
        """Those that are flagged, or have a case."""
        return [row for row, flag in enumerate(flags.tolist()) if flag or self.meters[row] in cases]


def hours_of(engine: Engine) -> Iterator[Hours]:
    """In blocks. The engine's last slot must end an hour."""
    fleet, spec, derived = engine.fleet, engine.spec, engine.groups.derived
    first = (fleet.history.slot or 0) + 1 - spec.past
    local_slot, closed, _ = engine.conditions.calendar.slots(first, spec.past)
    events = engine.conditions.events
    own = events.days_off(fleet.meters, fleet.awake, local_slot // spec.day) if events else None
    clock = (local_slot[:: spec.hour] // spec.hour % 24).astype(np.int8)
    for begin in range(0, fleet.awake, _BLOCK):
        rows = slice(begin, min(begin + _BLOCK, fleet.awake))
        slots, measured = fleet.history.read(np.arange(fleet.awake)[rows], np.arange(spec.past), veiled=False)
        shape = len(slots), -1, spec.hour
        kw = (slots.reshape(shape).sum(2) / spec.hour).astype(np.float32)
        kw[measured.reshape(shape).sum(2, np.uint8) <= spec.hour // 2] = np.nan
        veil = fleet.history.veil
        is_veiled = None if veil is None else veil[rows].reshape(shape).max(2)
        is_off = closed[:: spec.hour] | (own.values[own.row[rows], :: spec.hour] if own else False)
        yield aligned(
            fleet.meters[rows], kw, is_veiled, is_off, clock, engine.until_s or 0, derived[rows], engine.settings.grid
        )


def aligned(
    meters: Sequence[str],
    kw: Values,
    is_veiled: NDArray[np.bool_] | None,
    is_off: NDArray[np.bool_],
    clock: NDArray[np.int8],
    until_s: int,
    is_derived: NDArray[np.bool_],
    grid: Grid,
) -> Hours:
    """From (meter, hour) arrays that all end at `until_s`."""
    is_heard = ~np.isnan(kw[:, : -_LATEST_H - 1 : -1])
    lags = np.where(is_heard.any(1), is_heard.argmax(1), 0)
    kw = kw.copy() if is_veiled is None else np.where(is_veiled, np.float32(np.nan), kw)
    is_off, clock = np.broadcast_to(is_off, kw.shape).copy(), np.broadcast_to(clock, kw.shape).copy()
    for lag in np.unique(lags[lags > 0]).tolist():
        rows = np.flatnonzero(lags == lag)
        for values in (kw, is_off, clock):
            values[rows] = np.roll(values[rows], lag, 1)
        kw[rows, :lag] = np.nan
    return Hours(meters, kw, is_off, clock, until_s - HOUR_S * lags, is_derived, grid)


def quantiles(values: Values, levels: Sequence[float]) -> tuple[list[Values], NDArray[np.int64]]:
    """Along the last axis, and how many values are known there. `np.nanquantile` takes a hundred times as long."""
    ordered, count = np.sort(values).ravel(), np.count_nonzero(values == values, axis=-1)
    last, found = np.maximum(count - 1, 0), []
    first = np.arange(0, values.size, values.shape[-1]).reshape(last.shape)
    for level in levels:
        below = (last * level).astype(np.int64)
        low, high = ordered[first + below], ordered[first + np.minimum(below + 1, last)]
        found.append(low + (high - low) * (last * level - below).astype(np.float32))
    return found, count
