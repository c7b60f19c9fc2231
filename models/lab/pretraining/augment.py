"""Varied training fleets, drawn from a few measured series."""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray

from ...core.history import lay_veil
from ...core.spec import Spec
from ...core.window import Surroundings, Window
from . import appliances, mishaps
from .appliances import Loads, wander
from .excerpts import Source, excerpt

Weather = NDArray[np.float32]  # (slot, quantity)

_SINGLES, _SUMS, _DESKS, _WORKPLACES = 53, 19, 10, 4  # with 2 offices and 8 meters that have a simulated appliance
METERS = 96  # in one draw
_TOLD = 0.7  # the share of fleets that know the weather


def draw(random: Generator, source: Source, spec: Spec) -> tuple[Window, torch.Tensor]:
    """A fleet at a random moment, and its (meter, lead) future."""
    real, aligned, around = excerpt(random, source, spec, _SINGLES)
    hours = around.local_slot / spec.hour
    real = np.concatenate([real, appliances.workplaces(random, _WORKPLACES, hours, around.closed)])
    weather, is_told = around.weather[0], random.random() < _TOLD
    measured = _complete_weather(random, weather, hours)
    if is_told:
        _heed_weather(random, real, np.arange(len(real))[:, None] >= aligned * measured, weather, hours)
    kw = _mix(random, real, aligned, hours, around.closed)
    _add_panels_and_heating(random, kw, weather, hours)
    mishaps.change(random, kw, hours, around.closed, spec)
    mishaps.spoil(random, kw, around.weather, spec)
    if not is_told:
        weather[:] = np.nan

    past, future = kw[:, : spec.past], kw[:, spec.past : spec.past + spec.leads]
    veil = mishaps.ignore(random, len(kw), spec)
    usable = ((past == past) & ~veil).any(1) & (future == future).any(1)
    return window_of(past[usable], veil[usable], around, spec), torch.tensor(future[usable], dtype=torch.float32)


def window_of(kw: Loads, veil: NDArray[np.bool_], around: Surroundings, spec: Spec) -> Window:
    """As the history would give it for these (meter, past) loads."""
    raw, count, gap = torch.tensor(kw, dtype=torch.float32), len(kw), (kw == kw)[:, ::-1].argmax(1)
    window = Window(
        spec=spec,
        slot=0,
        rows=slice(0, count),
        meters=[""] * count,
        raw=raw,
        measured=~raw.isnan(),
        last=raw[np.arange(count), spec.past - 1 - gap],
        keys=np.arange(count),
        gap=gap,
        fresh=np.zeros((count, spec.late), bool),
        lifetime=np.zeros(count, np.int64),
        seen=np.zeros(count, np.int64),
        around=replace(around, station=np.zeros(count, np.int64)),
    )
    return lay_veil(window, veil)


def _mix(random: Generator, real: Loads, aligned: int, hours: Loads, closed: NDArray[np.bool_]) -> Loads:
    """Single meters, sums of meters, simulated desks, and meters with a simulated appliance."""
    pool = np.where(random.random((_SUMS, 1)) < 0.6 * (aligned >= 6), aligned, len(real))
    members = np.exp(random.uniform(np.log(1.5), np.log(pool)))
    ranks = (random.random((_SUMS, len(real))) + (np.arange(len(real)) >= pool)).argsort(1).argsort(1)
    chosen, gaps = (ranks < members) * random.lognormal(0, 0.5, ranks.shape), np.isnan(real)
    total, missing = chosen.sum(1, keepdims=True), _add(chosen, gaps)
    sums = np.where(missing > 0.1 * total, np.nan, (_add(chosen, np.where(gaps, 0, real)) + missing) / total)

    desks = appliances.desks(random, _DESKS, hours, closed)
    offices = _add(random.random((2, _DESKS)) < 0.6, desks)
    extras = [appliances.plant(random, 4, hours, closed), appliances.cars(random, 2, hours, closed)]
    extra = np.concatenate([*extras, appliances.thermostats(random, 2, hours)])
    hosts = real[random.integers(len(real), size=len(extra))]
    kw = np.concatenate([real, sums, desks, offices, hosts + extra * random.lognormal(0.7, 1.3, (len(extra), 1))])
    for row in np.flatnonzero(random.random(len(kw)) < 0.3):
        kw[row] = np.sign(kw[row]) * np.abs(kw[row]) ** random.uniform(0.6, 1.4)
    # Other daily shapes, so that the few measured ones are not learned by heart.
    rows = np.flatnonzero(random.random(len(kw)) < 0.35)
    waves = np.stack([wave(cycles * hours * np.pi / 12) for cycles in (1, 2, 3) for wave in (np.sin, np.cos)])
    kw[rows] *= np.exp(_add(random.normal(0, 0.1, (len(rows), len(waves))), waves))
    return kw


