"""Opening a file: its content says what format it is."""

import re
from collections.abc import Callable
from datetime import UTC
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from ..domain.errors import InputError
from ..domain.readings import Message
from .capture import is_capture, parse_capture
from .cells import Cells, split_text
from .channels import Channel
from .green_button import read_green_button
from .json_table import json_table
from .nem12 import is_nem12, read_nem12
from .options import FileOptions, Note
from .table import Table, find_table, from_frame, from_parquet
from .unpacking import ZIP, decode, read_bytes
from .workbook import read_sheet

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class Capture(NamedTuple):
    messages: list[Message]


def open_source(
    source: Path | bytes | pd.DataFrame,
    zone: str | None,
    options: FileOptions,
    note: Note,
    find: Callable[[Cells, Note], Table] = find_table,
) -> Table | Capture | list[Channel]:
    """A table that is still to be understood, a capture, or the channels of a format that explains itself."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    data = source if isinstance(source, bytes) else read_bytes(source)
    if data.startswith(b"PAR1"):
        return from_parquet(data)
    if data.startswith(b"%PDF"):
        raise InputError("this is a PDF: download the readings as CSV, Excel or Green Button XML")
    if data.startswith((ZIP, _OLD_EXCEL)):
        cells = read_sheet(data, options.sheet, note)
    else:
        text = decode(data, options.encoding, note)
        del data
        if is_capture(text):
            return Capture(parse_capture(text, ZoneInfo(zone) if zone else UTC, note))
        if re.match(r"\s*<(?:!doctype html|html|table)", text, re.IGNORECASE):
            raise InputError("this is a web page: open it in a spreadsheet and save it as CSV, or download it again")
        if re.match(r"\s*<(?:[?!]|\w[^>]*>\s*<)", text):
            return read_green_button(text, note)
        if re.match(r'[\s\[]*\{\s*"|\s*\[\s*\[', text):
            return json_table(text)
        cells = split_text(text)
    if len(cells) and cells.row(0)[:2] == ["100", "NEM13"]:
        raise InputError("NEM13 holds only a reading every few months: ask for interval data, which is NEM12")
    return read_nem12(cells, note) if is_nem12(cells) else find(cells, note)
