"""Power samples, and sensors: a value holds until the next one.

How long it may hold depends on the source. Silence from one that reports on change means "unchanged"; from one that
reports on a timer it means an outage. Unless `hold` is set, the channel tells them apart by their habits.
"""

import math
from dataclasses import dataclass

from ...connectors.devices.unsigned import is_unsigned
from ...connectors.domain.grid import DAY_S
from .channel import AWAITED, DOUBT_KW, NEVER_S, PEAK_FADE_S, PROVISIONAL, Channel, Load
from .faults import alike

ON_CHANGE_HOLD_S = DAY_S
SWITCHED_OFF_HOLD_S = 7 * DAY_S
OUTAGE_BRIDGE_S = 6 * 3600
IMPOSSIBLE_KW = 1e6
_RECURRING_KW = 1000.0
_REPEATED_S = 180
_EXPORT_KW = -0.02  # an idle clamp can read a few watts below zero
_UNSIGNED = "its power of {:,.0f} kW is negative power sent without a sign, and is unknown: if it is real, set max_kw"


@dataclass(slots=True)
class Power(Channel):
    kw: float | None = None  # the value that holds since `heard_s`
    before_kw: float | None = None
    spike_kw: float = 0.0  # the last value that was left out
    repeats: int = 0  # one bit for each recent reading, set if it equalled the one before
    exported_s: float = NEVER_S  # when it first showed export
    has_wrapped: bool = False  # it has sent negative power without a sign

    def add(self, time_s: float, value: float | None, seconds: float, stamped: bool) -> None:
        if time_s <= self.heard_s and self.is_repeat(time_s, stamped):
            return
        if value is None:
            self.rules.report("no_value", "")
        elif value > DOUBT_KW and not self.rules.max_kw and self._is_unsigned(value):
            self.rules.report("unsigned", "" if self.has_wrapped else _UNSIGNED.format(value))
            value, self.has_wrapped = None, True
        elif abs(value) > (self.rules.max_kw or IMPOSSIBLE_KW):
            self.rules.report("too_large", "")
            value = None
        elif value < _EXPORT_KW and self.exported_s == NEVER_S:
            self.exported_s = time_s
        if self.first_s == NEVER_S and value is not None:
            self.first_s = time_s
        if self.kw is not None:
            if abs(self.kw) > DOUBT_KW and self._is_doubtful(self.kw, value):
                if value == self.kw and time_s - self.heard_s < _REPEATED_S:
                    return  # an error code is often sent more than once, so a repeat confirms nothing
                self._judge(self.kw, time_s, value)
            else:
                self._hold(self.kw, time_s, confirmed=value is not None)
        if time_s - self.heard_s > 2:
            self.repeats = (self.repeats << 1 | (value == self.kw)) & 0xFFFF
        self.before_kw, self.kw = self.kw, value
        self.hear(time_s)

    @property
    def believed_kw(self) -> float | None:
        return None if self.kw is None or self._is_doubtful(self.kw) else self.kw

    def confirm(self, time_s: float) -> None:
        """The source is alive at this time, and has not sent a change."""
        until_s = time_s - 0.25  # the change may be in the very message that shows it alive
        if self.kw is not None and until_s - self.heard_s > self._short_s / 2 and not self._is_doubtful(self.kw):
            self.book(self.heard_s, until_s, self.kw * (until_s - self.heard_s) / 3600)
            self.heard_s = until_s

    def load(self, start_s: int, now_s: float) -> Load:
        end_s = start_s + self.rules.step_s
        if self.heard_s >= end_s:
            return self.booked(start_s)
        if self.kw is None or self._is_doubtful(self.kw):
            return self.booked(start_s)[0], PROVISIONAL
        held = self.continued(start_s, self.heard_s, self.kw)
        age_s = end_s - self.heard_s
        if age_s <= (self.rules.hold_s or self._short_s):
            return held
        timer_s = self.rules.hold_s or self._timer_hold_s()
        if age_s <= (timer_s or self._unconfirmed_s):
            return held
        reach_s = timer_s + self.rules.step_s if timer_s else self._on_change_hold_s
        return (held[0], PROVISIONAL) if age_s <= reach_s else AWAITED

    def finish(self, end_s: float) -> None:
        if self.kw is not None and not self._is_doubtful(self.kw):
            self._hold(self.kw, end_s, confirmed=False)

    def _hold(self, kw: float, until_s: float, confirmed: bool) -> None:
        """Book the held value. `confirmed` says that the source has now shown itself to be alive."""
        gap_s = until_s - self.heard_s
        if gap_s <= 0:
            return
        faded_kw = self.peak_kw * (1 - gap_s / (gap_s + PEAK_FADE_S))
        self.peak_kw = abs(kw) if abs(kw) > faded_kw else faded_kw
        measured_s = known_s = gap_s
        if self.rules.hold_s:
            measured_s = known_s = min(gap_s, self.rules.hold_s)
        elif gap_s > 300 and gap_s > self._short_s:
            timer_s = self._timer_hold_s()
            if timer_s:
                measured_s = min(gap_s, timer_s)
                known_s = gap_s if confirmed and gap_s <= OUTAGE_BRIDGE_S else measured_s
            elif not confirmed or gap_s > self._on_change_hold_s:
                measured_s = min(gap_s, self._unconfirmed_s)
                known_s = gap_s if gap_s <= self._on_change_hold_s else measured_s
        self.book(self.heard_s, self.heard_s + measured_s, kw * measured_s / 3600)
        if known_s > measured_s:
            self.book(self.heard_s + measured_s, until_s, kw * (known_s - measured_s) / 3600, estimated=True)

    def _judge(self, kw: float, time_s: float, next_kw: float | None) -> None:
        """A doubtful value is real if the next is as large, or if it is a load that comes back a little different."""
        recurs = abs(kw) < _RECURRING_KW and kw != self.spike_kw and alike(abs(kw), abs(self.spike_kw), 2.0)
        if recurs or abs(next_kw or 0.0) >= abs(kw) / 10:
            self._hold(kw, time_s, confirmed=next_kw is not None)
        else:
            self.rules.report("spike", "")
            self.spike_kw = kw

    def _is_unsigned(self, kw: float) -> bool:
        return is_unsigned(kw, max(self.peak_kw, abs(self.believed_kw or 0.0)))

    def _is_doubtful(self, kw: float, next_kw: float | None = None) -> bool:
        if next_kw and not self.peak_kw and not self.rules.max_kw and abs(kw) > 1000 * abs(next_kw):
            return True
        return abs(kw) > DOUBT_KW and abs(kw) > self.limit_kw

    @property
    def _short_s(self) -> float:
        """Any source may be silent for this long."""
        return min(self.rules.step_s, 900)

    @property
    def _unconfirmed_s(self) -> float:
        """How long a value sent on change counts as measured. An idle charger must not hold up its house."""
        return math.inf if self.rules.subtracted and not self.kw else self.rules.step_s

    @property
    def _on_change_hold_s(self) -> float:
        return ON_CHANGE_HOLD_S if self.kw else SWITCHED_OFF_HOLD_S

    def _timer_hold_s(self) -> float:
        """How long a value holds if the source reports on a timer, or 0 if it seems to report on change."""
        if len(self.gaps_s) < 3:
            return 0.0
        if self.repeats.bit_count() < 2:
            cadence_s = self.cadence_s
            regular = sum(abs(gap_s - cadence_s) <= 0.25 * cadence_s for gap_s in self.gaps_s)
            switched_off = abs(self.kw or 0.0) < abs(self.before_kw or 0.0) / 10
            if switched_off or regular < 0.7 * len(self.gaps_s):
                return 0.0
        return max(3 * sorted(self.gaps_s)[-2], self._short_s)  # the longest gap may itself have been an outage


@dataclass(slots=True)
class Sensor(Power):
    """Occupancy, CO₂ or temperature. Its "load" is its mean over the slot."""

    def _is_unsigned(self, kw: float) -> bool:
        return False

    def _is_doubtful(self, kw: float, next_kw: float | None = None) -> bool:
        return False
