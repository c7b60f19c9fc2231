"""Measured series over one window, at a random moment."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ...core.spec import Spec
from ...core.window import Surroundings
from .appliances import Loads, wander

_TRIES = 200


@dataclass(frozen=True)
class Source:
    """Measured loads on consecutive slots, with their calendar and weather."""

    step_s: int
    kw: Loads  # (meter, slot), NaN where not measured
    around: Surroundings  # its time axis is `kw`'s, and it has one station
    share: float = 1.0  # of the draws, relative to other sources
    _coarser: dict[int, "Source"] = field(default_factory=dict)

    def at_least(self, step_s: int) -> "Source":
        """With slots of this length, unless its own are longer."""
        if step_s <= self.step_s:
            return self
        if step_s not in self._coarser:
            around, parts = self.around, step_s // self.step_s
            first = -around.local_slot[0] % parts
            starts = np.arange(first, self.kw.shape[1] - parts + 1, parts)
            slots = starts[:, None] + np.arange(parts)
            calendar = around.local_slot[starts] // parts, around.closed[starts], around.holiday[starts]
            around = Surroundings(*calendar, around.weather[:, slots].mean(2), around.station)
            self._coarser[step_s] = Source(step_s, self.kw[:, slots].mean(2), around)
        return self._coarser[step_s]

    def measuring(self, now: int) -> NDArray[np.int64]:
        """The meters that have most of the five days before this slot, and of the day after it."""
        day, counts = 86_400 // self.step_s, self._counts
        before, at, after = counts[:, np.clip([now - 5 * day, now, now + day], 0, counts.shape[1] - 1)].T
        return np.flatnonzero((at - before > 3 * day) & (after - at > day / 2))

    @cached_property
    def weekends(self) -> NDArray[np.int64]:
        around = self.around
        return np.unique(around.local_slot[around.closed & ~around.holiday] * self.step_s // 86_400)

    @cached_property
    def _counts(self) -> NDArray[np.int32]:
        return np.cumsum(self.kw == self.kw, 1, dtype=np.int32)


def excerpt(random: Generator, source: Source, spec: Spec, count: int) -> tuple[Loads, int, Surroundings]:
    """So many series of a mean size of 1. Also how many of them, the first, are of the very days: others are of other
    weeks, and so do not answer to the weather."""
    source = source.at_least(spec.step_s)
    parts, slots, day = source.step_s // spec.step_s, source.kw.shape[1], 86_400 // source.step_s
    past, ahead = spec.past // parts, spec.ahead // parts + 1
    # The window may begin before the data, as it does for a new meter.
    now = next((now for now in random.integers(slots, size=_TRIES).tolist() if len(source.measuring(now))), slots // 2)
    times = now + np.arange(-past, ahead)
    inside = times.clip(0, slots - 1)
    local_slot = source.around.local_slot[inside] + times - inside
    closed, holiday = source.around.closed[inside], source.around.holiday[inside]
    invented = _invent_days_off(random, local_slot // day - local_slot[past] // day, spec) & ~closed
    as_weekend = times + _days_to_a_later_weekend(source, local_slot // day, holiday | invented) * day
    times = np.where(invented, as_weekend, times)

    rounds = [_at(source.kw, random.permutation(source.measuring(now))[:count], times)]
    weeks = random.integers(-now // (7 * day), (slots - now) // (7 * day) + 1, _TRIES)
    for shift in (7 * day * weeks + day // 24 * random.integers(-1, 2, _TRIES)).tolist():
        if not (lacking := count - sum(map(len, rounds))):
            break
        # A holiday that the calendar does not show would teach the network to doubt every working day.
        if not source.around.holiday[max(now + shift - day, 0) : max(now + shift + spec.leads // parts, 0)].any():
            rows = random.permutation(source.measuring(now + shift))[:lacking]
            rounds.append(_at(source.kw, rows, as_weekend + shift))
    kw = np.concatenate(rounds)
    kw = kw[np.arange(count) % len(kw)] if len(kw) else np.ones((count, len(times)))
    kw /= np.nansum(np.abs(kw), 1, keepdims=True) / (kw == kw).sum(1, keepdims=True).clip(min=1) + 1e-9

    fine = random.integers(parts) + np.arange(spec.past + spec.ahead)
    index = fine // parts
    around = Surroundings(
        local_slot=local_slot[index] * parts + fine % parts,
        closed=(closed | invented)[index],
        holiday=(holiday | invented)[index],
        weather=_at(source.around.weather[0].T, np.arange(4), times[index]).T[None].astype(np.float32),
        station=source.around.station,
    )
    if random.random() < 0.1 and not invented.any():  # as for a user who names no holidays
        around = replace(around, closed=around.closed & ~around.holiday, holiday=np.zeros_like(around.holiday))
    return _roughen(random, kw[:, index], parts), len(rounds[0]), around


def _invent_days_off(random: Generator, days_ahead: NDArray[np.int64], spec: Spec) -> NDArray[np.bool_]:
    """Now and then, one day or a run of days near the present. Real ones are too rare to learn from."""
    length = int(random.choice([0, 1, int(random.integers(2, 15))], p=(0.92, 0.05, 0.03)))
    first = random.integers(spec.leads // spec.day + 1) - random.integers(length + 1)
    return np.asarray((first <= days_ahead) & (days_ahead < first + length))


def _days_to_a_later_weekend(source: Source, days: NDArray[np.int64], is_off: NDArray[np.bool_]) -> NDArray[np.int64]:
    """For each slot of a day off, how far away a weekend day is that can stand in for it.

    Each stands in once, and lies after the window, so that no input gives a target away.
    """
    distances, weekends = np.zeros_like(days), source.weekends
    for day, weekend in zip(np.unique(days[is_off])[::-1], weekends[weekends > days[-1]], strict=False):
        distances[days == day] = weekend - day
    return distances


def _at(values: NDArray[np.floating], rows: NDArray[np.int64], times: NDArray[np.int64]) -> Loads:
    inside = times.clip(0, values.shape[1] - 1)
    first = inside.min()
    found: Loads = values[rows, first : inside.max() + 1].take(inside - first, 1)
    found[:, times != inside] = np.nan
    return found


def _roughen(random: Generator, kw: Loads, parts: int) -> Loads:
    """Invent what happens within each measured slot, leaving no trace of where one ends and the next begins."""
    if parts <= 1:
        return kw
    smooth = np.mean([np.roll(kw, shift - parts // 2, 1) for shift in range(parts)], 0)
    floor = np.fmin.reduce(kw, 1, keepdims=True)
    above = (smooth - floor).clip(0)
    # A series that is rough from slot to slot is rough within them.
    roughness = parts * np.nansum(np.abs(np.diff(kw[:, ::parts], 2)), 1) / (np.nansum(above, 1) + 1e-6)
    size = (roughness * random.uniform(0.2, 0.8, len(kw))).clip(0.01, 0.9)[:, None]
    noise = wander(random, kw.shape, random.uniform(0.3, 0.8) * parts) + 0.5 * random.normal(size=kw.shape)
    return np.asarray(np.minimum(floor, smooth) + above * np.exp(size * noise - 0.6 * size**2))
