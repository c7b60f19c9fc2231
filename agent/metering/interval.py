"""Energy by interval. Intervals may come in any order, and each instant is counted once.

One that is sent again with another value goes into the ledger, and its meter then has its slots booked again.
"""

from dataclasses import dataclass, field
from typing import Any

from .channel import AWAITED, NEVER_S, PROVISIONAL, WINDOW_S, Channel, Load
from .faults import Point
from .ledger import MOST_VERSIONS, REFUSED, Ledger, is_regular, rounded
from .spans import Spans

IMPOSSIBLE_KW = 1e9
SHIFTED = -1.0  # in place of the revision of an interval whose time is a guess, so that it replaces no other
UNCORRECTABLE = (
    "an interval came for a time that already has a load, and could not be put in its place."
    " If it was a correction, load it from a file with `metercast import --replace`"
)
_INSTANT_S = 1e-3
_SPIKE = 1000  # times the peak. An interval is booked at once, so the next one cannot vouch for it.


@dataclass(slots=True)
class Interval(Channel):
    covered_s: list[float] = field(default_factory=list)
    first: list[Point] = field(default_factory=list)  # of unstated length, until their spacing shows it
    kw: float | None = None
    ledger: Ledger = field(default_factory=Ledger)
    changed: dict[int, bool] = field(default_factory=dict)  # slots to book again, and whether a value was replaced
    inherited_s: float = NEVER_S  # up to here, intervals were heard by a release that kept no ledger

    def add(self, time_s: float, value: float | None, seconds: float, stamped: bool, revision: float = 0.0) -> None:
        if value is None:
            self.rules.report("no_value", "")
            if not seconds and time_s > self.heard_s:
                self.hear(time_s)
        elif not seconds:
            self._add_since_last(time_s, value, stamped, revision)
        elif self._cover(time_s, value, seconds, revision) and time_s > self.heard_s:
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

    def book_again(self, start_s: int) -> bool:
        """Book a slot from the ledger, unless that lacks some of what was heard of it."""
        end_s = start_s + self.rules.step_s
        parts = [
            (max(from_s, start_s), min(to_s, end_s), to_s - from_s, kwh)
            for from_s, to_s, kwh in sorted(self.ledger.between(start_s, end_s))
        ]
        if sum(part[1] - part[0] for part in parts) < Spans(self.covered_s).seconds_in(start_s, end_s) - _INSTANT_S:
            return False
        self.cells.pop(start_s, None)
        for from_s, to_s, seconds, kwh in parts:
            if kwh != REFUSED:
                self.book(from_s, to_s, kwh * ((to_s - from_s) / seconds), seconds > self.rules.sharp_s)
        return True

    def snapshot(self) -> dict[str, Any]:
        return Channel.snapshot(self) | {"ledger": self.ledger.snapshot(), "changed": list(self.changed.items())}

    def restore(self, state: dict[str, Any]) -> None:
        Channel.restore(self, state)
        self.ledger, self.changed = Ledger(), dict(state.get("changed", ()))
        if "ledger" in state:
            self.ledger.restore(state["ledger"])
        elif self.covered_s:
            self.inherited_s = self.covered_s[-1]

    def _add_since_last(self, time_s: float, kwh: float, stamped: bool, revision: float) -> None:
        """An interval of unstated length reaches back to the reading before, unless some were lost between."""
        gap_s, cadence_s = time_s - self.heard_s, self.cadence_s
        if gap_s <= 0 and stamped and cadence_s and not self.first:
            lengths_s = (to_s - from_s for from_s, to_s, _ in self.ledger.between(time_s - 1, time_s) if to_s == time_s)
            self._cover(time_s, kwh, next(lengths_s, cadence_s), revision)
        elif stamped and revision != SHIFTED and self._is_new_version_of_first(time_s, kwh):
            self.first.append((time_s, kwh))
        elif self.is_repeat(time_s, stamped):
            pass
        elif gap_s < 0.5 or (not stamped and gap_s < cadence_s / 10):
            self.rules.report("backlog", "")
        elif self.first or not cadence_s:
            self.first.append((time_s, kwh))
            self.hear(time_s)
            if gap_s < self.rules.sharp_s or len({point[0] for point in self.first}) > 2:
                self._release_first()
        else:
            lost = gap_s > 1.5 * cadence_s
            self._cover(time_s, kwh, cadence_s if lost else gap_s, revision, estimated=lost and not stamped)
            self.hear(time_s)

    def _is_new_version_of_first(self, time_s: float, kwh: float) -> bool:
        versions = [point[1] for point in self.first if point[0] == time_s]
        return 0 < len(versions) < MOST_VERSIONS and kwh not in versions

    def _release_first(self) -> None:
        for time_s, kwh in self.first:
            self._cover(time_s, kwh, self.cadence_s or self.rules.step_s)
        self.first = []

    def _cover(self, end_s: float, kwh: float, seconds: float, revision: float = 0.0, estimated: bool = False) -> bool:
        """Whether the interval is new, and is booked."""
        if not _INSTANT_S < seconds <= WINDOW_S:
            self.rules.report("bad_time", "")
            return False
        covered, kw = Spans(self.covered_s), kwh / (seconds / 3600)
        if end_s - _INSTANT_S in covered:
            self._replace(end_s, kwh, seconds, revision)
            return False
        if self._is_too_large(kw):
            return False
        start_s = max(end_s - seconds, covered.edge_before(end_s - _INSTANT_S, end_s - seconds))
        if end_s in covered:
            end_s = covered.edge_before(end_s, end_s)
        covered.add(start_s, end_s)
        is_kept = end_s - start_s == seconds and is_regular(end_s, seconds) and not estimated
        if is_kept:
            self.ledger.put(end_s, seconds, kwh, revision)
        if self._is_spike(kw):
            if is_kept:
                self.ledger.put(end_s, seconds, REFUSED, revision)
            return False
        self.book(start_s, end_s, kwh, estimated or end_s - start_s > self.rules.sharp_s)
        self._take(end_s, kw)
        if end_s < self.heard_s and not self.first:
            self._change(start_s, end_s, is_replaced=False)
        return True

    def _replace(self, end_s: float, kwh: float, seconds: float, revision: float) -> None:
        kw, versions = kwh / (seconds / 3600), self.ledger.versions(end_s, seconds)
        if versions and revision <= versions.revision and rounded(kwh) in versions.kwh:
            self.rules.report("duplicate", "")
        elif revision == SHIFTED or not (versions or self._is_inherited(end_s, seconds)):
            is_latest_again = end_s == self.heard_s and kw == self.kw
            self.rules.report(*(("duplicate", "") if is_latest_again else ("uncorrectable", UNCORRECTABLE)))
        elif versions and revision < versions.revision:
            self.rules.report("old_revision", "")
        elif not (self._is_too_large(kw) or self._is_spike(kw)):
            self.ledger.put(end_s, seconds, kwh, revision)
            if not versions or versions.kwh[0] != rounded(kwh):
                self._take(end_s, kw)
                self._change(end_s - seconds, end_s, is_replaced=True)

    def _is_inherited(self, end_s: float, seconds: float) -> bool:
        """Whether all of this time was heard before there was a ledger. Any value for it then counts as new."""
        return (
            end_s <= self.inherited_s
            and is_regular(end_s, seconds)
            and Spans(self.covered_s).seconds_in(end_s - seconds, end_s) == seconds
            and not any(self.ledger.between(end_s - seconds, end_s))
        )

    def _is_too_large(self, kw: float) -> bool:
        if is_too_large := abs(kw) > (self.rules.max_kw or IMPOSSIBLE_KW) * (1 + 1e-9):
            self.rules.report("too_large", "")
        return is_too_large

    def _is_spike(self, kw: float) -> bool:
        if self.rules.max_kw or not self.peak_kw or abs(kw) <= _SPIKE * max(self.peak_kw, 1.0):
            return False
        self.rules.report("spike", "")
        self.peak_kw = 2 * max(self.peak_kw, 1.0)  # so that a load which stays is believed in the end
        return True

    def _take(self, end_s: float, kw: float) -> None:
        self.peak_kw = max(self.peak_kw, abs(kw))
        if end_s >= self.heard_s:
            self.kw = kw

    def _change(self, from_s: float, to_s: float, is_replaced: bool) -> None:
        for slot_s in range(self.rules.floor(from_s), self.rules.floor(to_s - _INSTANT_S) + 1, self.rules.step_s):
            self.changed[slot_s] = is_replaced or self.changed.get(slot_s, False)
