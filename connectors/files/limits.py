"""How much a file may hold. Each limit is checked before the work that it bounds.

The sizes are those that `benchmarks/file_limits.py` reads within 1.5 GB and 20 s.
"""

import math
import os

from ..domain.errors import InputError
from ..domain.grid import DAY_S, iso

SCALE = "METERCAST_FILE_SCALE"  # multiplies the sizes, for a machine with more memory
MAX_BYTES = 150_000_000  # on disk, and again once unpacked
MAX_ROWS = 3_000_000
MAX_COLUMNS = 50_000  # also the number of meters
MAX_CELLS = 20_000_000  # rows × columns of a table, and slots × meters of the result
MAX_TIMES = 2_000_000  # different ones in a column, each of which is parsed
MAX_VALUES = 2_000_000  # of JSON and XML, which become Python objects one by one
MAX_NEM12_VALUES = 5_000_000
MAX_SHEET_CELLS = 1_000_000  # those that are filled
MAX_MESSAGES = 500_000  # of a capture
MAX_READINGS = 1_000_000  # that go through metering: from messages, counters and irregular power
MAX_TIMELESS_ROWS = 200_000  # totals and remarks, each of which is looked at
MAX_SPAN_YEARS = 30
MAX_SPARE_CELLS, MAX_CELLS_A_VALUE = 1_000_000, 1000  # so that a small file cannot fill the memory
LAST_TIME_S = 7e9  # in 2191: a later epoch is in another unit, or damaged
_LARGEST_TEXT = 2_000_000_000  # an Arrow array of text has 32-bit offsets
_SPLIT = "split the file by time or meter"


def scaled(limit: int) -> int:
    text = os.environ.get(SCALE) or "1"
    try:
        if 0 < (factor := float(text)) < math.inf:
            return int(limit * factor)
    except ValueError:
        pass
    raise InputError(f"{SCALE} must be a number above 0, such as 4, and not {text!r}")


def most_bytes() -> int:
    return min(scaled(MAX_BYTES), _LARGEST_TEXT)


def check_bytes(size: int, what: str) -> None:
    if size > (limit := most_bytes()):
        raise InputError(f"{what} is larger than the limit of {limit / 1e6:,g} MB: {_SPLIT}, or raise {SCALE}")


def check_count(count: int, limit: int, what: str, advice: str = _SPLIT) -> None:
    if count > (limit := scaled(limit)):
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}: {advice}, or raise {SCALE}")


def check_shape(rows: int, columns: int) -> None:
    check_count(rows, MAX_ROWS, "rows")
    check_count(columns, MAX_COLUMNS, "columns or meters")
    check_count(rows * columns, MAX_CELLS, "cells")


def check_json(text: str) -> None:
    """Counted without parsing: a value follows a comma, or is the first of its line, list or object."""
    values = text.count(",") + max(text.count("\n"), text.count("{") + text.count("["))
    check_count(values, MAX_VALUES, "JSON values", "use CSV or Parquet, or take a shorter time")


def check_span(first_s: float, last_s: float, step_s: int, meters: int, values: int) -> None:
    span = f"the times run from {iso(first_s)} to {iso(last_s)}"
    if last_s - first_s > MAX_SPAN_YEARS * 366 * DAY_S:
        raise InputError(f"{span}, more than the limit of {MAX_SPAN_YEARS} years: look for a row with a wrong date")
    slots = int((last_s - first_s) / step_s * meters)
    if slots > MAX_SPARE_CELLS + MAX_CELLS_A_VALUE * values:
        raise InputError(f"{span}, and {values:,} values are too few for so long: look for a row with a wrong date")
    check_count(slots, MAX_CELLS, f"slots of {meters:,} meters", f"{span}, so use a longer --step, split the file")
