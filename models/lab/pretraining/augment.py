"""Varied training fleets, drawn from a few measured series."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from ...core.spec import Spec
from ...core.window import Surroundings, Window
from . import appliances
from .appliances import Loads, wander

METERS = 96  # in one draw


@dataclass(frozen=True)
class Source:
    """Measured loads on consecutive slots, with their calendar and weather."""

    step_s: int
    kw: Loads  # (meter, slot), NaN where not measured
    around: Surroundings  # its time axis is `kw`'s, and it has one station
    share: float = 1.0  # of the draws, relative to other sources


def draw(random: Generator, source: Source, step_s: int) -> tuple[Window, torch.Tensor]:
    """A fleet at a random moment, and its (meter, lead) future over 48 hours."""
    spec = Spec(step_s=step_s, leads=2 * 86_400 // step_s)
    real, around = _excerpt(random, source, spec)
    hours = around.local_slot / spec.hour
    kw = _mix(random, real, hours, around.closed)
    kw, weather = _respond_to_weather(random, kw, hours, around.weather)
    kw = _change(random, kw, spec)
    kw, weather = _spoil(random, kw, weather, spec)

    past, future = kw[:, : spec.past], kw[:, spec.past : spec.past + spec.leads]
    usable = ~np.isnan(past).all(1) & ~np.isnan(future).all(1)
    past, future = past[usable], future[usable]
    newest = spec.past - 1 - np.isnan(past)[:, ::-1].argmin(1)
    raw, count = torch.tensor(past, dtype=torch.float32), len(past)
    window = Window(
        spec=spec,
        slot=0,
        rows=slice(0, count),
        meters=[""] * count,
        raw=raw,
        measured=~raw.isnan(),
        last=raw[np.arange(count), newest],
        keys=np.arange(count),
        gap=np.zeros(count, np.int64),
        fresh=np.zeros((count, spec.late), bool),
        lifetime=np.zeros(count, np.int64),
        seen=np.zeros(count, np.int64),
        around=replace(around, weather=weather, station=np.zeros(count, np.int64)),
    )
    return window, torch.tensor(future, dtype=torch.float32)


def _excerpt(random: Generator, source: Source, spec: Spec) -> tuple[Loads, Surroundings]:
    """Measured meters over one window, some of them from other weeks, all scaled to a mean size of 1."""
    length = (spec.past + spec.ahead) * spec.step_s // source.step_s
    week, hour = 7 * 86_400 // source.step_s, 3600 // source.step_s
    slot = max(spec.step_s // source.step_s, 1)
    # The window may begin before the data, as it does for a new meter.
    begin = slot * random.integers((week - length) // slot, (source.kw.shape[1] - length) // slot + 1)
    begin -= source.around.local_slot[0] % slot
    times = begin + np.arange(length)
    inside = times.clip(0, source.kw.shape[1] - 1)
    local_s = (source.around.local_slot[inside] + times - inside) * source.step_s
    closed, holiday = source.around.closed[inside], source.around.holiday[inside]
    invented = _invent_days_off(random, local_s // 86_400) & ~closed
    as_weekend = times + _days_to_a_later_weekend(source, local_s // 86_400, holiday | invented) * week // 7
    times = np.where(invented, as_weekend, times)

    rounds = -(-METERS // len(source.kw))
    shifts = week * random.integers(-26, 27, rounds) + hour * random.integers(-1, 2, rounds)
    kw = np.concatenate([_at(source.kw, times), *(_at(source.kw, as_weekend + shift) for shift in shifts)])
    kw = kw[np.isnan(kw[:, -length // 3 :]).mean(1) < 0.5]
    kw = kw / (np.nanmean(np.abs(kw), 1, keepdims=True) + 1e-9) if len(kw) else np.ones((1, length))

    picks = np.arange(spec.past + spec.ahead) * spec.step_s
    index = picks // source.step_s
    around = Surroundings(
        local_slot=(local_s[index] + picks % source.step_s) // spec.step_s,
        closed=(closed | invented)[index],
        holiday=(holiday | invented)[index],
        weather=_resample(_at(source.around.weather[0].T, times), source.step_s, spec).T[None].astype(np.float32),
        station=source.around.station,
    )
    if random.random() < 0.25 and not invented.any():  # as for a user who names no holidays
        around = replace(around, closed=around.closed & ~around.holiday, holiday=np.zeros_like(around.holiday))
    return _roughen(random, _resample(kw, source.step_s, spec), source.step_s // spec.step_s), around


def _invent_days_off(random: Generator, days: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Now and then, one day or a run of days near the present. Real ones are too rare to learn from."""
    length = int(random.choice([0, 1, int(random.integers(2, 15))], p=(0.88, 0.07, 0.05)))
    first = days[-1] - random.integers(1, 4) - random.integers(length + 1)
    return np.asarray((first <= days) & (days < first + length))


