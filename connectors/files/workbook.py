"""Excel and OpenDocument workbooks."""

import io
from collections.abc import Iterator
from datetime import datetime, timedelta

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook

from ..domain.errors import InputError
from . import limits
from .cells import Cells
from .options import Note
from .sheet_extent import within_limits
from .table import holds_times
from .unpacking import DAMAGE


def read_sheet(data: bytes, sheet: str | None, note: Note) -> Cells:
    """The named sheet, or else the only one with a column of times."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(within_limits(data, note)))
        names = [name for name in book.sheet_names if sheet is None or name.casefold() == sheet.casefold()]
        if not names:
            raise InputError(f"there is no sheet {sheet!r}: --sheet takes one of {book.sheet_names}")
        sheets = {name: _cells(book, name) for name in names}
    except (CalamineError, *DAMAGE) as error:
        raise InputError(f"the workbook is damaged or protected by a password: {error}") from None
    timed = [name for name in names if holds_times(sheets[name])] or names[:1]
    # A cover sheet has a date or two as well.
    timed = [name for name in timed if len(sheets[name]) > 20] or timed
    if len(timed) > 1:
        raise InputError(f"the sheets {timed} all hold readings: choose one with --sheet")
    if len(book.sheet_names) > 1:
        note(f"read the sheet {timed[0]!r} (--sheet chooses another)")
    return sheets[timed[0]]


def _cells(book: CalamineWorkbook, name: str) -> Cells:
    return Cells.from_rows(_filled_rows(book.get_sheet_by_name(name)))


def _filled_rows(sheet: CalamineSheet) -> Iterator[tuple[int, list[str]]]:
    if sheet.start is None:
        return
    margin, filled = [""] * sheet.start[1], 0  # the rows begin at the top, but the columns at the first that is filled
    for line, row in enumerate(sheet.iter_rows(), 1):
        if count := len(row) - row.count(""):
            filled += count
            if line % 1000 == 0:  # only now can those of an xls be counted
                limits.check_count(filled, limits.MAX_SHEET_CELLS, "or more filled cells", "save the sheet as CSV")
            yield line, margin + ["" if value == "" else _text(value) for value in row]


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.2340 cannot be taken for 1,234
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)
