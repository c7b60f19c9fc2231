"""What was made of a file of loads, as data."""

from dataclasses import dataclass, field
from typing import Literal

from .readings import Kind

WARNING = "warning: "  # begins a note about a guess that could be wrong

Role = Kind | Literal["time", "meter", "register", "unit", "status", "factor", "left out"]


@dataclass(frozen=True)
class Entry:
    """A column, or in a long table a column of one series."""

    name: str
    role: Role
    meter: str = ""
    unit: str = ""
    sign: int = 0  # 1 for import, -1 for export, 0 for what is not added to the load
    reason: str = ""  # why it was left out, or only checks another


@dataclass
class Account:
    """It is filled in while the file is read."""

    entries: list[Entry] = field(default_factory=list)
    stamps: Literal["start", "end", "instant"] | None = None  # None where the format itself says
    zone: str = ""  # of the times without an offset, if there are any
    kwh: dict[str, float] = field(default_factory=dict)  # by meter, import minus export over the known slots
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
