"""Tables whose times are spread out or packed together, rewritten with ordinary columns of dates and clock times."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..domain.grid import DAY_S
from . import limits, words
from .cells import Column
from .options import Note
from .stamps import is_clock, is_date, is_number_stamp, parse_text
from .table import Table
from .units import split_unit

_RANGE = r"^(?P<start>.*?\d:\d\d[^-–]*?)\s*(?:[-–]|to|bis)\s*(?P<end>(?:\d.*[ T])?\d{1,2}:\d\d.*)$"
_SPACED_RANGE = r"^(?P<start>.*\d:\d\d.*?) (?:[-–]|to|bis) (?P<end>.*\d:\d\d.*)$"
_HOUR_RANGE = r"^(\d\d?) ?h? ?[-–] ?(\d\d?) ?h?$"
_NUMBERED = re.compile(r"(?:h|he|hh|hr|hour|p|q|period|interval|stunde|hora|ora|uur|kwh|value|v)? ?(\d{1,3})")
_DAY_LENGTHS = {24, 25, 48, 50, 96, 100, 144, 288}


def mostly(test: Callable[[str], object], sample: list[str]) -> bool:
    """Whether half of the cells pass. Looking at three first keeps thousands of columns quick."""
    if not sample or not any(test(sample[index]) for index in (0, len(sample) // 2, -1)):
        return False
    return sum(bool(test(cell)) for cell in sample) * 2 >= len(sample)


def regularize(table: Table, note: Note) -> Table:
    table = _punctuate_clocks(_join_clock_parts(_join_date_parts(table)))
    return _split_ranges(_unfold_days(table, note))


def _substitute(table: Table, gone: list[int], added: dict[str, Column]) -> Table:
    kept = sorted(set(range(len(table.names))) - set(gone))
    return replace(
        table,
        names=[*added, *(table.names[index] for index in kept)],
        columns=[*added.values(), *(table.columns[index] for index in kept)],
    )


def _column_named(table: Table, pattern: re.Pattern[str]) -> int | None:
    return next((index for index, name in enumerate(table.folded[:20]) if pattern.fullmatch(name)), None)


def _join_date_parts(table: Table) -> Table:
    """Columns of year, month and day."""
    found = [index for pattern in words.DATE_PARTS if (index := _column_named(table, pattern)) is not None]
    if len(found) < 3 or any(mostly(is_date, sample) for sample in table.samples):
        return table
    parts = [table.columns[index].cast(pa.string()) for index in found]
    return _substitute(table, found, {"date": pc.binary_join_element_wise(*parts, "-")})


def _join_clock_parts(table: Table) -> Table:
    """Columns of hour and minute."""
    found = [index for pattern in (words.PERIOD, words.MINUTE) if (index := _column_named(table, pattern)) is not None]
    if len(found) < 2 or not _has_only_days(table, set()):
        return table
    hour, minute = (table.columns[index].cast(pa.string()) for index in found)
    return _substitute(table, found, {"time": pc.binary_join_element_wise(hour, pc.utf8_lpad(minute, 2, "0"), ":")})


def _punctuate_clocks(table: Table) -> Table:
    """Times of day without a colon: `09-10`, `0915`, or `915` once a spreadsheet has had it."""
    rewritten = {}
    for index, name in enumerate(table.folded[:20]):
        if not (words.TIME.search(name) or words.PERIOD.search(name)):
            continue
        column = table.columns[index].cast(pa.string())
        if mostly(re.compile(_HOUR_RANGE).match, table.samples[index]):
            rewritten[index] = pc.replace_substring_regex(column, _HOUR_RANGE, r"\1:00 - \2:00")
        elif _are_bare_clocks(table.samples[index]):
            rewritten[index] = pc.replace_substring_regex(pc.utf8_lpad(column, 4, "0"), r"^(\d\d)(\d\d)$", r"\1:\2")
    if not rewritten or not _has_only_days(table, set()):
        return table
    return replace(table, columns=[rewritten.get(index, column) for index, column in enumerate(table.columns)])


def _are_bare_clocks(cells: list[str]) -> bool:
    fit = all(re.fullmatch(r"(?:[01]?\d|2[0-4])?[0-5]?[05]", cell) for cell in cells)
    return fit and len(set(cells)) > 2 and max(map(len, cells)) == 4


def _split_ranges(table: Table) -> Table:
    """A column such as `10:00 - 10:15`, with or without dates."""
    for index, sample in enumerate(table.samples):
        pattern = next((p for p in (_SPACED_RANGE, _RANGE) if mostly(re.compile(p).match, sample)), None)
        if not pattern:
            continue
        parts = pc.extract_regex(table.columns[index], pattern)
        start, end = pc.struct_field(parts, "start"), pc.struct_field(parts, "end")
        first_start, first_end = start.drop_null()[0].as_py(), end.drop_null()[0].as_py()
        if is_date(first_start) and not is_date(first_end):
            if pattern == _RANGE and len(end.drop_null().unique()) <= 2:
                continue  # a UTC offset west of Greenwich
            day = pc.replace_substring_regex(start, r"\d{1,2}:\d\d.*$", "")
            end = pc.binary_join_element_wise(day, end, "")
        zone = "".join(re.findall(r"\(.*\)", table.names[index]))
        start = pc.coalesce(start, table.columns[index])
        return _substitute(table, [index], {f"start {zone}".strip(): start, "end": end})
    return table


def _unfold_days(table: Table, note: Note) -> Table:
    """A row for each day and a column for each time of day, as a row for each interval."""
    if len(table.names) < 13:
        return table
    bare = [split_unit(name) for name in table.names]
    starts = [re.split(r"\s*(?:[-–]|to|bis)\s*", name)[0] for name, _ in bare]
    are_ranges = [start != name for start, (name, _) in zip(starts, bare, strict=True)]
    digits = [start for start in starts if start.isdigit()]
    if len(digits) in _DAY_LENGTHS and _are_bare_clocks(digits) and _has_only_days(table, set()):
        starts = [f"{int(start) // 100}:{int(start) % 100:02}" if start.isdigit() else start for start in starts]
    across = [index for index, start in enumerate(starts) if is_clock(start)]
    if len(across) >= 12:
        clock_s = parse_text(pa.array([starts[index] for index in across]), None, note).clock_s
        are_ends = not are_ranges[across[0]] and clock_s[0] > 0 and clock_s[-1] in (0, DAY_S, DAY_S - 60)
        labels = [starts[index] for index in across]
        labels[-1] = "24:00" if are_ends else labels[-1]
        label_name = "end time" if are_ends else "start time"
    else:
        numbered = {index: _NUMBERED.fullmatch(words.fold(name)) for index, (name, _) in enumerate(bare)}
        numbers = {index: int(match[1]) for index, match in numbered.items() if match}
        across, labels, label_name = list(numbers), [str(number) for number in numbers.values()], "period"
        in_order = len(numbers) in _DAY_LENGTHS and (np.diff(list(numbers.values())) == 1).all()
        if not in_order or not _has_only_days(table, set(across)):
            return table
    limits.check_shape(len(table) * len(across), len(table.names) - len(across) + 2)
    note(f"each row is a day, with {len(across)} columns for its intervals")
    pieces = [table.columns[index] for index in across]
    if len({piece.type for piece in pieces}) > 1:
        pieces = [piece.cast(pa.string()) for piece in pieces]
    rows, positions = np.divmod(np.arange(len(table) * len(across)), len(across))
    values = pa.concat_arrays(pieces).take(positions * len(table) + rows)
    unit = bare[across[0]][1]
    totals = [index for index, name in enumerate(table.folded) if words.TOTAL_ROW.search(name)]
    unit = unit or next(filter(None, (bare[index][1] for index in totals)), None)
    rest = _substitute(table, across + totals, {})
    limits.check_bytes(sum(column.nbytes for column in rest.columns) * len(across) // 2, "the unfolded table")
    added = {label_name: pa.array(labels).take(positions), f"meter ({unit.name})" if unit else "value": values}
    unfolded = _substitute(rest.take(rows), [], added)
    # The spare columns for the one long day of a year are empty on every other.
    return unfolded.take(np.flatnonzero(values.is_valid())) if len(across) % 24 else unfolded


def _has_only_days(table: Table, across: set[int]) -> bool:
    """Meters may be numbered 1 to 24 as well, but then the rows have times of day."""
    samples = [sample for index, sample in enumerate(table.samples) if index not in across]
    if any(mostly(is_clock, sample) for sample in samples):
        return False
    days = [sample for test in (is_date, is_number_stamp) for sample in samples if mostly(test, sample)]
    has_time = re.compile(r"[ T](?!00:00(?::00)?(?:\.0+)?$)\d{1,2}[:.h]\d\d|^\d{9}|^\d{5}[.,]\d*[1-9]")
    return bool(days) and not any(has_time.search(cell) for cell in days[0])