def _add(weights: NDArray[np.generic], rows: NDArray[np.generic]) -> Loads:
    """NumPy's product would start threads of its own."""
    return (torch.tensor(weights, dtype=torch.float32) @ torch.tensor(rows, dtype=torch.float32)).double().numpy()


def _complete_weather(random: Generator, weather: Weather, hours: Loads) -> NDArray[np.bool_]:
    """Simulate the temperature and the sunshine if the source lacks them. It gives which of the two were measured."""
    measured = np.asarray(~np.isnan(weather[:, [0, 3]]).all(0))
    if not measured[0]:
        daily = random.uniform(1, 6) * np.cos((hours - 15) * np.pi / 12)
        fronts = random.uniform(1, 6) * wander(random, hours.shape, random.uniform(30, 90) * _hour(hours))
        weather[:, 0] = random.uniform(-3, 31) + daily + fronts
    if not measured[1]:
        weather[:, 3] = appliances.sunshine(random, hours)
    return measured


def _heed_weather(random: Generator, kw: Loads, deaf: NDArray[np.bool_], weather: Weather, hours: Loads) -> None:
    """Let series that were not measured in this weather follow it a little, or the network would learn to doubt it.

    `deaf` is (meter, temperature and sunshine).
    """
    mean, clock = np.nanmean(weather[:, 0]), (hours % 24).astype(int)
    cooling = np.tanh((mean - random.normal(17, 3)) / 5)  # from -1, where only heating runs, to 1
    felt = appliances.lag(np.nan_to_num(weather[:, 0] - mean), _hour(hours) * random.lognormal(1.3, 1))
    drivers = np.stack([felt, np.nan_to_num(weather[:, 3])])
    usual = np.stack([np.bincount(clock, driver) / np.bincount(clock) for driver in drivers])
    drivers = (drivers - usual[:, clock]) / [[1], [usual[1].max() + 50]]
    slopes = np.array([0.014 * cooling, 0.08 * (cooling - 0.6)]) * random.lognormal(0, 0.6, 2)
    floor = np.fmin.reduce(kw, 1, keepdims=True)
    effects = _add(slopes * (random.exponential(1, deaf.shape) - 0.1) * deaf, drivers).clip(-0.8, 0.8)
    kw += (kw - floor) * effects


def _hour(hours: Loads) -> int:
    return round(1 / float(np.median(np.diff(hours[:50]))))


def _add_panels_and_heating(random: Generator, kw: Loads, weather: Weather, hours: Loads) -> None:
    """Give some meters PV, and some heating or cooling."""
    celsius, rows, hour = weather[:, 0], random.permutation(len(kw)), _hour(hours)

    output = appliances.panels(random, 6, hours, np.nan_to_num(weather[:, 3]))
    kw[rows[:3]] = output[:3] * random.choice([-1, 1], (3, 1))  # these meter only the PV
    kw[rows[3:6]] -= output[3:] * random.lognormal(0.8, 0.8, (3, 1))

    mean = np.nanmean(celsius)
    signs = np.where(random.random((9, 1)) < (mean - 8) / 16, 1, -1)  # cooling where it is warm
    felt = np.stack([appliances.lag(np.nan_to_num(celsius - mean), hour * random.lognormal(1, 1)) for _ in signs])
    demand = (signs * felt + random.uniform(-2, 14, signs.shape)).clip(0)
    smooth, cycling = rows[6:11], rows[11:15]
    in_use = (np.abs(kw[smooth]) + 1e-9) ** random.uniform(0, 1.2, (5, 1))
    kw[smooth] += demand[:5] * random.lognormal(-2.5, 0.7, (5, 1)) * in_use
    kw[cycling] += appliances.heaters(random, demand[5:], hours) * random.lognormal(1.7, 0.8, (4, 1))
