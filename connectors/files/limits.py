"""How much a file may hold. Each limit is checked before the work that it bounds."""

from ..domain.errors import InputError
from ..domain.grid import DAY_S, iso

MAX_BYTES = 500_000_000  # on disk, and again once unpacked
MAX_ROWS = 20_000_000
MAX_COLUMNS = 50_000  # also the number of meters
MAX_CELLS = 100_000_000  # rows × columns of a table, and slots × meters of the result
MAX_SPAN_YEARS = 30
MAX_SPARE_CELLS, MAX_CELLS_A_VALUE = 1_000_000, 1000  # so that a small file cannot fill the memory
LAST_TIME_S = 7e9  # in 2191: a later epoch is in another unit, or damaged


def check_bytes(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is larger than the limit of {MAX_BYTES // 1_000_000} MB: split it by time or meter")


def check_shape(rows: int, columns: int) -> None:
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns or meters"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"{count:,} {what} are more than the limit of {limit:,}: split the file by time or meter")


def check_span(first_s: float, last_s: float, step_s: int, meters: int, values: int) -> None:
    span = f"the times run from {iso(first_s)} to {iso(last_s)}"
    if last_s - first_s > MAX_SPAN_YEARS * 366 * DAY_S:
        raise InputError(f"{span}, more than the limit of {MAX_SPAN_YEARS} years: look for a row with a wrong date")
    if (last_s - first_s) / step_s * meters > MAX_CELLS:
        raise InputError(
            f"{span}, which for {meters:,} meters is more than the limit of {MAX_CELLS:,} slots in all: "
            "use a longer --step, or split the file"
        )
    if (last_s - first_s) / step_s * meters > MAX_SPARE_CELLS + MAX_CELLS_A_VALUE * values:
        raise InputError(f"{span}, and {values:,} values are too few for so long: look for a row with a wrong date")
