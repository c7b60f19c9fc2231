"""Times in payloads, and how far a device's clock can be believed."""

import re
from dataclasses import dataclass
from datetime import datetime, tzinfo

from ...domain.grid import DAY_S
from .rejected import Rejected

EARLIEST_S = 631_152_000  # 1990: a clock that was never set counts from 1970 or 1980
LATEST_S = 4_102_444_800  # 2100
TOLERANCE_S = 120
MAX_DELAY_S = 40 * DAY_S
TOO_OLD = (
    f"the stamp is over {MAX_DELAY_S // DAY_S} days old: load older readings and corrections from a file with"
    " `metercast import --replace`, or set the meter's clock if that is wrong"
)
MAX_STEADY_DELAY_S = 25 * 60
_BURST_S = 30

_P1 = re.compile(r"(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)([SW])")


def parse_time(value: object, zone: tzinfo, near_s: float) -> float | None:
    """UTC seconds from ISO 8601 or an epoch in s, ms, µs or ns, or None if it is no usable time.

    A local time that occurs twice is taken as the occurrence closer to `near_s`.
    """
    if isinstance(value, str):
        value = _parse_text(value.strip(), zone, near_s)
    if not isinstance(value, float | int) or not EARLIEST_S <= value < LATEST_S * 1e9:
        return None
    per_second = 1
    while value >= LATEST_S * per_second:
        per_second *= 1000
    return value / per_second if value >= EARLIEST_S * per_second else None


def _parse_text(text: str, zone: tzinfo, near_s: float) -> float | None:
    try:
        if text.replace(".", "", 1).isdecimal():
            return float(text)
        if p1 := _P1.fullmatch(text):
            moment = datetime.fromisoformat("20{}-{}-{}T{}:{}:{}".format(*p1.groups()))
            return moment.replace(tzinfo=zone, fold=int(p1[7] == "W")).timestamp()
        moment = datetime.fromisoformat(text.upper())
        if moment.tzinfo:
            time_s = moment.timestamp()
        else:
            both = (moment.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
            time_s = min(both, key=lambda time_s: abs(time_s - near_s))
    except (ValueError, OverflowError, OSError):
        return None
    return time_s if time_s < LATEST_S else None


@dataclass(slots=True)
class DeviceClock:
    """Holds one source's stamps against their arrival.

    A stamp from the future is wrong. One from the past is either late or wrong: a backlog catches up with the
    present, while a slow clock stays behind by the same amount. No single stamp sets an offset.
    """

    trusted: bool = False  # a stamp from the past is late, and never wrong
    offset_s: float = 0.0  # what has to be added to the stamps
    stamp_s: float = 0.0
    arrived_s: float = 0.0
    right_s: float = 0.0  # the first stamp that agreed with its arrival
    digest: int = 0
    steady: int = 0  # for how many messages in a row the stamps have been equally far off
    is_late: bool = False  # its latest believable stamp came long after its time

    def date(self, stamp_s: float, arrived_s: float, digest: int, may_lag: bool) -> float | None:
        """The time of a message, or None if only its arrival can be trusted.

        `digest` tells a redelivery from a stopped clock. `may_lag` is for data that is often delivered late.
        """
        lag_s = arrived_s - stamp_s
        ticked_s, waited_s = stamp_s - self.stamp_s, arrived_s - self.arrived_s
        is_believed = self.trusted and lag_s >= 0
        if not ticked_s and waited_s > 2 and digest != self.digest and not may_lag and not is_believed:
            return None
        if ticked_s:
            keeps_pace = waited_s > 0 and abs(ticked_s - waited_s) <= 0.1 * waited_s
            self.steady = self.steady + 1 if keeps_pace else 0
            self.stamp_s, self.arrived_s, self.digest = stamp_s, arrived_s, digest
        if -TOLERANCE_S <= lag_s <= TOLERANCE_S or is_believed:
            self.offset_s, self.steady, self.right_s = 0.0, 0, self.right_s or stamp_s
            self.is_late = lag_s > MAX_STEADY_DELAY_S
            return stamp_s
        is_resent = may_lag and ticked_s < self.offset_s - TOLERANCE_S  # further back than setting the clock takes it
        if lag_s > 0 and ticked_s < self.offset_s / 2 < 0 and not is_resent:
            self.offset_s = 0.0  # a fast clock has been put right
        behind_s = lag_s - self.offset_s
        if behind_s < -TOLERANCE_S and not self.steady:
            if self.is_late:
                raise Rejected(
                    "bad_time", "its stamp is in the future, and this source reports too late to use arrival"
                )
            return stamp_s + _offset_s(lag_s) if may_lag else None
        slow = self.steady >= 2 and not may_lag and behind_s > (TOLERANCE_S if self.offset_s else MAX_STEADY_DELAY_S)
        if behind_s < -TOLERANCE_S or slow or (behind_s > MAX_DELAY_S and self.steady):
            self.offset_s = _offset_s(lag_s)
        elif behind_s > MAX_DELAY_S:
            return None
        elif waited_s > _BURST_S and not may_lag and stamp_s + self.offset_s < self.right_s - MAX_STEADY_DELAY_S:
            return None  # older than all that the source has sent, and no part of a backlog: the clock was set back
        self.is_late = lag_s - self.offset_s > MAX_STEADY_DELAY_S
        return stamp_s + self.offset_s


def _offset_s(lag_s: float) -> float:
    """A wrong time zone is the likeliest fault."""
    zone_s = round(lag_s / 900) * 900
    return zone_s if abs(lag_s - zone_s) <= TOLERANCE_S / 2 else lag_s
