"""A table with named columns: finding it among title rows, or taking it from a DataFrame or Parquet."""

import io
import itertools
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from ..domain.errors import InputError
from . import limits, words
from .blocks import find_blocks, merge_blocks, with_dates_from_titles
from .cells import Cells, Column
from .headers import Header, find_header, has_numbers
from .options import Note
from .stamps import is_date, is_number_stamp

_HEAD_ROWS = 300
_SAMPLE = 24
NO_TIMES = "found no column of times: a table needs one, such as 2026-03-02 10:00, with a row for each reading"


@dataclass(frozen=True)
class Table:
    names: list[str]
    columns: list[Column]
    lines: NDArray[np.int64]
    title: list[list[str]] = field(default_factory=list)  # the rows above the header
    separator: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: NDArray[np.int64]) -> Self:
        indices = pa.array(rows)
        return replace(self, columns=[column.take(indices) for column in self.columns], lines=self.lines[rows])

    def is_text(self, index: int) -> bool:
        return bool(pa.types.is_string(self.columns[index].type))

    def cell(self, index: int, row: int) -> str:
        value = self.columns[index][int(row)].as_py()
        return "" if value is None else str(value)

    @cached_property
    def folded(self) -> list[str]:
        return [words.fold(name) for name in self.names]

    @cached_property
    def samples(self) -> list[list[str]]:
        """Of each column, a few filled cells from top to bottom."""
        samples, spread = [], {}
        for column in self.columns:
            filled = column.drop_null() if column.null_count else column
            count = len(filled)
            if count not in spread:
                spread[count] = pa.array(np.linspace(0, count - 1, min(count, _SAMPLE)).astype(np.int64))
            samples.append([str(value)[:200] for value in filled.take(spread[count]).to_pylist()])
        return samples

    def distinct(self, index: int) -> tuple[NDArray[np.int64], list[str]]:
        """A column as a code for each row, and the text of each code, in order of appearance."""
        encoded = pc.fill_null(self.columns[index].cast(pa.string()), "").dictionary_encode()
        return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary.to_pylist()


def holds_times(cells: Cells) -> bool:
    return _time_column(cells) is not None or _row_of_times(cells) is not None


def _row_of_times(cells: Cells) -> int | None:
    """The header of a table that has a column for each day or each time, and no dates below it."""
    for index in range(min(len(cells) - 1, 20)):
        row = cells.row(index)
        dates = set(filter(is_date, row[:50]))
        if len(dates) > 2 and len(dates) * 2 > len(row[:50]):
            below = (cell for later in range(index + 1, min(len(cells), index + 30)) for cell in cells.row(later)[:50])
            return None if any(map(is_date, below)) else index
    return None


def find_table(cells: Cells, note: Note) -> Table:
    if not len(cells):
        raise InputError("the file is empty")
    if (across := _row_of_times(cells)) is not None:
        if melted := _melted(cells, across):
            return melted
        note("the times run across the table, so 'line' below means a column")
        cells = cells.transposed(across)
    cells = with_dates_from_titles(cells, note)
    found = _time_column(cells)
    if found is None:
        raise InputError("the file has no rows of readings" if len(cells) == 1 else NO_TIMES)
    first = _first_data_row(cells, *found)
    body = slice(first, None)
    usual_width = int(np.median(cells.widths[body]))
    if header := find_header(cells, range(first), found[0], usual_width):
        blocks = find_blocks(cells, header, first, found[0])
    else:
        note("the table has no header: columns are named by their number")
        header = Header(first, [f"column-{index + 1}" for index in range(cells.widths[body].max())], [])
        blocks = []
    title = [cells.row(index) for index in range(header.row)]
    if blocks:
        for block in [] if blocks[-1].left else blocks:
            _checked_width(cells, block.rows, len(block.names), header.row)
        return Table(*merge_blocks(cells, blocks, note), title, cells.separator)
    names = header.full_names
    names += [""] * (
        max(usual_width, _checked_width(cells, range(first, len(cells)), len(names), header.row)) - len(names)
    )
    limits.check_shape(len(cells) - first, len(names))  # short rows are filled up to the header
    columns = [cells.column(index, body) for index in range(len(names))]
    return Table(names, columns, cells.lines[body], title, cells.separator)


def _melted(cells: Cells, header: int) -> Table | None:
    """Where each row says what its series is, and not only whose, a long table with a row for each value."""
    names = cells.row(header)
    labels = next(index for index, name in enumerate(names) if is_date(name))
    folded = map(words.fold, names[:labels])
    if labels < 2 or not any(words.REGISTER.search(name) or words.CODE.fullmatch(name) for name in folded):
        return None
    limits.check_shape(len(cells), len(names))
    rows, at = (grid.ravel() for grid in np.mgrid[header + 1 : len(cells), labels : len(names)])
    filled = np.flatnonzero(cells.column(at, rows).is_valid())
    rows, at = rows[filled], at[filled]
    limits.check_shape(len(rows), labels + 2)
    limits.check_bytes(
        len(rows) * max(len("".join(cells.row(row)[:labels])) for row in range(header, len(cells))),
        "the unfolded table",
    )
    columns = [cells.column(index, rows) for index in range(labels)]
    columns += [pa.array(names).take(at), cells.column(at, rows)]
    title = [cells.row(index) for index in range(header)]
    return Table([*names[:labels], "time", "value"], columns, cells.lines[rows], title, cells.separator)


