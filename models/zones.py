"""A room or a floor: its meters by end use, and what is known of its air."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Zone:
    """The config's `[[zones]]` describes the fields."""

    id: str
    ac: tuple[str, ...] = ()
    lights: tuple[str, ...] = ()
    plugs: tuple[str, ...] = ()