def _days_to_a_later_weekend(source: Source, days: NDArray[np.int64], is_off: NDArray[np.bool_]) -> NDArray[np.int64]:
    """For each slot of a day off, how far away a weekend day is that can stand in for it.

    Each stands in once, and lies after the window, so that no input gives a target away.
    """
    around = source.around
    weekends = np.unique(around.local_slot[around.closed & ~around.holiday] * source.step_s // 86_400)
    distances = np.zeros_like(days)
    for day, weekend in zip(np.unique(days[is_off])[::-1], weekends[weekends > days[-1]], strict=False):
        distances[days == day] = weekend - day
    return distances


def _at(values: NDArray[np.floating], times: NDArray[np.int64]) -> Loads:
    inside = times.clip(0, values.shape[1] - 1)
    return np.where(times == inside, values[:, inside], np.nan)


def _resample(values: Loads, step_s: int, spec: Spec) -> Loads:
    if step_s <= spec.step_s:
        means: Loads = values.reshape(len(values), -1, spec.step_s // step_s).mean(2)
        return means
    return values.repeat(step_s // spec.step_s, 1)


def _roughen(random: Generator, kw: Loads, parts: int) -> Loads:
    """Invent what happens within each measured slot, leaving no trace of where one ends and the next begins."""
    if parts <= 1:
        return kw
    smooth = np.mean([np.roll(kw, shift - parts // 2, 1) for shift in range(parts)], 0)
    floor = np.nanmin(kw, 1, keepdims=True)
    above = (smooth - floor).clip(0)
    # A series that is rough from slot to slot is rough within them.
    roughness = np.nanmean(np.abs(np.diff(kw[:, ::parts], 2)), 1, keepdims=True) / (
        np.nanmean(above, 1)[:, None] + 1e-6
    )
    size = (roughness * random.uniform(0.2, 0.8, (len(kw), 1))).clip(0.01, 0.9)
    noise = wander(random, kw.shape, random.uniform(0.3, 0.8) * parts) + 0.5 * random.normal(size=kw.shape)
    return np.asarray(np.minimum(floor, smooth) + above * np.exp(size * noise - 0.6 * size**2))


def _mix(random: Generator, real: Loads, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """Single meters, sums of meters, simulated desks, and meters with a simulated appliance."""
    singles = real[random.permutation(len(real))[:48] if len(real) >= 48 else random.integers(len(real), size=48)]
    members = np.exp(random.uniform(np.log(2), np.log(max(len(real), 3)), (24, 1)))
    chosen = (random.random((24, len(real))).argsort(1) < members) * random.lognormal(0, 0.5, (24, len(real)))
    gaps = np.isnan(real)
    sums = chosen @ np.where(gaps, 1, real) / chosen.sum(1, keepdims=True)
    sums[chosen @ gaps > 0.1 * chosen.sum(1, keepdims=True)] = np.nan

    desks = appliances.desks(random, 14, hours, closed)
    offices = (random.random((2, 14)) < 0.5) @ desks
    extras = [appliances.plant(random, 4, hours, closed), appliances.cars(random, 2, hours, closed)]
    extra = np.concatenate([*extras, appliances.thermostats(random, 2, hours)])
    hosts = real[random.integers(len(real), size=len(extra))]
    kw = np.concatenate([singles, sums, desks, offices, hosts + extra * random.lognormal(0.7, 1.3, (len(extra), 1))])
    warp = np.where(random.random((len(kw), 1)) < 0.4, random.uniform(0.6, 1.4, (len(kw), 1)), 1)
    return np.asarray(np.sign(kw) * np.abs(kw) ** warp)


def _respond_to_weather(
    random: Generator, kw: Loads, hours: Loads, weather: NDArray[np.float32]
) -> tuple[Loads, NDArray[np.float32]]:
    """Give some meters PV, and some heating or cooling. Weather that the source lacks is simulated."""
    weather, hour = weather.copy(), round(1 / np.median(np.diff(hours)))
    if np.isnan(weather[0, :, 3]).all():
        weather[0, :, 3] = appliances.sunshine(random, hours)
    if np.isnan(weather[0, :, 0]).all():
        daily = random.uniform(1, 6) * np.cos((hours - 15) * np.pi / 12)
        weather[0, :, 0] = 12 + daily + 3.5 * wander(random, hours.shape, 70 * hour)
    celsius, solar = weather[0, :, 0], weather[0, :, 3]

    for number, row in enumerate(random.choice(len(kw), 9, replace=False)):
        local_cloud = np.exp(random.uniform(0.05, 0.35) * wander(random, hours.shape, hour))
        output = random.lognormal(0.8, 0.8) * np.nan_to_num(solar) / 600 * local_cloud
        kw[row] = (output, output, -output)[number] if number < 3 else kw[row] - output  # some meter only the PV
    filled = np.nan_to_num(celsius - np.nanmean(celsius))
    for row in random.choice(len(kw), 8, replace=False):
        inertia = np.exp(-np.arange(36 * hour) / (hour * random.lognormal(1, 1)))
        felt = np.convolve(filled, inertia / inertia.sum())[: len(filled)]
        demand = (random.choice([-1, 1]) * felt + random.uniform(-2, 8)).clip(0) * random.lognormal(-2.3, 0.6)
        kw[row] += demand * np.abs(kw[row]) ** random.uniform(0, 1)
    return kw, weather


def _change(random: Generator, kw: Loads, spec: Spec) -> Loads:
    """Vacancies, returns and lasting changes of level."""
    for row in random.choice(len(kw), 6, replace=False):
        begin = spec.past - round(random.exponential(5) * spec.day)
        span = slice(max(begin, 0), max(begin + round(random.exponential(8) * spec.day), 0))
        if random.random() < 0.5 and not np.isnan(kw[row]).all():
            floor = np.nanquantile(kw[row], 0.05)
            kw[row, span] = floor * random.uniform(0.5, 1) * random.lognormal(0, 0.1, len(kw[row, span]))
        else:
            kw[row, span] = kw[row, span] * random.lognormal(0, 0.5) + random.exponential(0.3)
    return kw


def _spoil(random: Generator, kw: Loads, weather: NDArray[np.float32], spec: Spec) -> tuple[Loads, NDArray[np.float32]]:
    """Coarse meters, gaps, short histories and missing weather."""
    for row in random.choice(len(kw), 5, replace=False):
        resolution = random.lognormal(-2.5, 1)
        kw[row] = np.round(kw[row] / resolution) * resolution
    for row in random.choice(len(kw), 5, replace=False):
        end = spec.past - round(random.exponential(2) * spec.day * (random.random() < 0.6))
        kw[row, max(end - round(random.lognormal(1.5, 1.5) * spec.hour), 0) : max(end, 0)] = np.nan
    for row in random.choice(len(kw), 3, replace=False):
        kw[row, random.random(kw.shape[1]) < random.uniform(0, 0.2)] = np.nan

    ages = [random.uniform(0, 2), random.uniform(2, 7), random.uniform(7, 28), 30]
    age_days = random.choice(ages, p=(0.05, 0.08, 0.47, 0.4))
    born = spec.past - max(round(age_days * spec.day), 1)
    kw[:, :born] = np.nan
    if random.random() < 0.6:
        weather[:, :born] = np.nan
    for column, chance in ((slice(None), 0.3), (3, 0.3)):
        if random.random() < chance:
            weather[..., column] = np.nan
    return kw, weather
