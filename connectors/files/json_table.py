"""JSON as a table. Its readings may lie at any depth, in one list or in several."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import pandas as pd

from ..domain.errors import InputError
from . import limits, words
from .headers import names_times
from .stamps import is_clock, is_date, is_number_stamp
from .table import Table, from_frame

Record = dict[str, Any]

_DEEPEST = 16
_MOST_ITEMS = 12  # of a list within a reading, such as its phases
_NESTED = (dict, list)
_SERIES = "register"  # the column for the keys under which several lists of readings lie


def json_table(text: str) -> Table:
    limits.check_json(text)
    try:
        is_lines = re.match(r"\s*\{.*\}\s*\n\s*\{", text)
        node = [json.loads(line) for line in text.split("\n") if line.strip()] if is_lines else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the JSON is damaged or cut short: {error}") from None
    title = []
    for _ in range(_DEEPEST):  # what an answer says once, around all of its readings, is a title
        if not isinstance(node, dict) or _is_keyed_by_time(node):
            break
        fields, tables = _fields(node, 0)
        if len(tables) != 1 or _is_dated(fields, tables):
            break
        title += [[f"{key}: {value}"] for key, value in fields.items() if isinstance(value, str)]
        (node,) = tables.values()
    records, cells = [], 0
    for record in _records(node, {}, 0):
        records.append(record)
        if (cells := cells + len(record)) > limits.MAX_VALUES:
            limits.check_count(cells, limits.MAX_CELLS, "or more cells")
    # Each row gets a cell for every key that any row has.
    limits.check_shape(len(records), len({key for record in records for key in record}))
    if not any(map(_has_time, records[:300])):
        raise InputError(
            "found no times in the JSON, nor in what is nested in it: it needs a list of objects, each with a time "
            "such as 2026-03-02 10:00 and a value"
        )
    try:
        return replace(from_frame(pd.DataFrame.from_records(records)), title=title)
    except (OverflowError, UnicodeError) as error:
        raise InputError(f"the JSON holds a value that cannot be read: {error}") from None


def _records(node: object, around: Record, depth: int) -> Iterator[Record]:
    """A flat record for each reading, with the names, units and dates of the objects around it."""
    if depth > _DEEPEST:
        raise InputError(f"the JSON is nested more than {_DEEPEST} deep: save its readings as a list of objects")
    if isinstance(node, list):
        if node and not any(isinstance(item, _NESTED) for item in node):  # a pair such as [time, value]
            yield around | {
                f"value {index}" if index > 1 else ("time", "value")[index]: v for index, v in enumerate(node)
            }
        for item in node:
            if isinstance(item, _NESTED):
                yield from _records(item, around, depth + 1)
    elif isinstance(node, dict) and _is_keyed_by_time(node):
        for key, item in node.items():
            timed = around | {"clock time" if is_clock(key) else "time": key}
            is_row = isinstance(item, dict) or (isinstance(item, list) and _holds_times(item, 0))
            yield from _records(item if is_row else {"value": item}, timed, depth + 1)
    elif isinstance(node, dict):
        fields, tables = _fields(node, depth)
        if not tables:
            yield around | fields if around else fields
        kept = {key: value for key, value in fields.items() if _describes(key, value)} if tables else {}
        for key, table in tables.items():
            series = {_SERIES: f"{around.get(_SERIES, '')} {key}".strip()} if len(tables) > 1 else {}
            yield from _records(table, around | kept | series, depth + 1)


def _fields(node: Record, depth: int) -> tuple[Record, dict[str, Any]]:
    """An object's values under dotted names, and apart from them its lists of readings."""
    if not any(isinstance(value, _NESTED) for value in node.values()):
        return node, {}
    if depth > _DEEPEST:
        return {}, {}
    fields: Record = {}
    tables: dict[str, Any] = {}
    node = _with_counted_times(node)
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    plain = {key: value for key, value in lists.items() if not any(isinstance(item, _NESTED) for item in value)}
    times = next((value for key, value in plain.items() if _is_time(key, value[0])), [])
    columns = {key: value for key, value in plain.items() if len(value) == len(times)}
    header = next((value for value in plain.values() if all(isinstance(item, str) for item in value)), [])
    if len(columns) > 1:
        tables[""] = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for key, value in node.items():
        if not isinstance(value, _NESTED):
            fields[key] = value
        elif key in columns or value is header:
            continue
        elif isinstance(value, list) and _holds_times(value, 0):
            is_headed = all(isinstance(row, list) and len(row) == len(header) for row in value)
            tables[key] = [dict(zip(header, row, strict=True)) for row in value] if is_headed else value
        elif isinstance(value, dict) and _is_keyed_by_time(value):
            tables[key] = value
        elif isinstance(value, list) and len(value) > _MOST_ITEMS and key not in plain:
            continue  # it has no times, and its items are no columns
        else:
            items = value if isinstance(value, dict) else {str(index): item for index, item in enumerate(value, 1)}
            own, deeper = _fields(items, depth + 1)
            is_wrapper = (
                words.WRAPPER.fullmatch(key.lower()) and node.keys().isdisjoint(own) and fields.keys().isdisjoint(own)
            )
            is_day = key in plain and len(value) > 22  # its intervals, by their numbers
            prefix = "" if is_wrapper or is_day else f"{key}."
            fields |= {prefix + name: item for name, item in own.items()}
            tables |= {f"{key} {name}".strip(): table for name, table in deeper.items()}
    return fields, tables