def _time_column(cells: Cells) -> tuple[int, list[bool]] | None:
    """The column with the most times near the top, and which rows have one."""
    width = int(cells.widths[:_HEAD_ROWS].max(initial=0))
    edges = sorted({*range(min(width, 30)), *range(max(0, width - 10), width)})
    heads = {index: [cell or "" for cell in cells.column(index, slice(_HEAD_ROWS)).to_pylist()] for index in edges}
    best: tuple[float, int, list[bool]] | None = None
    for weight, looks_right in ((2.5, is_date), (1, is_number_stamp), (0.9, re.compile(r"(19|20)\d\d$").match)):
        for index, head in heads.items():
            hits = [bool(looks_right(cell)) for cell in head]
            if weight * sum(hits) > (best[0] if best else 0):
                best = (weight * sum(hits), index, hits)
    return best[1:] if best else None


def _first_data_row(cells: Cells, column: int, hits: list[bool]) -> int:
    """Title rows hold dates too, so go up from the first long run of times until a row reads like a header."""
    runs = [list(run) for hit, run in itertools.groupby(range(len(hits)), hits.__getitem__) if hit]
    likely = [run for run in runs if len(run) > 8]
    likely = likely or [run for run in runs if len(run) > 1 and has_numbers(cells.row(run[0]))]
    first = (likely[0] if likely else max(reversed(runs), key=len))[0]
    for index in range(first - 1, -1, -1):
        row = cells.row(index)
        cell = words.fold("".join(row[column : column + 1]))
        if hits[index] or (words.TOTAL_ROW.match(cell) and index and len(row) > 1):
            first = index
        elif len(row) > 1:
            is_numbered = has_numbers(row)
            is_repeat = any(cells.row(earlier) == row for earlier in range(index))
            if not is_repeat and (words.TIME.search(cell) or not is_numbered or not any(hits[:index])):
                if not (is_numbered and re.match(r"\d", cell)):
                    break
                first = index  # a mistyped time, which is reported later
    return first


def _checked_width(cells: Cells, rows: range, named: int, header: int) -> int:
    """Cells beyond the header's names are remarks, unless a value that holds the separator has been split."""
    wider = rows.start + np.flatnonzero(cells.widths[rows.start : rows.stop] > named)
    width = named
    for index in wider[:100].tolist():
        row = cells.row(index)
        if any(map(is_date, row)) or is_number_stamp(row[0]):
            are_words = not any(re.match(r"[-+]?\d", cell) for cell in row[named:])
            has_room = cells.spans[index] <= cells.spans[header]
            if not (are_words or (has_room and not (cells.separator == "," and row[named].isdigit()))):
                raise InputError(
                    f"line {cells.lines[index]} has {len(row)} cells, but the header names {named}: "
                    "name every column, and put quotes round a value that holds the separator"
                )
            width = max(width, len(row))
    return width


def from_frame(frame: pd.DataFrame) -> Table:
    limits.check_shape(*frame.shape)
    names, columns = [], []
    if not isinstance(frame.index, pd.RangeIndex):
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name is not None or not pd.api.types.is_integer_dtype(values) or is_number_stamp(str(values.min())):
                names.append(str(name or "time"))
                columns.append(_from_series(values.to_series()))
    for label, series in frame.items():
        names.append("/".join(map(str, label)) if isinstance(label, tuple) else str(label).strip())
        columns.append(_from_series(series))
    return Table(names, columns, np.arange(1, len(frame) + 1))


def _from_series(series: "pd.Series[Any]") -> Column:
    if pd.api.types.is_float_dtype(series):
        return pa.array(series.to_numpy(np.float64, na_value=np.nan), from_pandas=True)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = pd.Series(pd.PeriodIndex(series).to_timestamp())
    try:
        column = pa.array(series, from_pandas=True)
        if pa.types.is_timestamp(column.type) and column.type.tz:
            column = pc.binary_join_element_wise(column.cast(pa.timestamp(column.type.unit)).cast(pa.string()), "Z", "")
        elif pa.types.is_floating(column.type):
            return column.cast(pa.float64())
        column = column.cast(pa.string())
    except (pa.ArrowException, OverflowError):
        column = pa.array(series.astype(str), from_pandas=True).cast(pa.string())
    column = pc.utf8_trim_whitespace(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
    return pc.if_else(pc.equal(column, ""), None, column)


def _text_bytes(column: Column) -> int:
    """The size of a column once each code is replaced by its text."""
    if isinstance(column, pa.DictionaryArray):
        return int(pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0)
    if isinstance(column, pa.StructArray):
        return sum(map(_text_bytes, column.flatten()))
    return _text_bytes(column.values) if pa.types.is_nested(column.type) else int(column.nbytes)


def from_parquet(data: bytes) -> Table:
    try:
        file = pq.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.check_shape(about.num_rows, about.num_columns)
        unpacked = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        limits.check_bytes(unpacked, "the unpacked file")
        # A text that repeats is stored once, so it is measured in that form before it is written out.
        leaves = [file.schema.column(index) for index in range(about.num_columns)]
        groups = [about.row_group(index) for index in range(about.num_row_groups)]
        nested = [index for index, leaf in enumerate(leaves) if leaf.max_repetition_level]
        listed_values = sum(group.column(index).num_values for group in groups for index in nested)
        limits.check_count(listed_values, limits.MAX_VALUES, "values in lists")
        text_bytes = sum(leaf.length * about.num_rows for leaf in leaves if leaf.length > 0)
        limits.check_bytes(text_bytes, "the unpacked file")
        if texts := [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]:
            coded = pq.ParquetFile(io.BytesIO(data), read_dictionary=texts)
            for group in range(about.num_row_groups):
                columns = coded.read_row_group(group, texts).columns
                text_bytes += sum(_text_bytes(chunk) for column in columns for chunk in column.chunks)
                limits.check_bytes(text_bytes, "the unpacked file")
        return from_frame(file.read().to_pandas())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"the Parquet file is damaged or cut short: {error}") from None
