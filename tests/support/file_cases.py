"""Reading small invented files in tests."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from metercast.agent.past.reading import read_loads
from metercast.connectors.domain.account import Account
from metercast.connectors.domain.grid import iso
from metercast.connectors.files.options import FileOptions


class Result(NamedTuple):
    start: str
    step_s: int
    kw: dict[str, list[float | None]]
    quality: dict[str, str]  # a letter for each slot: u, e or m
    notes: str
    account: Account

    @property
    def warnings(self):
        return "\n".join(self.account.warnings)

    @property
    def only(self):
        (values,) = self.kw.values()
        return values


def read(content, zone=None, step_s=None, config=None, **options):
    """`content` is text, bytes, a list of lines or a DataFrame."""
    if isinstance(content, list):
        content = "\n".join(content) + "\n"
    notes = []
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(content, str | bytes):
            path = Path(folder, "file")
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            content = path
        loads = read_loads(
            content, step_s=step_s, timezone=zone, options=FileOptions(**options), config=config, note=notes.append
        )
    kw, quality = {}, {}
    for index, meter in enumerate(loads.meters):
        kw[meter] = [None if np.isnan(value) else round(float(value), 9) for value in loads.kw[:, index]]
        quality[meter] = "".join("uem"[code] for code in loads.quality[:, index])
    return Result(iso(loads.start_s), loads.grid.step_s, kw, quality, "\n".join(notes), loads.account)


def hourly(header, *rows, separator=","):
    """Lines for consecutive hours from 2026-03-14 00:00, with the given cells after the time."""
    stamps = (f"2026-03-{14 + hour // 24} {hour % 24:02}:00" for hour in range(len(rows)))
    return [header, *(f"{stamp}{separator}{row}" for stamp, row in zip(stamps, rows, strict=True))]
