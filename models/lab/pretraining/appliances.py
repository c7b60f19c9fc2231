"""Simulated loads of kinds that public training data lack: desks, workplaces, plant, cars, heaters, PV and more.

Every function gives (meter, slot) loads of about size 1, for slots whose local hours since 1970 are `hours`.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter

Loads = NDArray[np.float64]


def wander(random: Generator, shape: tuple[int, ...], memory_slots: float) -> Loads:
    """Noise of deviation 1 that forgets over so many slots."""
    keep = np.exp(-1 / memory_slots)
    start = keep * random.normal(size=(*shape[:-1], 1))
    noise: Loads = lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=shape), zi=start)[0]
    return noise


def _between(hours: Loads, begin: Loads, end: Loads) -> Loads:
    """The share of each slot that lies within its day's (meter, day) hours, which may run into the next day."""
    step, day = np.median(np.diff(hours)), (hours // 24 - hours[0] // 24).astype(int) + 1
    shares = (
        (np.minimum(end[:, day - back], clock + step) - np.maximum(begin[:, day - back], clock)).clip(min=0) / step
        for back, clock in ((0, hours % 24), (1, hours % 24 + 24))
    )
    return np.asarray(np.minimum(np.add(*shares), 1))


def _closed_days(hours: Loads, closed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    day = (hours // 24 - hours[0] // 24).astype(int) + 1
    days = np.zeros(day.max() + 1, bool)
    days[day] = closed
    return days


def _log_uniform(random: Generator, low: float, high: float, count: int) -> Loads:
    return np.exp(random.uniform(np.log(low), np.log(high), (count, 1)))


def desks(random: Generator, count: int, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """A device that follows one person: irregular attendance, breaks, and nights when it is left on."""
    off, hour = _closed_days(hours, closed), 1 / np.median(np.diff(hours))
    days, each = (count, len(off)), (count, 1)
    chance = np.where(off, random.beta(0.3, 2.5, each), random.beta(2.5, 0.8, each))
    away = wander(random, days, 5) > random.uniform(0.5, 3, each)
    present = (random.random(days) < chance) & ~away
    jitter = _log_uniform(random, 0.15, 2, count)
    arrive = (random.normal(9, 1.3, each) + jitter * random.normal(size=days)).clip(0, 20)
    leave = arrive + random.normal(8.5, 1.8, each) + 1.4 * jitter * random.normal(size=days)
    leave = np.where(random.random(days) < random.beta(0.3, 3, each), arrive + 24, leave) * present
    lunch = random.normal(12.3, 0.6, each) + 0.4 * random.normal(size=days)
    working = _between(hours, arrive, leave) * (1 - random.beta(1, 1.5, each) * _between(hours, lunch, lunch + 1))
    shape = working.shape
    breaks = (random.uniform(0, 3, each) + wander(random, shape, 1.2 * hour)).clip(0, 0.5) * 2
    effort = np.exp(_log_uniform(random, 0.03, 0.5, count) * wander(random, shape, random.uniform(0.5, 8) * hour))
    standby = _log_uniform(random, 0.002, 2, count) * np.exp(
        random.uniform(0, 0.15, each) * wander(random, shape, hour)
    )
    # Between visits, some devices rest at another level each time.
    visit = np.cumsum(np.diff(working > 0, axis=1, prepend=False), 1) % len(off)
    rest = np.take_along_axis(random.random(days) < random.beta(0.4, 1.5, each), visit, 1) * random.random(each) ** 2
    return np.asarray(standby * (random.random(each) < 0.9) + np.maximum(working * breaks * effort, rest))


def plant(random: Generator, count: int, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """Lighting, ventilation or a boiler on a timer, whose hours may differ by weekday."""
    off, each = _closed_days(hours, closed), (count, 1)
    days, weekday = (count, len(off)), np.arange(len(off)) % 7
    odd = (random.random((count, 7)) < random.beta(0.5, 2, each))[:, weekday]
    begin = random.uniform(0, 23, each) + _log_uniform(random, 0.01, 0.7, count) * random.normal(size=days)
    length = _log_uniform(random, 1, 16, count) * np.where(odd, random.uniform(0, 1.4, (count, 7))[:, weekday], 1)
    runs = (random.random(days) < random.beta(12, 0.4, each)) & ~(off & (random.random(each) < 0.5))
    return _between(hours, begin, begin + length * runs)


def workplaces(random: Generator, count: int, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """Shops and air-conditioned offices, which keep their hours closely. Each has three circuits and a base load."""
    off, hour = _closed_days(hours, closed), 1 / np.median(np.diff(hours))
    days, each, shape = (3 * count, len(off)), (3 * count, 1), (count, len(hours))

    def of_site(values: Loads) -> Loads:
        return np.tile(values, (3, 1))

    jitter = _log_uniform(random, 0.01, 0.5, 3 * count)
    begin = of_site(random.normal(7.5, 1.2, (count, 1))) + random.normal(0, 0.7, each)
    end = begin + of_site(random.uniform(8, 13, (count, 1))) + random.normal(0, 1, each)
    begin, end = (edge + jitter * random.normal(size=days) for edge in (begin, end))
    opens_when_off = of_site(random.beta(0.15, 0.5, (count, 1)))
    runs = random.random(days) < np.where(off, opens_when_off, random.beta(40, 0.2, each))
    dip = np.broadcast_to(random.choice([11.5, 12, 13], each), days)
    on = _between(hours, begin, begin + (end - begin) * runs)
    on *= 1 - random.beta(0.4, 1, each) * _between(hours, dip, dip + 1)
    on *= 1 + random.exponential(0.15, each) * _between(hours, begin, begin + random.uniform(0.5, 3, each))
    size = _log_uniform(random, 0.015, 0.12, count)
    swings = [wander(random, shape, slots * hour) for slots in (random.uniform(0.5, 4), random.uniform(8, 80), 20)]
    busy = (on * random.exponential(0.7, each)).reshape(3, *shape).sum(0)
    base = _log_uniform(random, 0.03, 1.5, count) * np.exp(size * (0.5 * swings[0] + swings[2]))
    return np.asarray(base + busy * np.exp(size * (0.7 * swings[0] + swings[1])))


def cars(random: Generator, count: int, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """A charger or another large appliance, on some days."""
    days, each = (count, len(_closed_days(hours, closed))), (count, 1)
    begin = (random.uniform(8, 26, each) + _log_uniform(random, 0.05, 4, count) * random.normal(size=days)).clip(0)
    length = _log_uniform(random, 0.7, 4, count) * random.gamma(3, 1 / 3, days)
    return _between(hours, begin, begin + length * (random.random(days) < random.uniform(0.1, 0.95, each)))


def thermostats(random: Generator, count: int, hours: Loads) -> Loads:
    """A fridge or a heat pump that cycles, with a drifting period."""
    step = np.median(np.diff(hours))
    drift = _log_uniform(random, 0.02, 0.4, count) * wander(random, (count, len(hours) + 1), 3 / step)
    cycles = np.cumsum(step / _log_uniform(random, 0.4, 5, count) * np.exp(drift), 1)
    duty = random.uniform(0.2, 0.7, (count, 1))
    time_on = cycles // 1 * duty + np.minimum(cycles % 1, duty)
    shares: Loads = np.diff(time_on) / np.diff(cycles)
    return shares


def sunshine(random: Generator, hours: Loads) -> Loads:
    """(slot,) W/m² under drifting cloud, at a random season and latitude."""
    hour = 1 / np.median(np.diff(hours))
    height = np.cos((hours % 24 - random.uniform(11.5, 13.5)) * np.pi / 12) + random.uniform(-0.4, 0.5)
    cloud = random.normal(0.5, 1) + 1.3 * wander(random, hours.shape, 20 * hour) + wander(random, hours.shape, hour)
    sun: Loads = 650 * height.clip(0) ** 1.3 * (0.1 + 0.9 / (1 + np.exp(-cloud)))
    return sun


def lag(values: Loads, slots: float) -> Loads:
    """As felt through a mass with this time constant."""
    keep = np.exp(-1 / slots)
    felt: Loads = lfilter([1 - keep], [1, -keep], values)
    return felt


def panels(random: Generator, count: int, hours: Loads, solar: Loads) -> Loads:
    """PV of any tilt and bearing, under clouds that the (slot,) irradiance tells only roughly."""
    hour, each, shape = 1 / np.median(np.diff(hours)), (count, 1), (count, len(hours))
    clock, clear = (hours % 24).astype(int), np.zeros(24)
    np.maximum.at(clear, clock, solar)
    clearness = solar / (np.interp(hours % 24, np.arange(24) + 0.5, clear) + 10)
    facing = 1 + random.uniform(0, 1, each) * np.cos((hours % 24 - random.uniform(8, 17, each)) * np.pi / 9)
    diffuse = random.uniform(0.3, 1, each)
    doubt = _log_uniform(random, 0.05, 0.6, count) * (1.1 - clearness.clip(max=1) ** 2)
    clouds = np.exp(doubt * (wander(random, shape, 0.7 * hour) + 0.5 * wander(random, shape, 8 * hour)) - doubt**2 / 2)
    output = solar / 600 * (diffuse + (facing - diffuse) * clearness.clip(max=1) ** 2) * clouds
    covered = wander(random, shape, 60 * hour) > random.uniform(1.5, 6, each)  # by snow
    inverter = output.max(1, keepdims=True) * random.uniform(0.6, 1, each)
    return np.asarray(np.minimum(output, inverter) * (1 - 0.9 * covered))


def heaters(random: Generator, demand: Loads, hours: Loads) -> Loads:
    """Electric heating for a (meter, slot) demand in degrees, on thermostats. The first stores heat at night."""
    step, each = np.median(np.diff(hours)), (len(demand), 1)
    habits = _log_uniform(random, 0.03, 0.4, len(demand)) * wander(random, demand.shape, random.uniform(3, 60) / step)
    duty = (demand / (demand.mean(1, keepdims=True) + 2) * random.uniform(0.15, 0.7, each) * np.exp(habits)).clip(0, 1)
    period = _log_uniform(random, 0.3, 4, len(demand)) * np.exp(0.3 * wander(random, demand.shape, 3 / step))
    ends = np.cumsum(step / period, 1)
    begun, ended = (cycles // 1 * duty + np.minimum(cycles % 1, duty) for cycles in (ends - step / period, ends))
    rooms = random.uniform(0.15, 1, each)  # with several thermostats, the cycles blur
    kw: Loads = rooms * (ended - begun) * period / step + (1 - rooms) * duty

    released = (hours - random.choice([21, 22, 23, 0, 0.5, 1, 2]) + 1e-6) % 24
    night = np.cumsum(np.diff(released, prepend=0) < 0)
    need = np.bincount(night, duty[0]) / np.bincount(night).clip(min=1) * random.lognormal(0, 0.1, night[-1] + 1)
    left = 12 * np.roll(need, 1)[night] - released  # hours of charging
    kw[0] = 2 * (left / random.uniform(step, 4)).clip(0, 1) * (released < random.integers(6, 10))
    return kw
