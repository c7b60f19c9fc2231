"""The event clock: the readings' own stamps drive time, as far as most meters agree."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any
from zlib import crc32

from ...connectors.domain.grid import DAY_S, Grid
from ...connectors.domain.readings import Reading

# The clock's state goes into every journal entry, so all of it is bounded.
_SEATS = 15
_MOST_AHEAD = 16  # meters, beside those with a seat
_MOST_HELD = 64
_MOST_HELD_OF_ONE = 50

_STRAY_S = 900  # a smaller lead is waited out
# How many stamps, over how many steps of at least an hour, show that the others have fallen silent.
_PATIENCE = (3, 2)
_PATIENCE_AFTER_A_LEAP = (48, 6)

OnStray = Callable[[Reading, float], None]  # a reading that is set aside, and the clock's time


@dataclass(slots=True)
class _Seat:
    since_s: float
    stamp_s: float
    gap_s: float  # after how long its next reading is expected
    votes: bool


@dataclass(slots=True)
class _Ahead:
    """A meter whose stamps have passed the limit."""

    first_s: float
    last_s: float
    run_from_s: float  # its first stamp since a voter was last heard on time
    run: int = 1  # and how many stamps it has sent since
    outvoted_by: list[str] = field(default_factory=list)
    held: list[Reading] = field(default_factory=list)


class EventClock:
    """Give each reading to `admit`, and what that returns to `advance`. Close the slots, and then add the reading.

    A few meters have a seat, and stand for all. Any stamp moves the clock up to the limit, which is when most of those
    are next due. A reading past the limit is held. It is let through when most get there too, or turn out to have
    fallen silent, and is set aside when they go on without it.
    """

    def __init__(
        self,
        grid: Grid,
        grace_s: float = 60,
        on_stray: OnStray = lambda *_: None,
        has: Callable[[str], bool] = lambda _: True,
    ) -> None:
        self.grid = grid
        self.now_s: float | None = None
        self.open_s: int | None = None  # the start of the first slot that has not closed
        self._grace_s, self._on_stray, self._has = grace_s, on_stray, has
        self._longest_gap_s = max(grid.step_s, 3600)
        self._late_s = self._longest_gap_s + _STRAY_S  # a meter this far behind has no say
        self._seats: dict[str, _Seat] = {}
        self._ahead: dict[str, _Ahead] = {}
        self._limit_s = self._review_s = 0.0
        self._settled = False  # a seated meter has reported twice, so newcomers must now earn their vote
        self._may_go_back = False  # no slot has closed

    def admit(self, reading: Reading) -> Sequence[Reading]:
        """The readings that may go on now, among which this one may not be."""
        time_s = reading.time_s
        if not reading.stamped or not math.isfinite(time_s):
            return (reading,)
        if self.now_s is None:
            self._begin(reading)
        now_s, seat = self.now_s or time_s, self._seats.get(reading.meter)
        due_s = seat.stamp_s + seat.gap_s if seat else 0.0
        if reading.kind == "interval" and math.isnan(reading.value):
            self._unseat([reading.meter] if seat else [])  # it has nothing to report, so nobody waits for it
        elif seat:
            self._hear(reading.meter, seat, time_s)
        elif not self._settled:
            self._found(reading)
        elif len(self._seats) < _SEATS and now_s - self._late_s <= time_s <= self._limit_s:
            self._seats[reading.meter] = _Seat(time_s, time_s, self.grid.step_s, False)
        if time_s <= self._review_s and not self._ahead:
            return (reading,)
        self._review()
        passing = [reading] if time_s <= self._limit_s else self._hold(reading, time_s <= due_s + _STRAY_S)
        return sorted(self._release() + passing, key=attrgetter("time_s")) if self._ahead else passing

    def advance(self, reading: Reading) -> range:
        """The starts of the slots that close now. After a long jump they are many, and may be skipped."""
        if not reading.stamped or self.now_s is None or self.open_s is None:
            return range(0)
        if self.now_s < reading.time_s <= self._limit_s:
            self.now_s = reading.time_s
        step_s, first_s = self.grid.step_s, self.open_s
        overdue_s = self.now_s - self._grace_s - first_s
        if overdue_s <= step_s:
            return range(0)
        self.open_s += (math.ceil(overdue_s / step_s) - 1) * step_s
        self._may_go_back = False
        return range(first_s, self.open_s, step_s)

    def _begin(self, reading: Reading) -> None:
        self.now_s = self._limit_s = self._review_s = reading.time_s
        self.open_s = self.grid.floor(reading.time_s - min(reading.seconds, self.grid.step_s))
        self._may_go_back = True

    def _found(self, reading: Reading) -> None:
        """In the first round every meter has a vote, since the very first may be the stray one."""
        seats, time_s = self._seats, reading.time_s
        seats[reading.meter] = _Seat(time_s, time_s, self.grid.step_s, True)
        if len(seats) > _SEATS:  # by lot, or all seats would go to neighbours, who fail together
            mover = reading.meter if time_s > (self.now_s or 0.0) else None
            del seats[max((meter for meter in seats if meter != mover), key=lambda meter: crc32(meter.encode()))]
        late_s = (self.now_s or 0.0) - self._late_s
        if self._may_go_back and time_s < late_s and 2 * sum(s.stamp_s < late_s for s in seats.values()) > len(seats):
            self._begin(reading)
            for meter, seat in seats.items():
                if seat.stamp_s >= late_s:
                    self._ahead.setdefault(meter, _Ahead(seat.stamp_s, seat.stamp_s, seat.stamp_s))

    def _hear(self, meter: str, seat: _Seat, time_s: float) -> None:
        is_late = time_s < (self.now_s or 0.0) - self._late_s
        if time_s > seat.stamp_s:
            gap_s = time_s - seat.stamp_s
            seat.gap_s = min(max(gap_s, seat.gap_s / 2), self._longest_gap_s)
            self._settled = True
        elif is_late or time_s == seat.stamp_s or seat.stamp_s <= self._limit_s:  # or else it has come back
            return
        seat.stamp_s = time_s
        if not is_late and time_s <= self._limit_s:
            seat.votes = seat.votes or time_s >= seat.since_s + self.grid.step_s
            for ahead in self._ahead.values() if seat.votes else ():
                ahead.run_from_s, ahead.run = ahead.last_s, 1
                if meter not in ahead.outvoted_by and len(ahead.outvoted_by) < _SEATS:
                    ahead.outvoted_by.append(meter)

    def _unseat(self, meters: Sequence[str]) -> None:
        for meter in meters:
            self._seats.pop(meter, None)
        if meters and not any(seat.votes for seat in self._seats.values()):
            for seat in self._seats.values():
                seat.votes = True
            self._settled = any(seat.stamp_s > seat.since_s for seat in self._seats.values())

    def _review(self) -> None:
        """Work out the limit."""
        now_s, slack_s = self.now_s or 0.0, self._grace_s + 60
        late_s = now_s - self._late_s
        if self._settled:
            self._unseat([meter for meter, seat in self._seats.items() if seat.stamp_s + seat.gap_s < late_s])
        dues_s = sorted(s.stamp_s + s.gap_s for s in self._seats.values() if s.votes and s.stamp_s + s.gap_s >= late_s)
        limit_s = dues_s[(len(dues_s) - 1) // 2] + slack_s if dues_s else now_s + DAY_S
        if limit_s > now_s + DAY_S and len(dues_s) == 1:  # a lone meter's long jump takes a second reading
            stamp_s = max(seat.stamp_s for seat in self._seats.values() if seat.votes)
            others_s = (ahead.last_s for ahead in self._ahead.values() if ahead.last_s != stamp_s)
            limit_s = min(limit_s, max(now_s, min(stamp_s, max(others_s, default=now_s))) + DAY_S)
        self._limit_s = max(now_s, limit_s)
        self._review_s = min(self._limit_s, now_s + slack_s)

    def _hold(self, reading: Reading, follows_on: bool) -> list[Reading]:
        """Returns what there is no room for. That waits in metering, and does not move the clock."""
        meter, time_s = reading.meter, reading.time_s
        ahead = self._ahead.get(meter)
        if ahead is None:
            if len(self._ahead) >= _MOST_AHEAD and meter not in self._seats:
                return [reading]
            ahead = self._ahead[meter] = _Ahead(self._limit_s if follows_on else time_s, time_s, time_s)
        elif time_s > ahead.last_s:
            ahead.last_s, ahead.run = time_s, ahead.run + 1
        ahead.held.append(reading)

        silent = {name: seat for name, seat in self._seats.items() if seat.stamp_s <= self._limit_s}
        are_regular = any(seat.votes and seat.stamp_s > seat.since_s for seat in silent.values())
        leapt = are_regular and ahead.first_s > self._limit_s + self._longest_gap_s
        stamps, steps = _PATIENCE_AFTER_A_LEAP if leapt else _PATIENCE
        is_over = ahead.run >= stamps and ahead.last_s - ahead.run_from_s >= steps * self._longest_gap_s
        # Ids that have spoken only once, and are now overdue, do not hold up a meter that carries on.
        if is_over or (silent and not are_regular and ahead.first_s <= self._limit_s):
            self._seats[meter] = _Seat(ahead.run_from_s, ahead.last_s, self.grid.step_s, True)
            self._unseat([name for name in silent if name != meter])
            self._review()
        elif leapt and len(ahead.held) > _MOST_HELD_OF_ONE:
            self._on_stray(ahead.held.pop(), self.now_s or 0.0)
        elif sum(len(other.held) for other in self._ahead.values()) > _MOST_HELD:
            passing, ahead.held = ahead.held, []
            return passing
        return []

    def _release(self) -> list[Reading]:
        """Let through what is within the limit, and set aside what most meters have gone on without."""
        limit_s, voters = self._limit_s, sum(seat.votes for seat in self._seats.values())
        released = []
        for meter, ahead in list(self._ahead.items()):
            released += [reading for reading in ahead.held if reading.time_s <= limit_s]
            ahead.held = [reading for reading in ahead.held if reading.time_s > limit_s]
            if ahead.last_s <= limit_s:
                del self._ahead[meter]
            elif ahead.first_s > limit_s + _STRAY_S and 2 * len(ahead.outvoted_by) >= max(voters, 1):
                for reading in self._ahead.pop(meter).held:
                    self._on_stray(reading, self.now_s or 0.0)
                if meter in self._seats and self._seats[meter].stamp_s > limit_s:
                    self._unseat([meter])
        return released

    def snapshot(self) -> dict[str, Any]:
        return {
            "now_s": self.now_s,
            "open_s": self.open_s,
            "limits": [self._limit_s, self._review_s, self._settled, self._may_go_back],
            "seats": [[meter, s.since_s, s.stamp_s, s.gap_s, s.votes] for meter, s in self._seats.items()],
            "ahead": [
                [meter, a.first_s, a.last_s, a.run_from_s, a.run, [*a.outvoted_by], [_as_row(one) for one in a.held]]
                for meter, a in self._ahead.items()
            ],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """The first release stored only the times. After a reshard, it names meters that this shard does not have."""
        self.now_s = snapshot["now_s"]
        self.open_s = None if snapshot["open_s"] is None else self.grid.floor(snapshot["open_s"])
        self._limit_s, self._review_s, self._settled, self._may_go_back = snapshot.get("limits", (0, 0, False, False))
        self._seats = {meter: _Seat(*seat) for meter, *seat in snapshot.get("seats", ())}
        self._ahead = {
            meter: _Ahead(first_s, last_s, run_from_s, run, [*outvoted_by], [_from_row(row) for row in held])
            for meter, first_s, last_s, run_from_s, run, outvoted_by, held in snapshot.get("ahead", ())
            if self._has(meter)
        }
        self._unseat([meter for meter in self._seats if not self._has(meter)])


def _as_row(reading: Reading) -> list[Any]:
    """JSON has no NaN."""
    return [*reading[:4], reading.value if math.isfinite(reading.value) else None, *reading[5:]]


def _from_row(row: list[Any]) -> Reading:
    return Reading(*row)._replace(value=math.nan) if row[4] is None else Reading(*row)
