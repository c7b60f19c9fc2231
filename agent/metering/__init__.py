"""From readings to closed slots. Nothing here does I/O or looks at a clock."""

from .clock import EventClock
from .closing import Metering

__all__ = ["EventClock", "Metering"]
