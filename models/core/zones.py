"""A room or a floor: its meters by end use, and what is known of its air."""

from dataclasses import dataclass
from typing import Literal

Mode = Literal["auto", "heating", "cooling"]


@dataclass(frozen=True)
class Zone:
    """The config's `[[zones]]` describes the fields."""

    id: str
    ac: tuple[str, ...] = ()
    lights: tuple[str, ...] = ()
    plugs: tuple[str, ...] = ()
    ac_mode: Mode = "auto"
    cop: float = 4.0
    volume_m3: float = 150.0
    air_changes: float = 2.0
    occupants: float | None = None
