"""The shared network's inputs. They have no unit and no step size, so one network serves a laptop and a hospital.

They are a pure function of the window, and pretraining calls this very function. The meter is the last axis of every
tensor here, which lets each operation run along contiguous memory.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core.autocorrelation import autocorrelation
from ...core.window import Window
from .days import ANY_DAY, DAYS, LAST_SAME_TYPE, RECENT, RECENT_SAME_TYPE, SAME_TYPE, SAME_WEEKDAY, Days

_RIVALS = [ANY_DAY, SAME_WEEKDAY, RECENT, RECENT_SAME_TYPE, LAST_SAME_TYPE]  # of SAME_TYPE, which is the base
_JUDGED_DAYS = 7
_RESIDUAL_DAYS = 14
_RECENT_HOURS = (0.25, 1, 2, 4, 8, 24)
# Sorts seven values in 16 exchanges.
_EXCHANGES = ((0, 6), (2, 3), (4, 5), (0, 2), (1, 4), (3, 6), (0, 1), (2, 5), (3, 4), (1, 2), (4, 6), (2, 3), (4, 5))
_EXCHANGES += ((1, 2), (3, 4), (5, 6))  # type: ignore[assignment]


@dataclass(frozen=True)
class Features:
    base: Tensor  # (lead, meter) kW: the usual load on days of the target's type
    unit: Tensor  # (meter,) kW: the usual error of `base`
    leads: Tensor  # (feature, lead, meter): first the candidates, as departures from `base` in `unit`s
    context: Tensor  # (feature, meter)
    calendar: Tensor  # (feature, lead, 1)
    hardness: Tensor  # (lead, meter): roughly a naive forecast's error in `unit`s, which weighs the training loss

    def sample(self, meters: Tensor, leads: Tensor) -> dict[str, Tensor]:
        """Each field at some (meter, kept lead) places, to learn from later. Here the meter is the first axis."""
        return {
            "leads": self.leads[:, leads, meters[:, None]].transpose(0, 1),
            "context": self.context[:, meters].T,
            "calendar": self.calendar[:, leads, 0].transpose(0, 1),
            "hardness": self.hardness[leads, meters[:, None]],
            "base": self.base[leads, meters[:, None]],
            "unit": self.unit[meters, None],
        }


def features(window: Window) -> Features:
    spec, days = window.spec, Days(window)
    level, week_deviation = window.week

    folded = days.fold(window.load).sub_(level)
    known = (folded == folded).float()
    folded.nan_to_num_()
    squares, day_counts = folded.square(), known.sum(1)
    day_squares = squares.sum(1)
    month_variance = day_squares.sum(0) / day_counts.sum(0).clamp(min=1)
    guess = 0.5 * level / day_counts.sum(0).clamp(min=1)  # stands in for the deviation of a meter's first few slots
    scale = (0.75 * week_deviation.square() + 0.25 * month_variance + guess.square()).sqrt()
    z = folded.div_(scale)
    low, high = ((bound - level) / scale for bound in window.bounds)

    def average(weights: Tensor, values: Tensor = z) -> tuple[Tensor, Tensor]:
        support = days.total(weights, known)
        return days.total(weights, values).div_(support + 1e-7), support

    # The base, for the coming days and, leaving each day out of its own average, for the last two weeks.
    rows = np.arange(DAYS - _RESIDUAL_DAYS, days.coming[-1] + 1)
    base_weights = days.weights([SAME_TYPE], rows)
    usual, support = average(base_weights)
    residual = (z[-_RESIDUAL_DAYS:] - usual[:_RESIDUAL_DAYS]).mul_(known[-_RESIDUAL_DAYS:])
    recency = _decay(window, _RESIDUAL_DAYS, 7)
    counted = (recency @ day_counts[-_RESIDUAL_DAYS:]).clamp(min=1e-3)
    residual_squares = residual.square()
    day_errors = residual_squares.sum(1)
    unit = ((recency @ day_errors + 0.5) / (counted + 0.5) + 0.001).sqrt()
    base = days.at_leads(usual[_RESIDUAL_DAYS:])

    rival_rows = np.arange(DAYS - _JUDGED_DAYS, days.coming[-1] + 1)
    rivals, rival_support = (t.unflatten(0, (len(_RIVALS), -1)) for t in average(days.weights(_RIVALS, rival_rows)))
    rival_errors = (z[-_JUDGED_DAYS:] - rivals[:, :_JUDGED_DAYS]).mul_(known[-_JUDGED_DAYS:])
    rival_last = rival_errors[:, -1, -1] / unit
    rival_errors = rival_errors.square_().sum(2)
    verdicts = [
        _log_ratio(weights @ rival_errors, weights @ day_errors[-_JUDGED_DAYS:])
        for weights in (_decay(window, _JUDGED_DAYS, 20), _decay(window, _JUDGED_DAYS, 1))
    ]

    # The very latest slots come in their true order, which the folded rows lose for an hour at a clock change.
    last = (window.latest - level) / scale
    today = (window.load[:, -spec.day :].T - level) / scale
    today_known = today == today
    today = torch.where(today_known, today, last)
    today_residual = today - usual[_RESIDUAL_DAYS - 1]
    spans = _spans(window)
    recent_loads, recent_residuals = spans @ today, spans @ today_residual
    last_residual = today_residual[-1]
    steps = (z[-7:, 1:] - z[-7:, :-1]).mul_(known[-7:, 1:]).mul_(known[-7:, :-1]).abs_()
    week_count = day_counts[-7:].sum(0).clamp(min=1)
    step_size, step_error = steps.sum((0, 1)) / week_count, (steps.square_().sum((0, 1)) / week_count).sqrt()
    today_steps = spans[1:, 1:] @ today.diff(dim=0).abs()

    memory = autocorrelation(residual.flatten(0, 1).T, max(spec.leads, spec.day)).T
    week = torch.where(known[-7:] > 0, z[-7:], usual[_RESIDUAL_DAYS - 7 : _RESIDUAL_DAYS])
    ranked = _sort(list(week))
    lately, lately_gap, lately_support = _similar_days(window, days, z, known, hours=2)
    daylong, daylong_gap, _ = _similar_days(window, days, z, known, hours=12)

    coming_weights, coming_support = base_weights[:, _RESIDUAL_DAYS:], support[_RESIDUAL_DAYS:] + 1e-7
    mean_square = days.at_leads(days.total(coming_weights, squares) / coming_support) / scale.square()
    spread = (mean_square - base.square()).clamp(min=0).sqrt()
    roots = (z - low).abs_().sqrt_().mul_(known)
    typical = days.at_leads(days.total(coming_weights, roots) / coming_support).square() + low
    around = torch.cat([usual[_RESIDUAL_DAYS - 1 :], usual[-1:]]).flatten(0, 1)
    before, after = (days.at_leads(side.unflatten(0, (-1, spec.day))) for side in _neighbours(around, window))
    weather, weather_context = _weather(window, days, residual, base_weights, recency, counted, unit)

    candidates = [
        *days.at_leads(rivals[:, _JUDGED_DAYS:]),
        *days.daily_at_leads(torch.stack([week[-1], ranked[0], ranked[1], ranked[3], ranked[5], lately, daylong])),
        typical,
        before,
        after,
        last,
        low,
    ]
    corrections = [last_residual * memory[: spec.leads], *weather]
    carried = [last_residual, *recent_residuals[[1, 3, 5]], lately_gap, last - today[-2]]
    descriptions = [
        base,
        (spread / unit + 0.1).log(),
        ((days.daily_at_leads(ranked[6]) - base) / unit).clamp(-8, 8),
        memory[: spec.leads],
        days.at_leads(support[_RESIDUAL_DAYS:]).log1p() - 1,
        days.at_leads(rival_support[1, _JUDGED_DAYS:]).log1p() - 0.5,
    ]
    leads = torch.stack([value.expand_as(base) for value in (*candidates, *corrections, *carried, *descriptions)])
    leads[: len(candidates)] -= base
    leads[: -len(descriptions)] /= unit

    hours = window.tensor(np.array([1, spec.hour, 3 * spec.hour, 8 * spec.hour, spec.day]) - 1)
    day_means = residual[-7:].sum(1) / day_counts[-7:].clamp(min=1)
    sizes = [
        unit,
        week_deviation / scale,
        (day_squares[-1] / day_counts[-1].clamp(min=1)).sqrt() / scale,
        today.amax(0) - today.amin(0),
        last - low,
        high - last,
    ]
    errors = [
        step_size,
        step_error,
        *today_steps,
        *(spans[1:] @ today_residual.abs()),
        recency @ residual.abs().sum(1) / counted,
    ]
    context = [
        *(recent_loads - last),
        *(recent_residuals / unit),
        *(today_residual[-3:] / unit),
        *((today[-4:-1] - last) / unit),
        *(day_means[[0, 4, 5]] / unit),
        day_means.std(0) / unit,
        *rival_last,
        *verdicts[0],
        *verdicts[1],
        *memory[hours],
        *(torch.stack(sizes).abs() + 0.02).log(),
        *(torch.stack(errors) / unit + 0.02).log(),
        last,
        low,
        (level / scale).asinh(),
        (residual_squares.mul_(residual).sum(1).T @ recency / counted / unit**3).asinh(),
        lately_gap / unit,
        daylong_gap / unit,
        lately_support,
        *weather_context,
        (day_counts.sum(0) / spec.day + 0.1).log() - 2,
        *(1 - spans[[0, 2, 5]] @ today_known.float()),
        1 - today_known[-1].float(),
    ]
    lead_slots = window.tensor(np.arange(1, spec.leads + 1, dtype=np.float32))[:, None]
    return Features(
        base=torch.addcmul(level, base, scale),
        unit=unit * scale,
        leads=leads.clamp_(-25, 25),
        context=torch.stack(context).clamp_(-8, 8),
        calendar=window.tensor(_calendar(window))[..., None],
        hardness=(step_error / unit * lead_slots.sqrt()).clamp(0.25, 1),
    )


def _decay(window: Window, days: int, memory_days: float) -> Tensor:
    return window.tensor(np.exp(np.arange(1 - days, 1) / memory_days).astype(np.float32))


def _log_ratio(errors: Tensor, reference: Tensor) -> Tensor:
    return 2 * ((errors + 0.01) / (reference + 0.01)).log().clamp(-2, 2)


def _spans(window: Window) -> Tensor:
    """(span, slot of the last day): multiplied with values, it gives their means over _RECENT_HOURS."""
    lengths = np.maximum(np.array(_RECENT_HOURS) * window.spec.hour, 1)[:, None]
    return window.tensor(((np.arange(window.spec.day, 0, -1) <= lengths) / lengths).astype(np.float32))


def _sort(values: list[Tensor]) -> list[Tensor]:
    for one, other in _EXCHANGES:
        values[one], values[other] = values[one].minimum(values[other]), values[one].maximum(values[other])
    return values


def _neighbours(usual: Tensor, window: Window) -> tuple[Tensor, Tensor]:
    """The mean over the hour before, and the hour after, each slot but those of the first and last day."""
    hour, day = window.spec.hour, window.spec.day
    before, after = (sum(usual[day + sign * k : -day + sign * k] for k in range(1, hour + 1)) for sign in (-1, 1))
    assert isinstance(before, Tensor)
    assert isinstance(after, Tensor)
    return before / hour, after / hour


def _similar_days(window: Window, days: Days, z: Tensor, known: Tensor, hours: float) -> tuple[Tensor, Tensor, Tensor]:
    """What followed on the days whose preceding hours were most like the last ones.

    Also how far the last load is above that of those days, and how well the likeliest day stands out.
    """
    spec = window.spec
    reach = min(round(3 * hours * spec.hour), spec.day)
    nearness = window.tensor(np.exp(np.arange(1 - reach, 1) / (hours * spec.hour / 2)).astype(np.float32))
    both = known[:-1, -reach:] * known[-1, -reach:]
    overlap = nearness @ both
    distance = (nearness @ (z[:-1, -reach:] - z[-1, -reach:]).abs_().mul_(both) + 0.01) / (overlap + 0.005)
    same_type = (days.closed[:, 1:DAYS] == days.closed[:, DAYS, None]).mean(0)
    prior = np.exp(np.arange(2 - DAYS, 1) / 20) * 0.1 ** (1 - same_type)
    attention = window.tensor(prior.astype(np.float32))[:, None] * overlap / (distance + 0.03).pow(3)
    attention = attention / (attention.sum(0) + 1e-12)
    weights = attention[:, None] * known[1:]
    total = weights.sum(0) + 1e-6
    followed = weights.mul_(z[1:]).sum(0) / total
    return followed, z[-1, -1] - (attention * z[:-1, -1]).sum(0), attention.amax(0)


def _weather(
    window: Window, days: Days, residual: Tensor, base_weights: Tensor, recency: Tensor, counted: Tensor, unit: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """For temperature, its daily mean and sunshine: the coming departure from the usual, times the meter's response.

    The response is a regression of the base's residuals on past departures. Unknown weather departs by nothing.
    """
    day = window.spec.day
    stations, station = np.unique(window.around.station, return_inverse=True)
    celsius, solar = window.around.weather[stations][..., 0], window.around.weather[stations][..., 3]
    totals, counts = (np.cumsum(values, 1, dtype=float) for values in (np.nan_to_num(celsius), ~np.isnan(celsius)))
    totals[:, day:], counts[:, day:] = totals[:, day:] - totals[:, :-day], counts[:, day:] - counts[:, :-day]
    daily = np.where(np.isnan(celsius), np.nan, totals / counts.clip(min=1))
    drivers = np.stack([celsius / 3, daily / 3, solar / 100])[..., days.columns].astype(np.float32)
    folded = window.tensor(drivers).flatten(0, 1).T.unflatten(0, (-1, day))  # (row, slot, driver and station)
    past = folded[:DAYS]
    usual = days.total(base_weights, past.nan_to_num()) / days.total(base_weights, (past == past).float())
    departure = (folded[DAYS - _RESIDUAL_DAYS :] - usual).nan_to_num(0, 0, 0).unflatten(2, (3, -1)).movedim(2, 0)

    weighted = departure[:, :_RESIDUAL_DAYS] * recency[:, None, None]
    variance = (weighted * departure[:, :_RESIDUAL_DAYS]).sum((1, 2)) + 0.2 * day
    coming, now = days.at_leads(departure[:, _RESIDUAL_DAYS:]), departure[:, _RESIDUAL_DAYS - 1, -1]
    if len(stations) == 1:
        covariance = weighted.flatten(1) @ residual.flatten(0, 1)
    else:
        index = window.tensor(station)
        covariance = (weighted[..., index] * residual).sum((1, 2))
        variance, coming, now = variance[..., index], coming[..., index], now[..., index]
    response = covariance / variance
    correlation = covariance / (variance * counted).sqrt() / unit
    changes = response[::2, None] * (coming[::2] - now[::2, None])
    return [*(response[:, None] * coming), *changes], [*(3 * correlation.abs()), *(response * now / unit)]


def _calendar(window: Window) -> NDArray[np.float32]:
    spec, around = window.spec, window.around
    targets = np.arange(spec.past, spec.past + spec.leads)
    angle = 2 * np.pi * (around.local_slot[targets] % spec.day + 0.5) / spec.day
    lead = np.arange(1, spec.leads + 1)
    hours = lead / spec.hour
    columns = [
        np.sin(angle),
        np.cos(angle),
        np.sin(2 * angle),
        np.cos(2 * angle),
        around.closed[targets],
        around.holiday[targets],
        around.closed[targets - spec.day],
        around.closed[targets + spec.day],
        around.closed[targets] != around.closed[spec.past - 1],
        around.local_slot[targets] // spec.day == around.local_slot[spec.past - 1] // spec.day,
        2 / lead,
        2 * np.exp(-hours / 3),
        np.log(hours) / 2 - 0.5,
        hours > 24,
        np.full(spec.leads, np.log(spec.hour)),
    ]
    return np.array(columns, np.float32)
