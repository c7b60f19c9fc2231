"""How far a workbook's cells reach, found before it is loaded.

A sheet is loaded as a full rectangle, with repeated cells and shared texts written out, so a few kB could fill the
memory. Lone cells far from the table are therefore taken out of xlsx and ods first, and the rest is measured.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError, listed
from . import limits
from .options import Note
from .unpacking import ZIP, read_member

_FAR_ROWS, _FAR_COLUMNS = 1000, 100
_MOST_STRAYS = 20
_LAST_PLACE = 10**9  # far beyond any sheet, and still safe to multiply
_XLSX_TAG = re.compile(rb"<(?:\w+:)?(row|c)(?=[\s/>])([^<>]*)>(\s*<(?:\w+:)?(?:v>(\d*)|[vif]))?")
_XLSX_PLACE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,6})(\d+)""")
_XLSX_SHARED = re.compile(rb"""\st\s*=\s*["']s["']""")
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^<>]*)>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated\s*=\s*["'](\d+)""")
_XLS_DIMENSIONS = re.compile(rb"\x00\x02\x0e\x00(..\x00\x00..[\x00\x01]\x00.\x00.[\x00\x01])\x00\x00", re.DOTALL)


class _Cell(NamedTuple):
    """A cell with content, or a block of equal ones."""

    sheet: int
    row: int  # from 1; of a block, the last
    column: int
    copies: int
    text_bytes: int
    begin: int  # in the XML
    end: int


def within_limits(data: bytes, note: Note) -> bytes:
    """The workbook without its stray cells, if that is small enough to load."""
    if not data.startswith(ZIP):
        # Each sheet of an xls states its extent, and all are loaded at once.
        extents = [struct.unpack("<IIHH", record) for record in _XLS_DIMENSIONS.findall(data)]
        _check_area([(row, column) for _, row, _, column in extents])
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked workbook")
        members = {name: read_member(archive, name) for name in archive.namelist()}
    if any(name.lower().endswith("workbook.bin") for name in members):
        raise InputError("the size of a binary workbook (xlsb) cannot be checked: save it as xlsx or CSV")
    shared = b"".join(xml for name, xml in members.items() if name.lower().endswith("sharedstrings.xml"))
    starts = np.fromiter((tag.start() for tag in re.finditer(rb"<(?:\w+:)?si[\s/>]", shared)), np.int64)
    shared_bytes = np.diff(starts, append=len(shared)).tolist()
    corners, strays, copies, text_bytes = [], [], 0, 0
    for name, xml in members.items():
        if name != "content.xml" and b"sheetData" not in xml:
            continue
        found = []
        for cell in _ods_cells(xml) if name == "content.xml" else _xlsx_cells(xml, shared_bytes):
            found.append(cell)
            copies, text_bytes = copies + cell.copies, text_bytes + cell.copies * cell.text_bytes
            if len(found) % 1000 == 0 or cell.copies > 1:
                _check_content(copies, text_bytes)
        cells = np.array(found, np.int64).reshape(-1, len(_Cell._fields))
        is_stray = np.zeros(len(cells), bool)
        for part in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(cells[:, 0])) + 1) if found else []:
            _, rows, columns, counts, *_ = cells[part].T
            is_far = _are_far(rows, counts, _FAR_ROWS) | _are_far(columns, counts, _FAR_COLUMNS)
            is_stray[part] = is_far
            corners.append((int(rows[~is_far].max(initial=0)), int(columns[~is_far].max(initial=0))))
        gone = [found[index] for index in np.flatnonzero(is_stray)]
        members[name] = _without(xml, gone)
        strays += gone
    _check_content(copies, text_bytes)
    _check_area(corners)
    if not strays:
        return data
    note(f"left out lone cells far from the table: {listed(_address(cell.row, cell.column) for cell in strays)}")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def _check_content(cells: int, text_bytes: int) -> None:
    limits.check_count(cells, limits.MAX_SHEET_CELLS, "or more filled cells", "save the sheet as CSV")
    limits.check_bytes(text_bytes, "the text of the workbook's cells")


def _check_area(corners: list[tuple[int, int]]) -> None:
    last = _address(*max(corners, key=lambda corner: corner[0] * corner[1], default=(1, 1)))
    advice = f"a sheet reaches to {last}, so delete the rows and columns beyond the table, save it as CSV"
    limits.check_count(sum(rows * columns for rows, columns in corners), limits.MAX_CELLS, "cells", advice)


def _are_far(places: NDArray[np.int64], copies: NDArray[np.int64], gap: int) -> NDArray[np.bool_]:
    """The last few cells beyond a wide gap, each alone in its row or column, so that it cannot be a series."""
    distinct, codes = np.unique(places, return_inverse=True)
    last_shared = distinct[np.bincount(codes, copies) > 1].max(initial=0)
    edges = distinct[:-1][(np.diff(distinct) > gap) & (distinct[:-1] >= last_shared)]
    edges = edges[np.searchsorted(distinct, edges) >= len(distinct) - 1 - _MOST_STRAYS]
    return np.asarray(places > edges.min(initial=_LAST_PLACE))


def _without(xml: bytes, cells: list[_Cell]) -> bytes:
    """Each cell is emptied and not removed, as those after it may count on from its place."""
    pieces, position = [], 0
    for cell in cells:
        tag = xml[cell.begin : xml.index(b">", cell.begin)]
        name, place = tag.split()[0][1:], _XLSX_PLACE.search(tag)
        end = cell.end if tag.endswith(b"/") else xml.find(b"</" + name + b">", cell.begin) + len(name) + 3
        pieces += [xml[position : cell.begin], b"<%b%b/>" % (name, b' r="%b%b"' % place.groups() if place else b"")]
        position = max(end, cell.end)
    return b"".join([*pieces, xml[position:]])


def _xlsx_cells(xml: bytes, shared_bytes: list[int]) -> Iterator[_Cell]:
    row = column = 0
    for tag in _XLSX_TAG.finditer(xml):
        name, attributes, content, digits = tag.groups()
        place = _XLSX_PLACE.search(attributes)
        if name == b"row":
            row, column = _number(place[2]) if place else row + 1, 0
            continue
        column = _column_number(place[1]) if place else column + 1
        if content:  # without any, it is mere formatting
            index = _number(digits) if digits and _XLSX_SHARED.search(attributes) else _LAST_PLACE
            size = shared_bytes[index] if index < len(shared_bytes) else 0
            yield _Cell(0, _number(place[2]) if place else row, column, 1, size, *tag.span())


def _ods_cells(xml: bytes) -> Iterator[_Cell]:
    sheet = row = column = rows = 0
    for tag in _ODS_TAG.finditer(xml):
        name, attributes = tag.groups()
        repeats = _number(match[1]) if (match := _ODS_REPEATS.search(attributes)) else 1
        if name == b"table":
            sheet, row = sheet + 1, 0
        elif name == b"table-row":
            row, rows, column = min(row + repeats, _LAST_PLACE), repeats, 0
        else:
            column = min(column + repeats, _LAST_PLACE)
            if b"value" in attributes or b"formula" in attributes:
                following = _ODS_TAG.search(xml, tag.end())
                size = (following.start() if following else len(xml)) - tag.start()
                yield _Cell(sheet, row, column, rows * repeats, size, *tag.span())


def _number(digits: bytes) -> int:
    return int(digits) if len(digits) < 10 else _LAST_PLACE


@cache
def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def _address(row: int, column: int) -> str:
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"
