"""NEM12, the Australian market's format: a `200` record for each register, and a `300` record for each of its days."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

from ..domain.errors import InputError
from ..domain.grid import DAY_S
from ..domain.ids import make_id
from ..domain.readings import Kind
from . import limits
from .cells import Cells
from .channels import Channel
from .numbers import to_float
from .options import Note
from .units import Unit, unit_named

_MARKET_TIME = timezone(timedelta(hours=10))  # in every state, all year
_SIGNS = {"E": 1, "B": -1}


@dataclass
class _Day:
    kwh: NDArray[np.float64]
    estimated: NDArray[np.bool_]

    def flag(self, quality: str, intervals: slice) -> None:
        self.estimated[intervals] = quality[:1] in ("E", "F", "S")
        if quality.startswith("N"):
            self.kwh[intervals] = np.nan


@dataclass
class _Register:
    unit: Unit | None = None
    per_day: int = 0
    days: dict[float, _Day] = field(default_factory=dict)  # a day that is sent again replaces the earlier one


def is_nem12(cells: Cells) -> bool:
    """The `100` header is often left out, so look for a register and a day."""
    rows = [cells.row(index) for index in range(min(len(cells), 20)) if cells.widths[index] < 2000]
    has_register = any(to_float(row[0]) == 200 and _describes_register(row) for row in rows)
    return has_register and any(to_float(row[0]) == 300 and len(row) > 24 for row in rows)


def _describes_register(row: list[str]) -> bool:
    return 9 <= len(row) <= 12 and row[7].isalpha() and row[8][:1].isdigit()


def read_nem12(cells: Cells, note: Note) -> list[Channel]:
    limits.check_count(int(cells.widths.sum()), limits.MAX_NEM12_VALUES, "NEM12 values")
    registers: dict[tuple[str, str], _Register] = {}
    register, day = _Register(), None
    for index in range(len(cells)):
        row = cells.row(index)
        code = to_float(row[0])
        try:
            if code == 200:
                register = registers.setdefault((row[1], row[4].upper()), _Register())
                register.unit, register.per_day = unit_named(row[7].upper()), 1440 // int(to_float(row[8]))
            elif code == 300:
                day = _read_day(row, register)
            elif code == 400 and day:
                day.flag(row[3], slice(int(row[1]) - 1, int(row[2])))
            elif _describes_register(row) or (len(row) > 24 and index > 1):
                raise ValueError("it begins with neither 200 nor 300")
        except (IndexError, ValueError, ZeroDivisionError) as error:
            raise InputError(f"line {cells.lines[index]} is not a sound NEM12 record: {error}") from None

    channels = []
    for (nmi, suffix), register in registers.items():
        if suffix[:1] not in _SIGNS or not register.unit or not register.days:
            note(f"left out the register {suffix!r} of {nmi!r}, which is not active energy")
            continue
        days = sorted(register.days.items())
        time_s = np.concatenate([start_s + np.arange(len(day.kwh)) * DAY_S / len(day.kwh) for start_s, day in days])
        seconds = np.concatenate([np.full(len(day.kwh), DAY_S / len(day.kwh)) for _, day in days])
        kwh = np.concatenate([day.kwh for _, day in days])
        estimated = np.concatenate([day.estimated for _, day in days])
        kind: Kind = "power" if register.unit.is_power else "interval"
        channels.append(Channel(make_id(nmi), suffix, _SIGNS[suffix[0]], kind, time_s, seconds, kwh, estimated))
    note("NEM12 in market time (UTC+10): each meter is its E registers (import) minus its B registers (export)")
    return channels


def _read_day(row: list[str], register: _Register) -> _Day:
    count = register.per_day
    if not to_float(row[1]) > 0:
        raise ValueError(f"its date {row[1][:20]!r} is not like 20260302")
    start_s = datetime.strptime(f"{to_float(row[1]):.0f}", "%Y%m%d").replace(tzinfo=_MARKET_TIME).timestamp()
    found = next((index for index, cell in enumerate(row[2:]) if re.fullmatch(r"[AEFNSV]\d{0,2}", cell)), len(row) - 2)
    if found != count:
        raise ValueError(f"it has {found} values, and its 200 record calls for {count}")
    values = np.array([to_float(cell) for cell in row[2 : 2 + count]])
    day = register.days[start_s] = _Day(
        values / (register.unit.per_kilo if register.unit else 1), np.zeros(count, bool)
    )
    day.flag("".join(row[2 + count : 3 + count]), slice(None))
    return day
