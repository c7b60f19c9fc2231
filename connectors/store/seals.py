"""Checksums of rows. SQLite checks its own structure, but not the values in it."""

import math
import struct
import zlib
from typing import Any

_SLOT = struct.Struct("<qdbb")


def seal(*values: object) -> int:
    """Of text, bytes and numbers."""
    crc = 0
    for value in values:
        crc = zlib.crc32(value if isinstance(value, bytes) else ascii(value).encode(), crc)
    return crc


def slot_seal(start_s: Any, meter: Any, kw: Any, quality: Any, imported: Any) -> int:
    """The meter's key is only added, so that SQL can move a row to another key without vouching for its load."""
    try:
        # SQLite stores NaN as NULL, and -0.0 as 0.
        load = math.inf if kw is None or kw != kw else kw + 0.0
        return int(zlib.crc32(_SLOT.pack(start_s, load, quality, imported)) + meter)
    except (struct.error, TypeError):
        return -1


def is_sound(table: str) -> str:
    """SQL, for a row of `slots` under this name. Rows of format 1 have no seal until they have been looked over."""
    return f"coalesce({table}.seal = slot_seal({table}.start_s, {table}.meter, kw, quality, imported), 1)"
