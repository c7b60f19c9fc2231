"""What every format of loads is parsed into, and how it is laid onto slots."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.grid import Grid
from ..domain.readings import Kind
from ..domain.slots import LoadTable, Quality


@dataclass(frozen=True)
class Channel:
    """One register of one meter. Times ascend and do not repeat."""

    meter: str
    part: str  # channels of one part are tariffs, which take turns; the meter's load is the signed sum of its parts
    sign: int
    kind: Kind
    time_s: NDArray[np.float64]  # the start of each interval, or the instant of each sample
    seconds: NDArray[np.float64] | None  # None for samples: a counter, or power at irregular times
    values: NDArray[np.float64]  # kW for power, otherwise kWh; NaN where unknown
    estimated: NDArray[np.bool_] | None = None  # each interval, or the time from each sample to the next
    on_change: bool = False  # a sample stands until the next, however long that takes
    fallback: bool = False  # power that is not added, but checks the meter's counter and stands in for it


class Part(NamedTuple):
    """One term of a meter's load."""

    meter: str
    kw: NDArray[np.float64]  # (slot,), signed
    estimated: NDArray[np.bool_]


class _Pieces:
    """Intervals cut at the slots' edges."""

    def __init__(self, time_s: NDArray[np.float64], seconds: NDArray[np.float64], start_s: int, step_s: int) -> None:
        self.time_s, self.seconds = time_s, seconds
        begin, end = (time_s - start_s) / step_s, (time_s + seconds - start_s) / step_s
        first = np.floor(begin).astype(np.int64)
        counts = np.ceil(end).astype(np.int64) - first
        self.rows = np.repeat(np.arange(len(first)), counts)
        self.slots = first[self.rows] + np.arange(len(self.rows)) - (np.cumsum(counts) - counts)[self.rows]
        edge_s = start_s + self.slots * step_s
        overlap_s = np.minimum((time_s + seconds)[self.rows], edge_s + step_s) - np.maximum(time_s[self.rows], edge_s)
        self.shares = overlap_s / step_s


def slot_intervals(channels: Sequence[Channel], start_s: int, step_s: int, count: int) -> Iterable[Part]:
    """The mean power in each slot. It is unknown under half the time, and estimated from a longer interval."""
    parts = defaultdict(list)
    for channel in channels:
        parts[channel.meter, channel.part].append(channel)
    importing = {channel.meter for channel in channels if channel.sign > 0}
    pieces = None
    for tariffs in parts.values():
        time_s, seconds, kw, estimated = _join_tariffs(tariffs)
        if not (pieces and pieces.time_s is time_s and pieces.seconds is seconds):  # a wide table shares its times
            pieces = _Pieces(time_s, seconds, start_s, step_s)
        known = ~np.isnan(kw[pieces.rows])
        rows, slots, shares = pieces.rows[known], pieces.slots[known], pieces.shares[known]
        known_share = np.bincount(slots, shares, count)
        mean_kw = np.full(count, np.nan)
        np.divide(np.bincount(slots, kw[rows] * shares, count), known_share, out=mean_kw, where=known_share > 0.499999)
        if tariffs[0].sign < 0 and tariffs[0].meter in importing:
            # An export register begins on the day that the panels are connected.
            mean_kw[: pieces.slots[0]] = 0
        is_estimated = np.bincount(slots, (estimated | (seconds > step_s))[rows], count) > 0
        yield Part(tariffs[0].meter, mean_kw * tariffs[0].sign, is_estimated)


def _join_tariffs(
    tariffs: list[Channel],
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]]:
    rows = []
    for tariff in tariffs:
        assert tariff.seconds is not None
        kw = tariff.values if tariff.kind == "power" else tariff.values * (3600 / tariff.seconds)
        estimated = np.zeros(len(kw), bool) if tariff.estimated is None else tariff.estimated
        rows.append((tariff.time_s, tariff.seconds, kw, estimated))
    if len(rows) == 1:
        return rows[0]
    time_s, seconds, kw, estimated = (np.concatenate(arrays) for arrays in zip(*rows, strict=True))
    time_s, firsts, codes = np.unique(time_s, return_index=True, return_inverse=True)
    total_kw = np.where(np.bincount(codes, ~np.isnan(kw)) > 0, np.bincount(codes, np.nan_to_num(kw)), np.nan)
    return time_s, seconds[firsts], total_kw, np.bincount(codes, estimated) > 0


def estimated_samples(channels: Sequence[Channel], start_s: int, step_s: int, count: int) -> Iterable[Part]:
    """Parts of no load, which mark the slots that rest on a sample whose status says that it is an estimate."""
    for channel in channels:
        if channel.estimated is not None and not channel.fallback and (rows := channel.estimated[:-1]).any():
            pieces = _Pieces(channel.time_s[:-1][rows], np.diff(channel.time_s)[rows], start_s, step_s)
            yield Part(channel.meter, np.zeros(count), np.bincount(pieces.slots, minlength=count)[:count] > 0)


def add_parts(parts: Iterable[Part], meters: Sequence[str], grid: Grid, start_s: int, count: int) -> LoadTable:
    """A meter is unknown wherever one of its parts is."""
    columns = {meter: index for index, meter in enumerate(meters)}
    kw, estimated = np.zeros((len(meters), count)), np.zeros((len(meters), count), dtype=bool)
    for part in parts:
        kw[columns[part.meter]] += part.kw
        estimated[columns[part.meter]] |= part.estimated
    kw[~np.isfinite(kw)] = np.nan
    quality = np.full(kw.shape, Quality.MEASURED, dtype=np.uint8)
    quality[estimated] = Quality.ESTIMATED
    quality[np.isnan(kw)] = Quality.UNKNOWN
    return LoadTable(grid, start_s, list(meters), np.ascontiguousarray(kw.T), np.ascontiguousarray(quality.T))
