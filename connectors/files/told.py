"""Tables of events and of inputs. Each item comes with when it became known, or NaN if the table does not say."""

import math
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..devices.payloads.rejected import Rejected
from ..devices.payloads.times import EARLIEST_S, LATEST_S
from ..devices.payloads.values import parse_state
from ..domain.errors import InputError, listed
from ..domain.grid import DAY_S
from ..domain.ids import make_id
from ..domain.told import (
    LARGEST_INPUT,
    MOST_INPUT_NAMES,
    Event,
    Input,
    Told,
    check_event_id,
    check_input_name,
    checked_event,
)
from . import limits
from .cells import Cells
from .local_time import to_utc
from .numbers import NumberReader
from .options import FileOptions, Note
from .stamps import is_number_stamp, parse_numbers, parse_text
from .table import Table
from .timeline import find_timeline

Values = NDArray[np.float64]

_NEEDED = ("meter", "kind", "start", "end")


def headed_table(cells: Cells, _: Note) -> Table:
    """The first row is the header. Searching for it would take a row with a mistyped time for a title."""
    if not len(cells):
        raise InputError("the file is empty")
    names, body = cells.row(0), slice(1, None)
    if (wider := cells.widths > len(names)).any():
        row = int(wider.argmax())
        raise InputError(f"line {cells.lines[row]} has {cells.widths[row]} cells, but the header names {len(names)}")
    limits.check_shape(len(cells), len(names))
    columns = [cells.column(index, body) for index in range(len(names))]
    return Table(names, columns, cells.lines[body], separator=cells.separator)


def events_of(table: Table, zone: str | None, note: Note) -> list[Told]:
    at = {name.lower(): index for index, name in enumerate(table.names)}
    if missing := [name for name in _NEEDED if name not in at]:
        raise InputError(f"events need the columns {', '.join(_NEEDED)}: it lacks {listed(missing)}")
    if ignored := [name for name in table.names if name and name.lower() not in (*_NEEDED, "id", "declared")]:
        note(f"ignored the columns {listed(ignored)}")
    limits.check_count(len(table), limits.MAX_TIMELESS_ROWS, "events")
    if not len(table):
        return []
    timed = [at[name] for name in ("start", "end", "declared") if name in at]
    starts_s, ends_s, *declared = _instants(table, timed, zone, note, end=at["end"]).tolist()
    told: dict[tuple[str, str, float | None], Told] = {}
    for row, known_s in enumerate(declared[0] if declared else [math.nan] * len(table)):
        meter, kind, id_ = (table.cell(at[name], row) if name in at else "" for name in ("meter", "kind", "id"))
        try:
            event = _event(meter, id_, kind.lower(), starts_s[row], ends_s[row], known_s)
            key = event.meter, event.id, None if math.isnan(known_s) else known_s
            if told.setdefault(key, Told(known_s, event)).item != event:
                raise InputError(f"an earlier line has another event {event.id!r} of this meter: give each its own id")
        except InputError as error:
            raise InputError(f"line {table.lines[row]}: {error}") from None
    return list(told.values())


def _event(meter: str, id_: str, kind: str, start_s: float, end_s: float, known_s: float) -> Event:
    if not meter:
        raise InputError("it names no meter")
    if kind == "cancel":
        if math.isnan(known_s):
            raise InputError("a cancellation needs the time at which it was `declared`")
        return Event(make_id(meter), check_event_id(id_), "cancel")
    if math.isnan(start_s + end_s):
        raise InputError("an event needs a start and an end")
    return checked_event(make_id(meter), id_, kind, start_s, end_s)


def inputs_of(table: Table, zone: str | None, note: Note) -> list[Told]:
    """An empty cell says nothing, so that series of different steps can share a table."""
    if not len(table):
        return []
    known_s = np.full(len(table), np.nan)
    if "available" in (names := [name.lower() for name in table.names]):
        index = names.index("available")
        (known_s,) = _instants(table, [index], zone, note)
        if np.isnan(known_s).any():
            raise InputError(f"line {table.lines[np.isnan(known_s).argmax()]} does not say when it was `available`")
        kept = [other for other in range(len(names)) if other != index]
        table = replace(table, names=[table.names[i] for i in kept], columns=[table.columns[i] for i in kept])
    timeline = find_timeline(table, zone, FileOptions(), note)
    if len(lost := np.setdiff1d(table.lines, timeline.table.lines)):
        raise InputError(f"line {lost[0]} has no time that can be read")
    known_s, table = known_s[np.searchsorted(table.lines, timeline.table.lines)], timeline.table
    versions = pd.factorize(known_s, use_na_sentinel=False)[0].astype(np.int64)
    time_s = timeline.utc_s(versions, note)
    _check_range(table, time_s)
    columns = _input_columns(table, timeline.columns)
    limits.check_count(sum(len(table) - table.columns[i].null_count for i in columns), limits.MAX_VALUES, "values")
    numbers = NumberReader(table, list(columns), None, lambda text: None if "not" in text.split() else note(text))
    told: list[Told] = []
    for index, (owner, name) in columns.items():
        rows = np.flatnonzero(table.columns[index].is_valid().to_numpy(zero_copy_only=False) & ~np.isnan(time_s))
        points = pd.DataFrame({"known": known_s, "time": time_s, "value": _values(table, index, numbers)})
        points = points.iloc[rows].drop_duplicates()
        if (disputed := points.duplicated(["known", "time"])).any():
            line = table.lines[disputed.index[int(disputed.argmax())]]
            raise InputError(
                f"line {line} repeats a time with another value of {table.names[index]!r}: "
                "say in a column `available` when each became known, or pass --timezone if the clocks went back"
            )
        told += [Told(known, Input(name, owner, at_s, value)) for known, at_s, value in points.to_numpy().tolist()]
    return told


