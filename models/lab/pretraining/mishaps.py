"""What befalls a meter and its readings, simulated. Each function changes (meter, slot) loads in place."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ...core.spec import Spec
from . import appliances
from .appliances import Loads


def change(random: Generator, kw: Loads, hours: Loads, closed: NDArray[np.bool_], spec: Spec) -> None:
    """Vacancies, steps, new habits, odd days and bursts, each for a few meters."""
    rows = iter(random.permutation(len(kw)).tolist())

    def ago(mean_days: float) -> int:
        return max(spec.past - round(random.exponential(mean_days) * spec.day), 0)

    for row in (next(rows), next(rows)):
        begin = ago(6)
        span = kw[row, begin : begin + round(random.exponential(7) * spec.day)]
        if random.random() < 0.6 and (known := kw[row, kw[row] == kw[row]]).size:
            span[:] = np.quantile(known, 0.05) * random.uniform(0.5, 1) * random.lognormal(0, 0.1, len(span))
        else:
            span[:] = span * random.lognormal(0, 0.5) + random.exponential(0.3)
    kw[next(rows), ago(5) :] *= np.exp(random.choice([-1, 1]) * random.choice([0.4, 0.7, 1.1, 1.1, 2, 6.9]))
    begin, habit = ago(6), (appliances.plant, appliances.cars)[random.integers(2)](random, 1, hours, closed)[0]
    kw[next(rows), begin:] += habit[begin:] * random.lognormal(1, 1)
    for row in (next(rows), next(rows)):
        begin = int(random.integers(spec.past - 22 * spec.day, spec.past - spec.day))
        kw[row, begin : begin + round(random.uniform(0.3, 1.2) * spec.day)] *= random.choice([0, 0.3, 2, 4])
    for row in (next(rows), next(rows)):
        length = round(random.uniform(1, 11) * spec.hour)
        begin = max(ago(random.choice([0.2, 6])) - 1, 0)
        kw[row, begin : begin + length] += random.lognormal(2.2, 0.7)


def spoil(random: Generator, kw: Loads, weather: NDArray[np.float32], spec: Spec) -> None:
    """Coarse meters, gaps, delays, short histories and missing weather."""
    for row in random.choice(len(kw), 3, replace=False):
        resolution = random.lognormal(-2.5, 1)
        kw[row] = np.round(kw[row] / resolution) * resolution
    for row in random.choice(len(kw), 3, replace=False):
        end = max(spec.past - round(random.exponential(3) * spec.day), 0)
        kw[row, max(end - round(random.lognormal(1.5, 1.5) * spec.hour), 0) : end] = np.nan
    for row in random.choice(len(kw), 6, replace=False):
        hours = random.choice([random.lognormal(0.5, 1), random.uniform(6, 32), random.lognormal(3.5, 0.8)])
        kw[row, max(spec.past - 1 - round(hours * spec.hour), spec.day) : spec.past] = np.nan
    for row in random.choice(len(kw), 2, replace=False):
        kw[row, random.random(kw.shape[1]) < random.uniform(0, 0.2)] = np.nan

    ages = [random.uniform(0, 2), random.uniform(2, 7), random.uniform(7, 28), 30]
    born = spec.past - max(round(random.choice(ages, p=(0.03, 0.06, 0.56, 0.35)) * spec.day), 1)
    kw[:, :born] = np.nan
    if random.random() < 0.6:
        weather[:, :born] = np.nan
    if random.random() < 0.3:  # a forecast, and not what came
        doubt = np.sqrt(np.arange(spec.ahead) / spec.day).clip(max=2)
        errors = appliances.wander(random, (2, spec.ahead), 12 * spec.hour) * doubt * random.uniform(0, 1)
        weather[0, spec.past :, 0] += 1.5 * errors[0]
        weather[0, spec.past :, 3] *= np.exp(0.3 * errors[1])
    if random.random() < 0.1:
        weather[:, spec.past + spec.day * random.integers(4) :] = np.nan
    if random.random() < 0.35:
        weather[..., 3] = np.nan


def ignore(random: Generator, count: int, spec: Spec) -> NDArray[np.bool_]:
    """(meter, past): spans that an event hides."""
    veil = np.zeros((count, spec.past), bool)
    for row in random.choice(count, min(count, 2), replace=False):
        end = max(spec.past - round(random.exponential(2) * spec.day * (random.random() < 0.6)), 0)
        veil[row, max(end - round(random.lognormal(3, 1.5) * spec.hour), 0) : end] = True
    return veil
