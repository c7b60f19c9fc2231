"""Loads by slot: what metering and files give to the engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from .account import Account
from .grid import Grid


class Quality(IntEnum):
    UNKNOWN = 0
    ESTIMATED = 1  # spread over a gap: an input to forecasts, but never learned from
    MEASURED = 2
    PROVISIONAL = 3  # a later reading will settle it; outputs call it `estimated`

    @property
    def label(self) -> str:
        return "estimated" if self is Quality.PROVISIONAL else self.name.lower()


@dataclass(frozen=True)
class SlotLoads:
    """One slot of some meters."""

    start_s: int
    meters: Sequence[str]
    kw: NDArray[np.float64]  # (meter,), NaN where unknown
    quality: NDArray[np.uint8]  # (meter,)


@dataclass(frozen=True)
class Closing:
    """All that becomes known when a slot closes. A meter that `loads` leaves out is unknown in that slot."""

    loads: SlotLoads
    corrections: Sequence[SlotLoads] = ()  # earlier slots that later readings have settled, oldest first
    sensors: Sequence[tuple[str, str, float]] = ()  # meter or group, one of SENSORS, mean over the slot


@dataclass(frozen=True)
class LoadTable:
    """A history as finally corrected, on consecutive slots."""

    grid: Grid
    start_s: int
    meters: Sequence[str]
    kw: NDArray[np.float64]  # (slot, meter), NaN where unknown
    quality: NDArray[np.uint8]  # (slot, meter), never PROVISIONAL
    span_s: tuple[float, float] | None = None  # from the first reading to the last, which may lie within slots
    account: Account | None = None  # what was made of its file

    @property
    def starts_s(self) -> NDArray[np.int64]:
        return self.start_s + self.grid.step_s * np.arange(len(self.kw), dtype=np.int64)
