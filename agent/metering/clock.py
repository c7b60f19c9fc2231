"""The event clock: the readings' own stamps drive time."""

import math
from typing import Any

from ...connectors.domain.grid import DAY_S, Grid
from ...connectors.domain.readings import Reading


class EventClock:
    """Says which slots a reading closes. Close them first, and then add the reading."""

    def __init__(self, grid: Grid, grace_s: float = 60) -> None:
        self.grid = grid
        self.now_s: float | None = None
        self.open_s: int | None = None  # the start of the first slot that has not closed
        self._grace_s = grace_s
        self._jump: tuple[str, float] | None = None  # the meter and stamp of a jump that nothing has confirmed

    def advance(self, reading: Reading) -> range:
        """The starts of the slots that close now. After a long jump they are many, and may be skipped."""
        time_s = reading.time_s
        if not reading.stamped or not math.isfinite(time_s):
            return range(0)
        if self.now_s is None or self.open_s is None:
            self.now_s = time_s
            self.open_s = self.grid.floor(time_s - min(reading.seconds, self.grid.step_s))
        jump, self._jump = self._jump, None
        if time_s > self.now_s + DAY_S:
            if jump and jump != (reading.meter, time_s):
                self.now_s = min(time_s, jump[1])
            if time_s > self.now_s + DAY_S:
                self._jump = (reading.meter, time_s)
        if time_s > self.now_s and not self._jump:
            self.now_s = time_s
        step_s, first_s = self.grid.step_s, self.open_s
        overdue_s = self.now_s - self._grace_s - first_s
        if overdue_s <= step_s:
            return range(0)
        self.open_s += (math.ceil(overdue_s / step_s) - 1) * step_s
        return range(first_s, self.open_s, step_s)

    def snapshot(self) -> dict[str, Any]:
        return {"now_s": self.now_s, "open_s": self.open_s, "jump": self._jump}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.now_s = snapshot["now_s"]
        self.open_s = None if snapshot["open_s"] is None else self.grid.floor(snapshot["open_s"])
        self._jump = tuple(snapshot["jump"]) if snapshot["jump"] else None
