"""Loads as CSV."""

import csv
from typing import TextIO

import numpy as np

from ..domain.slots import LoadTable, Quality


def as_text_cell(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. The reader takes the apostrophe off again."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def write_loads(table: LoadTable, stream: TextIO) -> None:
    """A row for every meter and slot, meter by meter. An unknown load is an empty cell."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(("meter", "time", "kw", "quality"))
    times = np.datetime_as_string(table.starts_s.astype("datetime64[s]"), timezone="UTC").tolist()
    labels = [quality.label for quality in Quality]
    for index, meter in enumerate(map(as_text_cell, table.meters)):
        writer.writerows(
            (meter, time, f"{kw:.10g}" if quality else "", labels[quality])
            for time, kw, quality in zip(
                times, table.kw[:, index].tolist(), table.quality[:, index].tolist(), strict=True
            )
        )
