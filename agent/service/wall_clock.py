"""Closing slots by the host's clock, which may have been off for days, or wrong, while the broker queued readings."""

import math
from collections.abc import Sequence
from typing import Protocol

from ...connectors.domain.grid import iso
from ...connectors.mqtt.inbox import Delivered
from .core import Core
from .intake import Arrival

LEAP_S = 120  # a smaller error of the clock, or a shorter absence, hardly changes a slot
PATIENCE_S = 3600  # how long closings wait for a broker that cannot be reached, and that may hold their readings
BEHIND_FOR_S = 600  # time enough for NTP to correct a clock after boot

_CLOCK_NOT_SET_BEFORE_S = 1_577_836_800  # 2020


class Connection(Protocol):
    online: bool
    caught_up: bool

    def acknowledge(self) -> None: ...

    def start_over(self) -> None: ...


class WallClock:
    """It is told both the host's time and a steady one, and so sees the host's time jump."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._before_s: tuple[float, float] | None = None
        self._in_touch_s = core.last_entry_s
        self._out_of_touch_since_s: float | None = None
        self._behind_since_s: float | None = None

    def resume(self, core: Core) -> None:
        """Go on with the core that has taken over after a loan of the state."""
        self._core = core

    def advance(
        self,
        group: Sequence[Delivered],
        connection: Connection,
        now_s: float,
        steady_s: float,
        ready_s: float = math.inf,
    ) -> None:
        """Take in a group of messages, and close the slots that are due, and were so at `ready_s`."""
        core = self._core
        before_s, steady_before_s = self._before_s or (now_s, steady_s)
        self._before_s = now_s, steady_s
        leap_s = (now_s - before_s) - (steady_s - steady_before_s)
        # A suspended host or process cannot tell itself from a jump. Its connection is dead, and a backlog waits.
        interrupted = now_s - before_s > LEAP_S
        if abs(leap_s) > LEAP_S:
            core.tally.count("clock_jumps")
            core.tally.warn("the host's clock jumped", f"from {iso(now_s - leap_s)} to {iso(now_s)}")
        clock_is_set = now_s >= _CLOCK_NOT_SET_BEFORE_S
        if clock_is_set:
            core.begin(now_s)
        if not clock_is_set or now_s < (core.open_s or 0) - LEAP_S:
            core.accept(group, connection.acknowledge, Arrival.MISDATED)
            self._wait_or_rewind(now_s, steady_s, clock_is_set)
            return
        self._behind_since_s = None

        if connection.caught_up and not interrupted:
            self._in_touch_s, self._out_of_touch_since_s = now_s, None
            if group:
                core.close_until(min(group[0].message.arrived_s, ready_s))
            core.accept(group, connection.acknowledge)
            core.close_until(min(now_s, ready_s))
            return
        brief = self._in_touch_s is not None and abs(now_s - self._in_touch_s) <= LEAP_S
        core.intake.away_since(self._in_touch_s)
        core.accept(group, connection.acknowledge, Arrival.PROMPT if brief else Arrival.QUEUED)
        if interrupted:
            connection.start_over()
        if self._out_of_touch_since_s is None:
            self._out_of_touch_since_s = steady_s
        elif not connection.online and steady_s - self._out_of_touch_since_s > PATIENCE_S:
            core.close_until(min(now_s, ready_s))

    def _wait_or_rewind(self, now_s: float, steady_s: float, clock_is_set: bool) -> None:
        """The clock is behind. Either it is wrong now, or it was wrong when the latest slots closed."""
        core = self._core
        if self._behind_since_s is not None:
            if steady_s - self._behind_since_s < BEHIND_FOR_S:
                return
            if clock_is_set and core.rewind(now_s):
                self._behind_since_s = None
                return
        self._behind_since_s = steady_s
        until = iso(max(core.open_s or 0, _CLOCK_NOT_SET_BEFORE_S))
        core.tally.warn(f"the host's clock says {iso(now_s)}", f"no slot closes before {until}; check NTP")
