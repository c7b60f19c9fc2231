"""What the numbers show of how series relate: which only repeat another, and which are registers of one meter.

Meters of a fleet may look alike, take turns or add up to one another. So the numbers alone join only what two meters
cannot be, such as a counter and its own differences. All else needs names that name no meter, or is only pointed out.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.account import WARNING
from ..domain.errors import listed
from ..domain.mains import HERTZ, VOLTS
from . import intervals, words
from .options import Note, Stamps
from .registers import Meaning, meaning_of
from .rows import Series
from .sources import Source
from .units import unit_with

Values = NDArray[np.float64]

_MOST_COMPARED = 16  # of more series, only those with one name are compared
_MOST_ADDED = 8
_FEWEST_ROWS = 6
_FEWEST_TO_BE_UNUSED = 24
_MOST_ROWS = 4000  # that are compared
_NUMBERING = re.compile(r"\d|i{1,3}|[a-d]")


class _Known(NamedTuple):
    """A source's values, where it has any."""

    source: Source
    meaning: Meaning
    time_s: Values
    values: Values

    @property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.time_s[:_MOST_ROWS]))) if len(self.time_s) > 1 else np.inf


def relate(sources: list[Source], all_series: list[Series], note: Note) -> Stamps | None:
    """Marks the sources, and gives the end of their intervals at which a counter shows the stamps to be."""
    _join_grid_sensors(sources)
    stamps = None
    for group in _groups(sources):
        known = [_known(source, all_series[source.series]) for source in group]
        for one, other in itertools.permutations(known, 2):
            if not (one.source.left_out or other.source.left_out) and len(one.values) and len(other.values):
                stamps = _compare(one, other) or stamps
        for _, own in itertools.groupby(known, lambda one: one.source.owner):
            kept = [one for one in own if not one.source.left_out]
            _leave_out_no_loads(kept, note)
            kept = [one for one in kept if not one.source.left_out and len(one.values) >= _FEWEST_ROWS]
            if 1 < len(kept) <= _MOST_ADDED:
                _find_turns(kept, note)
                _find_sums(kept, note)
    return stamps


def _groups(sources: list[Source]) -> Iterator[list[Source]]:
    groups = defaultdict(list)
    for source in sources:
        groups["" if len(sources) <= _MOST_COMPARED or "." in source.owner else source.owner].append(source)
    for group in groups.values():
        named = defaultdict(list)
        for source in group:
            named["" if len(group) <= _MOST_COMPARED else re.sub(r"^\d$", "", _meaning(source).stem)].append(source)
        yield from (same for same in named.values() if 1 < len(same) <= _MOST_COMPARED)


def _meaning(source: Source) -> Meaning:
    return meaning_of(source.title if "." in source.owner else source.sense)


def _known(source: Source, series: Series) -> _Known:
    values = source.values[series.rows[series.firsts]]
    rows = ~np.isnan(values)
    return _Known(source, _meaning(source), series.time_s[rows], values[rows])


def _join_grid_sensors(sources: list[Source]) -> None:
    """A dashboard has a sensor for each register of the grid's meter, and says beside each which it is."""
    sensors = [source for source in sources if "." in source.owner and words.GRID.search(words.fold(source.name))]
    sensors = [source for source in sensors if not (found := meaning_of(source.name)).stem and found.direction]
    if len({source.owner for source in sensors}) == len(sensors) > 1:
        for number, source in enumerate(sensors):
            source.sense = f"{_side(meaning_of(source.name).direction)} t{number % 10}"
            source.owner, source.name = "grid", source.owner


def _side(direction: int) -> str:
    return "export" if direction < 0 else "import"


