"""A simulated block of flats with an office. Nothing here is measured data.

Everything is a function of the seed and the date, so any stretch can be generated alone and is the same every time.
"""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ....connectors.domain.grid import DAY_S, Grid
from ....connectors.domain.slots import LoadTable, Quality, SlotLoads

Floats = NDArray[np.float64]

START_S = 1_736_121_600  # Monday 6 January 2025, 00:00 UTC, which is also the building's local time
_SAMPLE_S = 300
_HOURS = (np.arange(DAY_S // _SAMPLE_S) + 0.5) * _SAMPLE_S / 3600
_VACANT_DAYS = range(11, 18)  # of every four weeks


@dataclass(frozen=True)
class Building:
    seed: int = 0
    floors: int = 3
    flats_per_floor: int = 3
    desks: int = 3
    step_s: int = 3600

    @cached_property
    def meters(self) -> list[str]:
        flats = [
            f"demo/floor-{floor}/flat-{floor}{chr(ord('a') + door)}"
            for floor in range(1, self.floors + 1)
            for door in range(self.flats_per_floor)
        ]
        return flats + [f"demo/office/desk-{number}" for number in range(1, self.desks + 1)]

    def vacant(self, time_s: float) -> str | None:
        """The flat that stands empty at this time, if any."""
        is_away = (time_s - START_S) // DAY_S % 28 in _VACANT_DAYS
        flats = self.floors * self.flats_per_floor
        return self.meters[flats // 2] if is_away and flats else None

    def table(self, days: int) -> LoadTable:
        kw = np.concatenate([self.day(day) for day in range(days)])
        return LoadTable(Grid(self.step_s), START_S, self.meters, kw, np.full(kw.shape, Quality.MEASURED, np.uint8))

    def slots(self) -> Iterator[SlotLoads]:
        """Without end."""
        measured = np.full(len(self.meters), Quality.MEASURED, np.uint8)
        rows = itertools.chain.from_iterable(map(self.day, itertools.count()))
        for number, kw in enumerate(rows):
            yield SlotLoads(START_S + number * self.step_s, self.meters, kw, measured)

    def weather(self) -> Iterator[tuple[int, list[float]]]:
        """Hourly times and values in the order of WEATHER, without end."""
        for day in itertools.count():
            for hour, values in enumerate(self._weather(day, np.arange(24.0)).round(1).T.tolist()):
                yield START_S + day * DAY_S + hour * 3600, values

    def weather_at(self, time_s: float) -> list[float]:
        """In the order of WEATHER."""
        day, seconds = divmod(int(time_s) - START_S, DAY_S)
        return [float(value) for value in self._weather(day, np.array([seconds / 3600]))[:, 0]]

    def _random(self, name: str, day: int = -1) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode()), day + 1])

    def _weather(self, day: int, hours: Floats) -> Floats:
        """(WEATHER, hour): seasons, the day's cycle, and fronts that are drawn every third day and blended."""
        front, passed = day // 3, (day % 3 + hours / 24) / 3
        before, after = (self._random("weather", front + later).normal(size=(3, 1)) for later in (0, 1))
        warmth, cloud, wind = before + (after - before) * (1 - np.cos(np.pi * passed)) / 2
        summer = -np.cos(2 * np.pi * (day - 14) / 365)
        clear = 1 / (1 + np.exp(1.5 * cloud))
        swing = (2 + 3 * clear) * np.cos(2 * np.pi * (hours - 15) / 24)
        sun = np.maximum(0, 0.55 * np.cos(2 * np.pi * (hours - 12) / 24) + 0.28 * summer)
        humidity = np.clip(88 - 25 * clear - 2.5 * swing, 20, 100)
        return np.stack([11 + 8 * summer + 3.5 * warmth + swing, humidity, 3 * np.exp(wind / 2), 950 * sun * clear])

    def day(self, day: int) -> Floats:
        """(slot, meter) in kW."""
        temperature = self._weather(day, _HOURS)[0]
        vacant = self.vacant(START_S + day * DAY_S)
        is_weekend = day % 7 >= 5
        loads = []
        for meter in self.meters:
            habits, today = self._random(meter), self._random(meter, day)
            if "/desk-" in meter:
                loads.append(_desk(habits, today, is_weekend))
            else:
                loads.append(_flat(habits, today, is_weekend, temperature, is_vacant=meter == vacant))
        by_slot: Floats = np.reshape(loads, (len(loads), -1, self.step_s // _SAMPLE_S)).mean(axis=2)
        return by_slot.T.round(4)


def _between(start_h: float, end_h: float) -> Floats:
    return ((start_h <= _HOURS) & (end_h > _HOURS)).astype(np.float64)


def _flat(
    habits: np.random.Generator, today: np.random.Generator, is_weekend: bool, temperature: Floats, *, is_vacant: bool
) -> Floats:
    size, standby_kw, waking_h, dinner_h = habits.uniform([0.7, 0.05, 5.8, 17.8], [1.4, 0.11, 7.8, 19.8])
    stays_home = habits.random() < 0.35
    heating_kw_per_k = habits.choice([0.0, 0.02, 0.045])
    fridge_kw = 0.07 * ((_HOURS + today.random()) % 0.85 < 0.3)
    kw: Floats = standby_kw + fridge_kw
    if is_vacant:
        return kw
    waking_h += today.normal(0, 0.2) + 1.6 * is_weekend
    dinner_h += today.normal(0, 0.3)
    bed_h = dinner_h + today.normal(3.9, 0.3)
    away = 0.0 if stays_home or is_weekend else _between(waking_h + 1.5, dinner_h - 1)
    awake = _between(waking_h, bed_h) - away
    kw += size * awake * (0.16 * today.lognormal(0, 0.3, len(_HOURS)) + 0.22 * _between(dinner_h - 1, bed_h))
    kw += size * today.uniform(1.0, 1.6) * _between(waking_h + 0.1, waking_h + 0.6)  # kettle and toaster
    kw += size * today.uniform(1.0, 1.6) * _between(dinner_h - 0.5, dinner_h + 0.6) * (today.random() < 0.92)
    washing_h = today.uniform(waking_h + 1, bed_h - 2)
    kw += 0.9 * awake * _between(washing_h, washing_h + 1.3) * (today.random() < 0.15 + 0.3 * is_weekend)
    kw += heating_kw_per_k * np.maximum(0, 15 - temperature) * (0.45 + 0.55 * awake)
    return kw


def _desk(habits: np.random.Generator, today: np.random.Generator, is_weekend: bool) -> Floats:
    standby_kw, working_kw, arrival_h = habits.uniform([0.003, 0.07, 7.5], [0.009, 0.16, 9.5])
    arrival_h += today.normal(0, 0.25)
    lunch_h = today.normal(12.3, 0.2)
    present = _between(arrival_h, arrival_h + today.normal(8.6, 0.4)) - 0.7 * _between(lunch_h, lunch_h + 0.8)
    comes_in = not is_weekend and today.random() < 0.93
    kw: Floats = standby_kw + comes_in * working_kw * present * today.lognormal(0, 0.15, len(_HOURS))
    kw += 0.0005 * today.integers(3, size=24).repeat(
        len(_HOURS) // 24
    )  # a charger; one value all day looks like a fault
    return kw
