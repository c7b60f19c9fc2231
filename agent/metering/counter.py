"""Counters: energy is the difference between accepted readings.

An ordinary step is accepted at once. A fall, or a rise far above the usual, is held in doubt until later readings
show what it was: if they return to the old level it was a dip or a spike, and if they carry on from the new one it was
real load, a catch-up, a reset, a rollover or a change of scale.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from ...connectors.domain.grid import DAY_S
from .accepted import CATCH_UP_PEAKS, RESTLESS_STEPS, Accepted
from .channel import AWAITED, DOUBT_KW, DOUBT_PEAKS, NEVER_S, PROVISIONAL, Load
from .faults import Point, alike, rate_kw, rollover_kwh, scale_factor

SURPRISE_PEAKS = 4.0
PATIENCE_S = 6 * 3600  # how long a counter that stands still may yet turn out to be frozen, or in a dip
MISSCALED_S = 7 * DAY_S  # after this long, a new scale is taken to be the right one
_WOBBLE_S = 900  # a fall that the usual load makes up within this time is a wobble
_MAX_DOUBTED = 128
_DECIMALS_KWH = 1e-3


@dataclass(slots=True)
class Counter(Accepted):
    doubted: list[Point] = field(default_factory=list)
    left: Point | None = None  # the last reading before a new baseline, and that baseline's kWh
    misscaled: Point | None = None  # since when, the factor, and the latest kWh
    outage: Point | None = None  # a gap that unstamped readings may still be filling: start, kWh, their spacing
    net: bool = False  # it has been seen to run backwards
    sign: int = 1  # -1 while it counts down from below zero
    lags: bool = False  # it is repeated from a cache between its real reports

    def add(self, time_s: float, value: float | None, seconds: float, stamped: bool) -> None:
        if value is None:
            self.rules.report("no_value", "")
            return
        if self.is_repeat(time_s, stamped):
            return
        point = (time_s, value)
        if self.last is None:
            self.first_s = time_s
            self._rebase(point)
        elif self.misscaled:
            self._await_scale(self.misscaled, point)
        elif stamped:
            self.outage = None
            self._judge(point)
        elif self._is_backlog(self.last, point):
            self.heard_s = time_s
            return
        else:
            self._judge(point)
        self.hear(time_s)

    def upright(self, time_s: float, value: float) -> float:
        """The reading with the sign under which it carries on from the one before."""
        value *= self.sign
        if value >= 0 or self.last is None or self.net:
            return value
        before = (self.doubted or [self.last])[-1]
        carries_on = 0 <= -value - before[1] < before[1] and rate_kw(before, (time_s, -value)) <= self.limit_kw
        is_leap = -rate_kw(before, (time_s, value)) > (SURPRISE_PEAKS * self.peak_kw or DOUBT_KW)
        return -value if carries_on and is_leap else value

    def turn_over(self) -> None:
        """It has counted down from the start."""
        if self.last:
            self.sign = -self.sign
            self.rules.report("sign", "")
            self._rebase((self.last[0], -self.last[1]))

    def start_again(self, time_s: float, value: float) -> None:
        """Go on from this reading. What was used since the one before is unknown."""
        self._rebase((time_s, self._signed(time_s, value)), self.last)
        self.outage = None
        self.hear(time_s)

    def _signed(self, time_s: float, value: float) -> float:
        if (upright := self.upright(time_s, value)) != value * self.sign:
            self.sign = -self.sign
            self.rules.report(
                "sign", "its counter changed its sign, and is read as if it had not" if self.sign < 0 else ""
            )
        return upright

    def wants(self, time_s: float, seconds: float, end_s: float) -> bool:
        return self._settled_s(end_s) < end_s

    def load(self, start_s: int, now_s: float) -> Load:
        end_s = start_s + self.rules.step_s
        if self._settled_s(now_s) >= end_s:
            return self.booked(start_s)
        if self.last is None or self.is_overdue(end_s):
            return AWAITED
        kw = self.kw if self.coarse or self.moved_s == self.last[0] else 0.0
        if self.doubted and 0 < rate_kw(self.last, self.doubted[0]) <= self.limit_kw:
            kw = (self.doubted[0][1] - self.last[1]) * 3600 / max(self.doubted[0][0] - self.last[0], 1.0)
        if kw is None:
            return AWAITED
        from_s = self.moved_s if self.coarse else self.last[0]
        guess_kw = self.continued(start_s, self.last[0], kw)[0]
        return kw if from_s <= start_s and self.coarse else guess_kw, PROVISIONAL

    def finish(self, end_s: float) -> None:
        if self.last and self.doubted:
            self._resolve(self.last)
        if self.last and self._may_be_frozen(self.last[0] - self.moved_s):
            self.rules.report(
                "frozen", "its counter stands still at the end, as it never did before: that time is unknown"
            )
            self.unbook(self.moved_s, self.last[0])
            self.last = (self.moved_s, self.last[1])

    def _may_be_frozen(self, still_s: float) -> bool:
        """Whether the live agent would still be waiting for it to catch up."""
        has_run = self.run >= RESTLESS_STEPS and self.moved_s - self.first_s >= still_s
        return 0 < still_s < PATIENCE_S and has_run and not (self.idles or self.coarse)

    def _settled_s(self, now_s: float) -> float:
        """The time up to which no later reading should change what is booked."""
        if self.last is None:
            return NEVER_S
        if self.misscaled:
            return self.heard_s
        if self.outage and now_s < self.heard_s + self.outage[2]:
            return self.outage[0]
        if self.last[0] - self.moved_s < PATIENCE_S and (self.coarse or not self.idles):
            return self.moved_s
        return self.last[0]

    def _is_backlog(self, last: Point, point: Point) -> bool:
        """Book an unstamped reading that waited in a queue to the outage that it came from."""
        time_s, kwh = point[0], point[1] - last[1]
        gap_s = time_s - self.heard_s
        if self.outage and gap_s <= self.outage[2] and point[1] == (self.doubted or [last])[-1][1]:
            return False
        outage, self.outage = self.outage, None
        if outage and gap_s <= outage[2] and 0 <= rate_kw((outage[0], last[1]), point) <= self.limit_kw:
            self.book(last[0], time_s, 0.0, estimated=time_s - outage[0] > self.rules.sharp_s)
            self.book(outage[0], last[0], outage[1] - last[1], again=True)
            self.book(outage[0], time_s, point[1] - outage[1], again=True)
            self.outage, self.doubted = outage, []
            self.last, self.previous, self.moved_s = point, None, time_s
            return True
        if time_s - self.first_s < 120 and gap_s <= 5 and kwh * 3600 > (self.rules.max_kw or DOUBT_KW) * gap_s:
            self.rules.report("backlog", "")
            self._rebase(point)
            return True
        if gap_s > 60 and gap_s > 1.5 * self.cadence_s and last[0] == self.heard_s:
            self.outage = (last[0], last[1], self.cadence_s / 5 or 5.0)
        return False

    def _judge(self, point: Point) -> None:
        last = self.last or point
        if self.doubted and point[1] < last[1] < self.doubted[0][1] and rate_kw(last, self.doubted[0]) <= self.limit_kw:
            self._resolve(last)  # a fall below the old level is no return to it, and says nothing against the rise
            last = self.last or point
        if self.doubted and self._has_returned(last, point):
            self.rules.report("dip" if self.doubted[0][1] < last[1] else "spike", "")
            self.doubted = []
        if self.doubted:
            self._doubt(last, point)
        elif not self.net and 0 <= last[1] - point[1] <= min(_DECIMALS_KWH + 1e-7 * abs(last[1]), abs(last[1]) / 2):
            self._accept(last, (point[0], last[1]))  # decimals lost in a restart are made up for later
        elif self._is_ordinary(last, point):
            self._accept(last, point)
        elif not self._undo_new_baseline(last, point):
            self.doubted = [point]

    def _is_ordinary(self, last: Point, point: Point) -> bool:
        kw = rate_kw(last, point)
        if kw < 0 and (not self.net or abs(point[1]) < last[1] / 10):
            return False
        if self._has_stood(last, point) and kw > (CATCH_UP_PEAKS * self.peak_kw if self.idles else 0.0):
            return False
        return abs(kw) <= SURPRISE_PEAKS * self.peak_kw and abs(kw) <= self.limit_kw

    def _has_returned(self, last: Point, point: Point) -> bool:
        """Whether this reading carries on from the last accepted one, and not from the doubted ones."""
        first, latest = self.doubted[0], self.doubted[-1]
        kw = rate_kw(last, point)
        if first[1] > last[1]:
            fell_back = point[1] - last[1] < 0.9 * (first[1] - last[1])
            return fell_back and rate_kw(last, first) > min(SURPRISE_PEAKS * kw, self.limit_kw)
        if kw > self.limit_kw:
            return False
        if self.net:
            return abs(point[1] - last[1]) < (last[1] - first[1]) / 2 and abs(rate_kw(latest, point)) > self.limit_kw
        if first[1] < last[1] / 2:  # a small counter may have been reset, and have overtaken its old value since
            fits_reset = alike(rate_kw(latest, point), self.kw or 0.0, 1.25)
            if fits_reset or 0 <= point[1] - latest[1] <= 2 * (latest[1] - first[1]):
                return False
        return point[1] >= last[1] - (_DECIMALS_KWH if first[1] < last[1] - 2 * _DECIMALS_KWH else 0.0)

    def _doubt(self, last: Point, point: Point) -> None:
        """Add to the doubted readings, and resolve them once there are enough."""
        doubted, proven = self.doubted, False
        if len(doubted) > 1 and doubted[-2][1] == doubted[-1][1] == point[1]:
            doubted.pop()
        elif point[1] < doubted[-1][1] and not self._is_steady(last, [*doubted, point]):
            proven = 0 < rate_kw(doubted[0], doubted[-1]) <= SURPRISE_PEAKS * self.peak_kw
            if not proven:
                self.rules.report("dip" if doubted[-1][1] < last[1] else "spike", "")
                doubted[:] = [earlier for earlier in doubted if earlier[1] <= point[1]]
        doubted.append(point)
        if proven or self._has_seen_enough(last):
            self._resolve(last)

    def _has_seen_enough(self, last: Point) -> bool:
        first, latest = self.doubted[0], self.doubted[-1]
        waited_s = latest[0] - first[0]
        if waited_s > PATIENCE_S or len(self.doubted) >= _MAX_DOUBTED:
            return True
        moves = sum(before[1] != after[1] for before, after in pairwise(self.doubted))
        if abs(rate_kw(last, first)) > self.limit_kw:
            return moves >= 2
        if first[1] > last[1] or self.net:
            return moves > 0 or (first[1] > last[1] and waited_s >= self.rules.step_s)
        slight = last[1] - first[1] <= min(self.peak_kw * _WOBBLE_S / 3600, last[1] / 2)
        return moves >= 2 and not (slight and latest[1] > first[1] and waited_s < _WOBBLE_S)

    def _is_steady(self, last: Point, points: list[Point]) -> bool:
        """Whether each step is a load that the meter can have, in either direction."""
        steps = pairwise([last, *points])
        return all(abs(rate_kw(before, after)) <= self.limit_kw and after[1] != 0 for before, after in steps)

    def _resolve(self, last: Point) -> None:
        """Decide what the first doubted reading was, and go on from it."""
        first, *rest = points = self.doubted
        self.doubted = []
        moving = next((index for index, point in enumerate(points) if point[1] != first[1]), 0)
        next_kw = rate_kw(points[moving - 1], points[moving]) if moving else 0.0
        jump_kw = rate_kw(last, first)
        factor = scale_factor(last, first, self.kw or 0.0, next_kw, self.limit_kw) if rest else None
        if factor and not alike(jump_kw, next_kw, 3.0):
            if not self._is_right_scale(first[0], factor, next_kw):
                self.misscaled = (first[0], factor, points[-1][1])
                self.rules.report(
                    "scale", f"its counter's scale changed by {factor:g}: set the channel's unit or scale"
                )
                return
            self.rules.report("scale", f"its counter's scale changed by {factor:g}, and now suits the channel's unit")
            self.peak_kw, self.kw = 0.0, None
            self._rebase(first)
        elif jump_kw > 0:
            self._resolve_rise(last, first, next_kw if rest else None)
        elif (next_kw < 0 or (self.net and first[1] > last[1] / 2)) and self._is_steady(last, points):
            self.net = True
            self._accept(last, first)
        else:
            self._resolve_fall(last, first, next_kw, confirmed=bool(rest))
        for point in rest:
            before = self.last or first
            if not self.doubted and not self.peak_kw and 0 < rate_kw(before, point) <= self.limit_kw:
                self._accept(before, point)
            elif not self.misscaled:
                self._judge(point)

    def _is_right_scale(self, time_s: float, factor: float, kw: float) -> bool:
        """Whether the old scale was the wrong one: a stray first reading, too large, or kWh in a new channel of Wh."""
        is_stray = self.kw is None and self.last is not None and self.last[0] == self.first_s
        max_kw = self.rules.max_kw
        was_kwh = self.rules.in_wh and factor == 1000 and time_s - self.first_s < DAY_S
        return kw <= (max_kw or DOUBT_KW) and (is_stray or was_kwh or kw / factor > (max_kw or math.inf))

    def _resolve_rise(self, last: Point, point: Point, next_kw: float | None) -> None:
        kw = rate_kw(last, point)
        limit_kw = self.limit_kw
        unconfirmed = next_kw == 0 and point[1] > 1.1 * last[1]
        if not self.rules.max_kw and next_kw is not None and (next_kw > 0 or unconfirmed):
            limit_kw = max(limit_kw if self.peak_kw else DOUBT_KW, min(DOUBT_PEAKS * next_kw, 1e6))
        if not last[1] and not self.peak_kw and (kw > limit_kw or 0 < SURPRISE_PEAKS * (next_kw or 0.0) < kw):
            self.cells.clear()  # zeros from before the meter first answered
            limit_kw = 0.0
        thawed = self.moved_s < last[0] and limit_kw < kw and rate_kw((self.moved_s, last[1]), point) <= limit_kw
        if thawed or self._is_catch_up(last, point, next_kw):
            self.rules.report("frozen", "")
            self._accept(last, point, since_moved=True)
        elif kw <= limit_kw:
            self._accept(last, point)
        else:
            self.rules.report("jump", "")
            self._rebase(point, last)

    def _resolve_fall(self, last: Point, point: Point, next_kw: float, confirmed: bool) -> None:
        wrapped_kwh = rollover_kwh(last, point, max(self.peak_kw, next_kw))
        if wrapped_kwh is not None:
            self.rules.report("rollover", "")
            self._accept((last[0], point[1] - wrapped_kwh), point)
            self.previous = None
        elif confirmed and self.previous and point[1] >= self.previous[1] > 0 and point[1] > last[1] / 2:
            self.rules.report("spike", "")
            self.book(self.previous[0], self.moved_s, self.previous[1] - last[1], again=True)
            self.book(last[0], point[0], 0.0)
            self.book(self.previous[0], point[0], point[1] - self.previous[1], again=True)
            self._rebase(point)
        else:
            self.rules.report("reset", "")
            self._book_since_zero(last[0], point, next_kw)
            self._rebase(point, last)

    def _undo_new_baseline(self, last: Point, point: Point) -> bool:
        """Recognise the end of a dip or spike that lasted long enough to be taken for a reset or a jump."""
        if not self.left or point[0] - self.left[0] > DAY_S:
            return False
        left_s, left_kwh, baseline_kwh = self.left
        missing_kwh = point[1] - left_kwh - (last[1] - baseline_kwh)
        if not -1e-6 <= missing_kwh < abs(point[1] - last[1]) / 10:
            return False
        if rate_kw((left_s, 0.0), (point[0], missing_kwh)) > self.limit_kw:
            return False
        if last[1] == baseline_kwh:
            self.book(last[0], point[0], 0.0)
            self.book(left_s, point[0], missing_kwh, estimated=True, again=True)
        self._rebase(point)
        return True

    def _await_scale(self, misscaled: Point, point: Point) -> None:
        since_s, factor, kwh = misscaled
        if alike(point[1] * factor, kwh, 2.0) or point[0] - since_s > MISSCALED_S:
            self.misscaled, self.peak_kw, self.kw = None, 0.0, None
            self._rebase(point)
        else:
            self.rules.report("scale", "")
            self.misscaled = (since_s, factor, point[1] if alike(point[1], kwh, 2.0) else kwh)

    def _rebase(self, point: Point, left: Point | None = None) -> None:
        self.left = (*left, point[1]) if left else None
        self.last, self.previous, self.moved_s, self.doubted = point, None, point[0], []