def _compare(one: _Known, other: _Known) -> Stamps | None:
    """Whether `other` tells again what `one` does."""
    first, second = one.source, other.source
    is_same_name = one.meaning == other.meaning and (first.owner == second.owner or "." in first.owner)
    if first.kind == "counter" and is_same_name and np.ptp(one.values) == 0 < one.values[0] and not other.values.any():
        if second.kind != "power":
            first.left_out, second.kind = f"whose rises {second.title!r} gives", "interval"
    elif first.kind == "counter" and second.kind == "counter":
        if is_same_name and _is_daily(second) and not _is_daily(first):
            second.left_out = f"the daily part of {first.title!r}"
    elif first.kind == "counter":
        return _compare_with_counter(one, other, is_same_name)
    elif second.kind != "counter" and other.step_s >= 2 * one.step_s and _adds_up_to(one, other):
        is_longer = len(other.values) * other.step_s > 1.5 * len(one.values) * one.step_s and other.step_s <= 3600
        spare = first if is_longer else second
        spare.left_out = (
            f"the same energy as the values for every {intervals.describe((other if is_longer else one).step_s)}"
        )
    elif first.title == second.title and first.column < second.column and np.array_equal(one.values, other.values):
        second.left_out = "a copy of the column before"
    return None


def _is_daily(source: Source) -> bool:
    return source.is_daily or bool(words.DAILY.search(words.fold(source.title)))


def _compare_with_counter(counter: _Known, other: _Known, is_same_name: bool) -> Stamps | None:
    source, is_named_power = other.source, bool(words.POWER.search(words.fold(other.source.title)))
    time_s, here, there = np.intersect1d(counter.time_s, other.time_s, return_indices=True)
    if len(time_s) >= _FEWEST_ROWS and source.kind == "interval" and (source.unit or not is_named_power):
        rises, values = np.diff(counter.values[here]), other.values[there]
        ratios: dict[Stamps, float | None] = {"end": _ratio(values[1:], rises), "start": _ratio(values[:-1], rises)}
        fitting = [(stamps, ratio) for stamps, ratio in ratios.items() if ratio]
        if len(fitting) == 1 or (fitting and is_same_name):  # an even load fits both ways, and fits any other
            counter.source.left_out = f"whose rises {source.title!r} gives"
            if counter.source.unit and not source.unit:
                source.unit = unit_with(counter.source.unit.per_kilo * fitting[0][1], is_power=False)
            return fitting[0][0] if len(fitting) == 1 else None
    is_power = source.kind == "power" or (not source.unit and is_named_power)
    if is_power and is_same_name and (ratio := _power_ratio(counter, other)):
        stated = counter.source.unit, source.unit
        if not stated[0]:  # of W beside kWh and kW beside MWh, the first is likelier
            counter.source.unit = unit_with(stated[1].per_kilo / ratio, is_power=False) if stated[1] else None
            if not stated[1] and ratio != 1:
                counter.source.unit = unit_with(max(1, 1 / ratio), is_power=False)
        if counter.source.unit and not stated[1]:
            source.unit = unit_with(counter.source.unit.per_kilo * ratio, is_power=True)
        source.kind, source.checks, source.left_out = "power", counter.source, f"which {counter.source.title!r} covers"
    return None


def _ratio(values: Values, rises: Values) -> float | None:
    """The power of 1000 by which the values are the rises, if they are."""
    moving = (rises > 0) & (values != 0)
    if moving.sum() < _FEWEST_ROWS - 1:
        return None
    ratio = _in_thousands(float(np.median(np.abs(values[moving]) / rises[moving])))
    slack = 0.02 * np.abs(values) + 1.01 * min(
        max(_last_digit(values), ratio * _last_digit(rises)), np.abs(values).mean() / 5
    )
    fits = np.abs(np.abs(values) - ratio * np.abs(rises)) <= slack
    return ratio if fits[(rises != 0) | (values != 0)].mean() >= 0.9 else None


def _in_thousands(ratio: float) -> float:
    return float(1000.0 ** np.clip(np.round(np.log10(ratio) / 3), -3, 3))


def _last_digit(values: Values) -> float:
    head = values[:_MOST_ROWS]
    return next(
        (size for size in (1, 0.1, 0.01, 0.001) if np.allclose(head, np.round(head / size) * size, 0, size / 100)), 1e-4
    )


