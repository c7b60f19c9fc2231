"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from datetime import datetime, timedelta

from python_calamine import CalamineError, CalamineWorkbook

from ..domain.errors import InputError
from . import limits
from .cells import Cells
from .options import Note
from .table import holds_times
from .unpacking import ZIP


def read_sheet(data: bytes, sheet: str | None, note: Note) -> Cells:
    """The named sheet, or else the only one with a column of times."""
    try:
        if data.startswith(ZIP):
            _check_extent(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [name for name in book.sheet_names if sheet is None or name.casefold() == sheet.casefold()]
        if not names:
            raise InputError(f"there is no sheet {sheet!r}: --sheet takes one of {book.sheet_names}")
        sheets = {name: _cells(book, name) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"the workbook is damaged or protected by a password: {error}") from None
    timed = [name for name in names if holds_times(sheets[name])] or names[:1]
    # A cover sheet has a date or two as well.
    timed = [name for name in timed if len(sheets[name]) > 20] or timed
    if len(timed) > 1:
        raise InputError(f"the sheets {timed} all hold readings: choose one with --sheet")
    if len(book.sheet_names) > 1:
        note(f"read the sheet {timed[0]!r} (--sheet chooses another)")
    return sheets[timed[0]]


def _check_extent(data: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away could take all memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                # Only cells with content count: `<c .../>` is mere formatting.
                columns, rows = 0, 0
                for cell in re.finditer(
                    rb'\br="([A-Z]{1,3})(\d{1,9})"[^<>/]{0,200}><(?:\w+:)?[vif]', archive.read(name)
                ):
                    number = 0
                    for letter in cell[1]:
                        number = number * 26 + letter - ord("A") + 1
                    columns, rows = max(columns, number), max(rows, int(cell[2]))
                limits.check_shape(rows, columns)


def _cells(book: CalamineWorkbook, name: str) -> Cells:
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    return Cells.from_rows((line, [_text(value) for value in row]) for line, row in enumerate(rows, 1))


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
