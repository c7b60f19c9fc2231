"""The readings of a counter that have been accepted: their energy, and the habits that they show."""

import math
from dataclasses import dataclass

from ...connectors.domain.grid import DAY_S
from .channel import NEVER_S, PEAK_FADE_S, Channel
from .faults import Point, alike, is_last_digit, rate_kw

CATCH_UP_PEAKS = 2.5  # a counter that is known to idle has only been frozen if it then rises this much too fast
_MOMENT_S = 10
RESTLESS_STEPS = 8  # after so many without a rest, a standstill is suspect


@dataclass(slots=True)
class Accepted(Channel):
    last: Point | None = None  # the last accepted reading
    previous: Point | None = None  # the one before its last step, if that was booked
    moved_s: float = NEVER_S  # when the value last changed
    step_kwh: float = 0.0  # by how much
    kw: float | None = None  # and at what load
    idles: bool = False  # it has been seen to stand still without catching up
    least_kw: float = 0.0  # the smallest load at which it has moved
    stood: bool = False  # its last step came after a standstill
    coarse: bool = False  # it moves by its last digit, and not at every reading
    run: int = 0  # its steps since it last stood still without catching up

    def _accept(self, last: Point, point: Point, since_moved: bool = False) -> None:
        time_s, kwh = point[0], point[1] - last[1]
        self.last = point
        if not kwh:
            self.book(last[0], time_s, 0.0)
            return
        stood = self.moved_s < last[0]
        again = self.coarse or (stood and self.stood)
        ticked = (again and alike(kwh, self.step_kwh, 1.01)) or (stood and not self.step_kwh and kwh < 0.015)
        ticked = ticked and is_last_digit(kwh)
        from_s = max(self.moved_s, time_s - DAY_S) if stood and (ticked or since_moved) else last[0]
        estimated = time_s - (last[0] if ticked else from_s) > self.rules.sharp_s
        if from_s < last[0]:
            self.book(last[0], time_s, 0.0)
        self.book(from_s, time_s, kwh, estimated, again=from_s < last[0])
        self.idles = self.idles or (last[0] - self.moved_s > self.rules.step_s and from_s == last[0])
        self.run = 0 if stood and from_s == last[0] else self.run + (not ticked)
        self.coarse, self.stood = ticked, stood
        self.kw = kwh * 3600 / max(time_s - from_s, 1.0)
        self.least_kw = min(self.least_kw or math.inf, abs(self.kw))
        faded_kw = self.peak_kw * PEAK_FADE_S / (time_s - self.moved_s + PEAK_FADE_S)
        self.peak_kw = max(faded_kw, abs(kwh) * 3600 / max(time_s - (last[0] if ticked else from_s), 60.0))
        self.previous, self.moved_s, self.step_kwh = (from_s, last[1]), time_s, kwh

    def _book_since_zero(self, from_s: float, point: Point, next_kw: float) -> None:
        """The time across a reset is unknown, unless it is a moment or the counter has run for most of it."""
        kw, step_s = rate_kw((from_s, 0.0), point), self.rules.step_s
        if point[0] - from_s <= _MOMENT_S and 0 <= kw <= max(self.peak_kw, next_kw):
            self.book(from_s, point[0], point[1])
        elif point[0] - from_s > 0.9 * step_s and (alike(kw, next_kw, 2.0) or alike(kw, self.kw or 0.0, 2.0)):
            # Only a lower bound, so it is kept out of the slots that are mostly measured.
            start_s = max(from_s, self.rules.floor(from_s + step_s / 2))
            end_s = min(point[0], self.rules.floor(point[0] + step_s / 2))
            self.book(start_s, end_s, kw * (end_s - start_s) / 3600, estimated=True)

    def _has_stood(self, last: Point, point: Point) -> bool:
        """One repeated reading is a standstill only for a counter that has risen at every other."""
        readings = 0.5 if self._is_restless else 1.5
        return last[0] - self.moved_s > readings * (point[0] - last[0]) and not self.coarse

    @property
    def _is_restless(self) -> bool:
        return self.run >= RESTLESS_STEPS and not self.idles

    def _is_catch_up(self, last: Point, point: Point, next_kw: float | None) -> bool:
        """Whether the step is what the load before or after a standstill would have used during it."""
        kw, before_kw = rate_kw(last, point), self.kw or 0.0
        enough_kw = CATCH_UP_PEAKS * self.peak_kw if self.idles else 1.5 * self.least_kw
        if not self._has_stood(last, point) or kw <= enough_kw:
            return False
        spread_kw = rate_kw((self.moved_s, last[1]), point)
        is_within = self.least_kw / 2 <= spread_kw <= 2 * self.peak_kw
        if next_kw is None:
            return alike(spread_kw, before_kw, 1.25) or (self._is_restless and is_within and kw > self.peak_kw)
        if self._is_restless and is_within and 0 < 1.5 * next_kw < kw and kw > self.peak_kw:
            return True
        if last[0] - self.moved_s < 1.5 * (point[0] - last[0]):
            return False
        usual = alike(spread_kw, before_kw, 3.0) or alike(spread_kw, next_kw, 3.0)
        return 0 < next_kw < kw / 2 and (usual or (not self.idles and self.least_kw / 2 <= spread_kw <= self.peak_kw))