def _with_counted_times(node: Record) -> Record:
    """A list whose items follow one another from a start, at a step such as `PT15M`, with a time for each."""
    beside = {key: value for key, value in node.items() if isinstance(value, str)}
    beside |= {key: item for value in node.values() if isinstance(value, dict) for key, item in value.items()}
    texts = {words.fold(key): value for key, value in beside.items() if isinstance(value, str)}
    steps = [found for text in texts.values() if (found := re.fullmatch(r"PT(\d{1,3})([MH])", text))]
    starts = [text for name, text in texts.items() if words.START.search(name) and is_date(text)]
    if len(steps) != 1 or len(starts) != 1:
        return node
    step = timedelta(minutes=int(steps[0][1]) * (60 if steps[0][2] == "H" else 1))

    def timed(number: int, item: object) -> Record:
        point = dict(item) if isinstance(item, dict) else {"value": item}
        position = next((point.pop(key) for key in list(point) if words.POSITION.fullmatch(key)), number)
        return {"start": (datetime.fromisoformat(starts[0]) + (int(str(position)) - 1) * step).isoformat()} | point

    lists = {key: value for key, value in node.items() if isinstance(value, list) and not _holds_times(value, 0)}
    try:
        counted = {key: [timed(number, item) for number, item in enumerate(items, 1)] for key, items in lists.items()}
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"the times of the list that starts at {starts[0][:40]!r} cannot be worked out: give each its own"
        ) from None
    return (
        {key: text for key, text in node.items() if isinstance(text, str) and not is_date(text)} | counted
        if counted
        else node
    )


def _is_time(key: str, value: object) -> bool:
    text = str(value)[:60]
    return is_date(text) or is_clock(text) or (is_number_stamp(text) and (len(text) > 9 or names_times(key)))


def _has_time(record: Record) -> bool:
    return any(_is_time(key, value) or words.DATE_PARTS[0].fullmatch(key) for key, value in record.items())


def _holds_times(node: object, depth: int) -> bool:
    """Judged by the first item of each list that has any."""
    if depth > _DEEPEST:
        return False
    if isinstance(node, list):
        first = next((item for item in node if item), None)
        if isinstance(first, _NESTED):
            return _holds_times(first, depth + 1)
        return depth > 0 and _is_time("", first)
    if not isinstance(node, dict):
        return False
    scalars = {key: value for key, value in node.items() if not isinstance(value, _NESTED)}
    is_timed = _has_time(scalars) or any(map(words.PERIOD.fullmatch, scalars)) or _is_keyed_by_time(node)
    return is_timed or any(_holds_times(value, depth + 1) for value in node.values())


def _is_keyed_by_time(node: Record) -> bool:
    return bool(node) and all(_is_time("", key) for key in node)


def _is_dated(fields: Record, tables: dict[str, Any]) -> bool:
    """Whether the readings need the date that stands beside them."""
    first = next(_records(next(iter(tables.values())), {}, 0), {})
    return _has_time(fields) and not any(_is_time(key, v) and not is_clock(str(v)) for key, v in first.items())


def _describes(key: str, value: object) -> bool:
    """Numbers beside a list of readings are its totals and counts."""
    name = words.fold(key)
    is_id = words.METER.search(name) or words.IDENTIFIER.search(name) or words.FACTOR.fullmatch(name)
    return (isinstance(value, str) and not re.fullmatch(r"[-+\d.,]+", value)) or bool(is_id) or _is_time(key, value)
