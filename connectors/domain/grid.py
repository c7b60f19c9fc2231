"""Slots: `[start, start + step)`, kept in UTC epoch seconds and aligned with the local clock."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

DAY_S = 86_400
STEPS_S = (300, 900, 1800, 3600)


@dataclass(frozen=True)
class Grid:
    step_s: int
    timezone: str = "UTC"

    @cached_property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def phase_s(self) -> int:
        """What every slot's start leaves when divided by the step: 1800 for hours in India.

        It is taken at one fixed instant, so slots keep their length where a clock changes by half an hour.
        """
        return -self.offset_s(1_751_328_000) % self.step_s

    def offset_s(self, time_s: float) -> int:
        """How far the local clock is ahead of UTC."""
        offset = datetime.fromtimestamp(time_s, self.zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def floor(self, time_s: float) -> int:
        """The start of the slot that holds this instant."""
        return math.floor((time_s - self.phase_s) / self.step_s) * self.step_s + self.phase_s

    def date_of(self, time_s: float) -> date:
        return datetime.fromtimestamp(time_s, self.zone).date()

    def start_of(self, day: date) -> int:
        """The start of the first slot that begins on this local day."""
        return self.floor(datetime.combine(day, time(), self.zone).timestamp() + self.step_s - 1)

    def day_of(self, time_s: float) -> tuple[int, int]:
        """The start and the end of the local day on which this instant's slot begins."""
        day = self.date_of(self.floor(time_s))
        return self.start_of(day), self.start_of(day + timedelta(days=1))


def iso(time_s: float) -> str:
    """An instant as `2026-03-02T10:00:00Z`."""
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
