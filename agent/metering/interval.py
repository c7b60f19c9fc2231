"""Energy by interval. Intervals may come in any order, and each instant is counted once."""

from dataclasses import dataclass, field

from .channel import AWAITED, PROVISIONAL, WINDOW_S, Channel, Load
from .faults import Point
from .spans import Spans

IMPOSSIBLE_KW = 1e9
_INSTANT_S = 1e-3
_SPIKE = 1000  # times the peak. An interval is booked at once, so the next one cannot vouch for it.


@dataclass(slots=True)
class Interval(Channel):
    covered_s: list[float] = field(default_factory=list)
    first: list[Point] = field(default_factory=list)  # of unstated length, until their spacing shows it
    kw: float | None = None

    def add(self, time_s: float, value: float | None, seconds: float, stamped: bool) -> None:
        if value is None:
            self.rules.report("no_value", "")
            if not seconds and time_s > self.heard_s:
                self.hear(time_s)
        elif not seconds:
            self._add_since_last(time_s, value, stamped)
        elif self._cover(time_s, value, seconds) and time_s > self.heard_s:
            self.hear(time_s)

    def wants(self, time_s: float, seconds: float, end_s: float) -> bool:
        return time_s - seconds < end_s if seconds else self.heard_s < end_s

    def load(self, start_s: int, now_s: float) -> Load:
        end_s = start_s + self.rules.step_s
        if self.first:
            return AWAITED
        if self.heard_s >= end_s:
            return self.booked(start_s)
        if self.kw is None or self.heard_s <= start_s or self.is_overdue(end_s):
            return AWAITED  # repeating an earlier slot would tell the models nothing
        return self.continued(start_s, self.heard_s, self.kw)[0], PROVISIONAL

    def finish(self, end_s: float) -> None:
        self._release_first()

    def _add_since_last(self, time_s: float, kwh: float, stamped: bool) -> None:
        """An interval of unstated length reaches back to the reading before, unless some were lost between."""
        gap_s, cadence_s = time_s - self.heard_s, self.cadence_s
        if gap_s < 0 and stamped and cadence_s and not self.first:
            self._cover(time_s, kwh, cadence_s)
        elif self.is_repeat(time_s, stamped):
            pass
        elif gap_s < 0.5 or (not stamped and gap_s < cadence_s / 10):
            self.rules.report("backlog", "")
        elif self.first or not cadence_s:
            self.first.append((time_s, kwh))
            self.hear(time_s)
            if gap_s < self.rules.sharp_s or len(self.first) > 2:
                self._release_first()
        else:
            lost = gap_s > 1.5 * cadence_s
            self._cover(time_s, kwh, cadence_s if lost else gap_s, estimated=lost and not stamped)
            self.hear(time_s)

    def _release_first(self) -> None:
        for time_s, kwh in self.first:
            self._cover(time_s, kwh, self.cadence_s or self.rules.step_s)
        self.first = []

    def _cover(self, end_s: float, kwh: float, seconds: float, estimated: bool = False) -> bool:
        covered = Spans(self.covered_s)
        if end_s - _INSTANT_S in covered:
            self.rules.report("duplicate", "")
            return False
        if not _INSTANT_S < seconds <= WINDOW_S:
            self.rules.report("bad_time", "")
            return False
        kw = kwh / (seconds / 3600)
        if abs(kw) > (self.rules.max_kw or IMPOSSIBLE_KW) * (1 + 1e-9):
            self.rules.report("too_large", "")
            return False
        start_s = max(end_s - seconds, covered.edge_before(end_s - _INSTANT_S, end_s - seconds))
        if end_s in covered:
            end_s = covered.edge_before(end_s, end_s)
        covered.add(start_s, end_s)
        if not self.rules.max_kw and self.peak_kw and abs(kw) > _SPIKE * max(self.peak_kw, 1.0):
            self.rules.report("spike", "")
            self.peak_kw = 2 * max(self.peak_kw, 1.0)  # so that a load which stays is believed in the end
            return False
        self.peak_kw = max(self.peak_kw, abs(kw))
        self.book(start_s, end_s, kwh, estimated or end_s - start_s > self.rules.sharp_s)
        if end_s >= self.heard_s:
            self.kw = kw
        return True