def _power_ratio(counter: _Known, power: _Known) -> float | None:
    """The power of 1000 by which the held power adds up to the counter, for a third of the time or more."""
    held = np.append(0, np.cumsum(np.abs(power.values[:-1]) * np.diff(power.time_s) / 3600))
    inside = np.flatnonzero((counter.time_s >= power.time_s[0]) & (counter.time_s <= power.time_s[-1]))
    edges = inside[:: max(1, len(inside) // 24)]
    rises, used = np.diff(counter.values[edges]), np.diff(np.interp(counter.time_s[edges], power.time_s, held))
    ratios = used[(rises > 0) & (used > 0)] / rises[(rises > 0) & (used > 0)]
    if len(ratios) < 2:
        return None
    ratio = _in_thousands(float(np.median(ratios)))
    return ratio if (np.abs(np.log(ratios / ratio)) < 0.25).mean() >= 1 / 3 else None


def _adds_up_to(fine: _Known, coarse: _Known) -> bool:
    def energy(one: _Known) -> Values:
        per_kilo = one.source.unit.per_kilo if one.source.unit and all(o.source.unit for o in (fine, coarse)) else 1
        return one.values / per_kilo * (one.step_s / 3600 if one.source.kind == "power" else 1)

    if not np.isfinite(coarse.step_s) or np.ptp(fine.values) == 0:
        return False
    before, totals = np.append(0, np.cumsum(energy(fine))), energy(coarse)
    for shift_s in (0, fine.step_s - coarse.step_s):  # stamped at their starts or their ends
        firsts, ends = (np.searchsorted(fine.time_s, coarse.time_s + shift_s + s) for s in (0, coarse.step_s))
        compared = (ends - firsts == round(coarse.step_s / fine.step_s)) & (totals != 0)
        sums = (before[ends] - before[firsts])[compared]
        if len(sums) > 1 and np.isclose(sums, totals[compared], rtol=0.015).mean() >= 0.8:
            return True
    return False


def _leave_out_no_loads(known: list[_Known], note: Note) -> None:
    used = [one for one in known if one.values.any()]
    has_register = any(one.meaning.direction and not one.meaning.stem for one in used)
    for one in known if used else []:
        source, name = one.source, words.fold(one.source.name)
        is_idle = not one.values.any() and len(used[0].values) >= _FEWEST_TO_BE_UNUSED
        if is_idle and words.CLAMP.fullmatch(name):
            source.left_out = "which is never anything but 0 or empty"
        elif has_register and one.meaning.stem and not source.unit and len(one.values) >= _FEWEST_ROWS:
            low, high = np.quantile(one.values, (0.02, 0.98))
            if low < high and any(least <= low and high <= most for least, most in VOLTS + HERTZ):
                source.left_out = "which looks like a voltage or a frequency"
                note(
                    f"{WARNING}{source.title!r} looks like a voltage or a frequency: if it is a load, name it with --column"
                )
            elif any(_is_priced(one, other) for other in used if other is not one):
                note(
                    f"{WARNING}{source.title!r} is a fixed multiple of a load: if it is a cost, choose the loads with --column"
                )


def _is_priced(one: _Known, load: _Known) -> bool:
    if not np.array_equal(one.time_s, load.time_s) or not load.values.sum() or not np.ptp(load.values):
        return False
    price = one.values.sum() / load.values.sum()
    return not load.meaning.stem and bool(
        np.allclose(one.values, price * load.values, 0.02, _last_digit(one.values) / 2)
    )


def _side_by_side(known: list[_Known]) -> Values:
    """(time, source): what each used, with 0 where it has no value, at times from all over the table."""
    time_s = np.unique(np.concatenate([one.time_s for one in known]))
    time_s = time_s[:: len(time_s) // _MOST_ROWS * 2 + 1]
    table = np.zeros((len(time_s), len(known)))
    for column, one in enumerate(known):
        values = np.diff(one.values, prepend=one.values[0]) if one.source.kind == "counter" else one.values
        rows = np.searchsorted(one.time_s, time_s).clip(max=len(values) - 1)
        table[:, column] = np.where(one.time_s[rows] == time_s, values[rows], 0)
    return table


def _find_turns(known: list[_Known], note: Note) -> None:
    """Tariffs: one of them counts at almost any time, and two only in the interval of a change."""
    drawn = [one for one in known if one.meaning.direction >= 0 and one.values.any()]
    if len(drawn) < 2 or len({one.source.kind for one in drawn}) > 1:
        return
    counting = _side_by_side([*drawn, *(one for one in known if one.meaning.direction < 0)]) != 0
    together = counting[:, : len(drawn)].sum(1)
    if (together > 1).mean() > 0.1 or counting.any(1).mean() < 0.9 or counting[:, : len(drawn)].sum(0).min() < 2:
        return
    stems = {one.meaning.stem for one in drawn}
    says_load = all(
        one.source.unit or one.meaning.direction or words.ELECTRICITY.search(words.fold(one.source.name))
        for one in drawn
    )
    names = listed(one.source.title for one in drawn)
    if len(stems) == 1 and all(one.meaning.tariff for one in drawn):
        if says_load and stems != {""}:
            for one in drawn:
                one.source.sense += " import"
    elif says_load and len(stems) == len(drawn) and all(map(_NUMBERING.fullmatch, stems)):
        for one in known:
            if one.meaning.stem in stems:
                one.source.sense = f"{_side(one.meaning.direction)} t{sorted(stems).index(one.meaning.stem)}"
        if not all(one.meaning.tariff for one in drawn):
            note(f"{WARNING}{names} take turns, and are read as tariffs of one meter: --split keeps them apart")
    elif len(stems) > 1:
        sum_ = "+".join(one.source.name for one in drawn)
        note(f"{WARNING}{names} take turns: if they are tariffs of one meter, pass --join {sum_!r}")


def _find_sums(known: list[_Known], note: Note) -> None:
    if len({one.source.kind for one in known}) > 1:
        return
    table = _side_by_side(known)
    for (column, net), (other, export) in itertools.permutations(enumerate(known), 2):
        is_pair = export.meaning.direction < 0 <= net.meaning.direction and net.meaning[::3] == export.meaning[::3]
        below = table[:, column] < 0
        if is_pair and below.sum() > 1 and (np.abs(table[below, other]) >= -0.99 * table[below, column]).all():
            if not any(one.meaning.direction > 0 and one is not net for one in known):
                export.source.left_out = f"which is already subtracted in {net.source.title!r}"
    if len(known) < 3 or len({meaning_of(one.source.sense).stem for one in known}) == 1:
        return  # the names have settled it
    for column in np.argsort([-np.abs(table[:, c]).sum() - 1e18 * (table[:, c] < 0).any() for c in range(len(known))]):
        rest = np.delete(np.arange(len(known)), column)
        signs = np.round(np.linalg.lstsq(table[:, rest], table[:, column])[0])
        error = np.abs(table[:, rest] @ signs - table[:, column])
        slack = 0.005 * np.abs(table[:, column]) + 0.002 * np.abs(table[:, column]).mean()
        if np.abs(signs).max() == 1 and np.abs(signs).sum() > 1 and (error <= slack).mean() >= 0.98:
            terms = {int(index): int(sign) for index, sign in zip(rest, signs, strict=True) if sign}
            return _settle_sum(known, table, int(column), terms, note)


def _settle_sum(known: list[_Known], table: Values, whole: int, terms: dict[int, int], note: Note) -> None:
    source = known[whole].source
    text = " ".join(f"{'+' if sign > 0 else '-'} {known[index].source.title!r}" for index, sign in terms.items())
    text = f"{WARNING}{source.title!r} is {text.removeprefix('+ ')}"
    flowing = (table[:, list(terms)] != 0).sum(1)
    is_two_way = sorted(terms.values()) == [-1, 1] and (flowing == 1).mean() > 0.75 and (flowing == 0).mean() < 0.02
    is_net = not known[whole].meaning.stem and (table[:, whole] < 0).any() and len(known) == 3
    if is_two_way and is_net and all(one.source.unit and not words.DEVICE.search(one.meaning.stem) for one in known):
        for index, sign in terms.items():
            known[index].source.sense = _side(sign)
        note(f"{text}, so they are read as one meter's import and export: --split keeps them apart")
    else:
        note(f"{text}, and each is read as a meter: if they are one, pass --column {source.name!r}")