def _input_columns(table: Table, timed: set[int]) -> dict[int, tuple[str, str]]:
    """The owner and the name of each."""
    columns = {}
    for index, header in enumerate(table.names):
        if index not in timed and (header or table.samples[index]):
            owner, _, name = header.rpartition(":")
            columns[index] = make_id(owner) if owner.strip() else "", check_input_name(name.strip())
    if not columns:
        raise InputError("it has no column of values beside its times")
    if len(set(columns.values())) < len(columns):
        raise InputError("two columns name the same input")
    if len(names := {name for _, name in columns.values()}) > MOST_INPUT_NAMES:
        raise InputError(f"it names {len(names)} inputs, and the limit is {MOST_INPUT_NAMES}")
    return columns


def _values(table: Table, index: int, numbers: NumberReader) -> Values:
    values = numbers.read(index).copy()
    if table.is_text(index) and np.isnan(values).any():
        codes, texts = table.distinct(index)
        states = np.full(len(texts), np.nan)
        for code in np.unique(codes[np.isnan(values)]).tolist():
            try:
                state = parse_state(texts[code])
            except Rejected as rejected:
                line = table.lines[(codes == code).argmax()]
                raise InputError(f"line {line}, column {table.names[index]!r}: {rejected.detail}") from None
            states[code] = state if state in (0, 1) else np.nan  # any other number was a mark for no value
        values = np.where(np.isnan(values), states[codes], values)
    if (huge := np.abs(values) > LARGEST_INPUT).any():
        raise InputError(f"line {table.lines[huge.argmax()]}: {table.names[index]!r} is beyond {LARGEST_INPUT:g}")
    return values


def _instants(table: Table, columns: list[int], zone: str | None, note: Note, end: int | None = None) -> Values:
    """(column, row), with NaN for an empty cell. They are read together, as one may show the others' date order.

    In the column `end`, a date alone includes that day.
    """
    cells = pa.concat_arrays([table.columns[index].cast(pa.string()) for index in columns])
    distinct = pc.fill_null(cells, "").dictionary_encode()
    texts, codes = distinct.dictionary.to_pylist(), distinct.indices.to_numpy()
    limits.check_count(len(texts), limits.MAX_TIMES, "different times")
    if any(texts) and all(is_number_stamp(text) for text in texts if text):
        stamps = parse_numbers(np.array([float(text.replace(",", ".") or "nan") for text in texts])[codes])[0]
    else:
        try:
            stamps = parse_text(cells, None, lambda text: note(text.partition(" (--")[0]), zone=zone)
        except InputError as error:
            raise InputError(f"{str(error).partition(': pass')[0]}: write it as in 2026-03-02") from None
    is_end = np.repeat(np.equal(columns, -1 if end is None else end), len(table))
    wall_s = stamps.wall_s + DAY_S * (is_end & np.isnan(stamps.clock_s))
    if (unread := np.isnan(wall_s) & cells.is_valid().to_numpy(zero_copy_only=False)).any():
        place, row = divmod(int(unread.argmax()), len(table))
        cell = table.cell(columns[place], row)[:40]
        raise InputError(f"line {table.lines[row]}: {cell!r} is not a time such as 2026-03-02 10:00")
    time_s = wall_s - stamps.offset_s
    if (local := np.isnan(time_s) & ~np.isnan(wall_s)).any():
        advice = "" if zone else ": pass --timezone if they are local"
        note(f"times without a UTC offset are read as {zone or 'UTC'}{advice}")
        time_s[local] = to_utc(wall_s[local], np.arange(local.sum()), ZoneInfo(zone or "UTC"))
    by_column: Values = time_s.reshape(len(columns), len(table))
    for column_s in by_column:
        _check_range(table, column_s)
    return by_column


def _check_range(table: Table, time_s: Values) -> None:
    """That of a payload's times, so that a backtest takes nothing which the agent would refuse."""
    if (far := (time_s < EARLIEST_S) | (time_s >= LATEST_S)).any():
        raise InputError(f"line {table.lines[far.argmax()]} has a time that is not between 1990 and 2100")
