"""Whether values are power, the energy of each interval, or a counter's readings."""

import re
from collections import Counter
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError, listed
from . import words
from .options import FileOptions, Note
from .rows import Series
from .sources import Source
from .table import Table
from .units import KWH, WATT, parse_unit, unit_in_title

_INFLUXDB_1 = (["name", "time"], ["name", "tags"])  # how its exports begin
_LOG_COLUMNS = {"measurement", "field", "voltage"}  # of a database or a device, whose bare `power` is in W
_MEANINGS = {"power": "power in {}", "counter": "counter readings in {}", "interval": "{} per interval"}


class _Counts(IntEnum):
    """How much values look like a counter's."""

    NO = 0
    POSSIBLY = 1
    PROBABLY = 2
    SURELY = 3


def settle_kinds(
    sources: list[Source], all_series: list[Series], are_samples: bool, table: Table, options: FileOptions, note: Note
) -> list[Source]:
    """Give every source a unit and a kind. A sample of no known kind is left out, as a log may hold any sensor."""
    _settle_units(sources, table, options)
    is_log = are_samples or not _LOG_COLUMNS.isdisjoint(table.folded) or table.folded[:2] in _INFLUXDB_1
    undecided = []
    for source in sources:
        name, values = words.fold(source.title), source.values[all_series[source.series].rows]
        if options.kind:
            source.kind = options.kind
        elif source.unit and source.unit.is_power:
            source.kind = "power"
        else:
            undecided.append((source, name, _counter_evidence(values[~np.isnan(values)], name)))

    needed = {True: _Counts.PROBABLY, False: _Counts.SURELY}
    counters = sum(found >= needed[bool(source.unit) or is_log] for source, _, found in undecided)
    # An export register may stand still for weeks beside one that counts.
    mostly_counters = counters > 0 and counters >= sum(found == _Counts.NO for _, _, found in undecided)
    unclear = []
    for source, name, found in undecided:
        says_energy = source.unit or any(pattern.search(name) for pattern in (words.ENERGY, words.IMPORT, words.EXPORT))
        is_counter = found >= needed[bool(source.unit) or is_log]
        if is_log and not source.unit and words.POWER.search(name) and not is_counter:
            source.kind = "power"
        elif is_counter or (found and (says_energy if are_samples and not source.unit else mostly_counters)):
            source.kind = "counter"
        elif are_samples and not source.unit:
            unclear.append(source)
        elif found == _Counts.PROBABLY:
            note(f"{source.title!r} hardly ever falls: if it is a counter, pass --kind counter")
        elif source.unit and _stands_still(source.values[all_series[source.series].rows]):
            note(f"{source.title!r} never changes: if it is a counter, pass --kind counter")
        elif not source.unit and words.POWER.search(words.fold(source.name)):
            note(f"{source.name!r} has no unit and is read as energy: if it is power, pass --unit W or --unit kW")
    names = listed(source.title for source in unclear)
    if len(unclear) == len(sources):
        raise InputError(f"nothing says whether {names} is power or energy: pass --unit, such as W or kWh")
    if unclear:
        note(f"left out {names}, with no sign of being power or a counter (--unit reads them)")
    left_out = set(map(id, unclear))
    return _with_default_units([source for source in sources if id(source) not in left_out], options, note)


def _settle_units(sources: list[Source], table: Table, options: FileOptions) -> None:
    given = parse_unit(options.unit) if options.unit else None
    needs_title = not given and not all(source.unit for source in sources)
    titled = unit_in_title([cell for row in table.title for cell in row]) if needs_title else None
    for source in sources:
        unit = source.unit = given or source.unit or titled
        if unit and options.kind and unit.is_power != (options.kind == "power"):
            raise InputError(f"the unit {unit.name} does not go with --kind {options.kind}: pass a --unit that does")


def _with_default_units(sources: list[Source], options: FileOptions, note: Note) -> list[Source]:
    said = Counter[str]()
    for source in sources:
        reason = "" if source.unit else "no unit is given, so "
        source.unit = source.unit or (WATT if source.kind == "power" else KWH)
        said[f"{reason}values are {_MEANINGS[source.kind].format(source.unit.name)}"] += 1
    for text, count in said.items():
        share = f" in {count} of {len(sources)} series" if len(said) > 1 else ""
        note(f"{text}{share}" + ("" if options.unit and options.kind else " (--unit and --kind override this)"))
    return sources


def _stands_still(values: NDArray[np.float64]) -> bool:
    return len(values) >= 24 and bool(np.fmin.reduce(values) == np.fmax.reduce(values) > 0)


def _counter_evidence(values: NDArray[np.float64], name: str) -> _Counts:
    """A counter rises far more often than it falls, and mostly stands far above what it gains in a row."""
    changes = np.diff(values)
    rises, falls = changes[changes > 0], int((changes < 0).sum())
    is_named = words.COUNTER.search(name)
    if not len(rises) or falls > len(rises) / (3 if is_named else 8):
        return _Counts.NO if falls else _Counts.POSSIBLY
    rise, half = np.median(rises), len(values) // 2
    height = np.median(values) / rise
    grows = falls == 0 or np.median(values[half:]) - np.median(values[:half]) > len(rises) * rise / 4
    is_high = grows and height >= 20
    if is_high and (is_named or len(rises) >= 24 or (len(rises) >= 2 and height >= 100)):
        return _Counts.SURELY
    if is_named and (len(rises) >= 8 or (falls == 0 and not re.search("total|daily", name))):
        return _Counts.SURELY
    is_steady = len(rises) >= 24 and falls <= len(rises) / 50
    return _Counts.PROBABLY if is_steady or (is_high and len(rises) >= 2) else _Counts.POSSIBLY
