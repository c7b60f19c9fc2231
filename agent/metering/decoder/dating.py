"""The time of a reading: its stamp where the device's clock can be believed, or else its arrival."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo

from ....connectors.devices.payloads.fields import ABSENT
from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.times import (
    MAX_DELAY_S,
    MAX_STEADY_DELAY_S,
    TOLERANCE_S,
    TOO_OLD,
    DeviceClock,
    parse_time,
)
from ....connectors.domain.grid import DAY_S
from ....connectors.domain.readings import Message, Reading
from ...config import Config

UNKNOWN_AGE = "a retained message without a believable time is of unknown age"
_MOST_BEHIND = 100

OnRedate = Callable[[Reading, Reading], None]
OnWarning = Callable[[str, str, float], None]  # a meter, a text and the time


@dataclass(slots=True)
class Stream:
    """One stream of stamps, and the readings that it has dated since it fell behind."""

    meter: str = ""
    clock: DeviceClock = field(default_factory=DeviceClock)
    sent_s: float | None = None  # the stamp of the message that was dated last
    warned_s: float = 0.0
    behind: list[Reading] = field(default_factory=list)


class Dating:
    """`on_redate` hears of readings that were given out before their device's clock was found to be slow."""

    def __init__(
        self, config: Config, zone: tzinfo, most_streams: int, on_redate: OnRedate | None, on_warning: OnWarning | None
    ) -> None:
        self._zone, self._most_streams, self._on_redate, self._on_warning = zone, most_streams, on_redate, on_warning
        self._is_wall_clock = config.clock == "wall"
        self._trusted_ids = {entry.id for entry in config.meters if entry.trust_stamps and not entry.pattern}
        self._trusted_patterns = [entry for entry in config.meters if entry.trust_stamps and entry.pattern]
        self._streams: dict[tuple[str, str], Stream] = {}

    def new_stream(self, meter: str, channel: str = "") -> Stream:
        trusted = meter in self._trusted_ids or any(entry.covers(meter, channel) for entry in self._trusted_patterns)
        return Stream(meter, DeviceClock(trusted))

    def dated(self, reading: Reading, stamp: object, message: Message) -> Reading | None:
        """The reading at its stamp if that can be believed, or else as it arrived, unless it is of unknown age."""
        if stamp is not None:
            stream = self._stream(reading.meter, reading.channel)
            stamp_s = self.date(stream, stamp, message, reading.kind == "interval")
            if stamp_s is not None:
                reading = reading._replace(time_s=stamp_s, stamped=True, sent_s=stream.sent_s)
                self.remember(stream, message, [reading])
                return reading
            reading = reading._replace(sent_s=stream.sent_s)
        return None if message.retained else reading

    def date(self, stream: Stream, stamp: object, message: Message, may_lag: bool) -> float | None:
        """The time that a stamp stands for, or None if there is none to believe."""
        if stamp is None or stamp is ABSENT:
            stream.sent_s = None
            return None
        clock, arrived_s = stream.clock, message.arrived_s
        if not self._is_wall_clock:
            # A local time that occurs twice is the first that is not before the last stamp.
            stamp_s = parse_time(stamp, self._zone, clock.stamp_s + 1800 - 1)
            if stamp_s is None:
                raise Rejected("bad_time", f"{repr(stamp)[:40]} is not a time from 1990 to 2099")
            clock.stamp_s = stream.sent_s = stamp_s
            return stamp_s
        stamp_s = stream.sent_s = parse_time(stamp, self._zone, arrived_s)
        if stamp_s is None:
            return None
        digest = hash(message.payload)
        if arrived_s - stamp_s > MAX_STEADY_DELAY_S:
            if may_lag and arrived_s - stamp_s > MAX_DELAY_S:
                raise Rejected("too_old", TOO_OLD, stream.meter)  # before the clock can take it for an offset
            if clock.stamp_s:  # of a local time that occurs twice, a late arrival does not tell which is meant
                near_s = clock.stamp_s + 1800 + (-1 if digest == clock.digest else 1)
                stamp_s = stream.sent_s = parse_time(stamp, self._zone, near_s) or stamp_s
        if message.retained:
            stamp_s += 0.0 if clock.trusted and stamp_s <= arrived_s else clock.offset_s
            return stamp_s if -TOLERANCE_S <= arrived_s - stamp_s <= MAX_DELAY_S else None
        offset_s = clock.offset_s
        time_s = clock.date(stamp_s, arrived_s, digest, may_lag)
        if clock.offset_s and self._on_warning and abs(arrived_s - stream.warned_s) > DAY_S:
            stream.warned_s = arrived_s
            self._on_warning(stream.meter, _shift_warning(clock.offset_s), arrived_s)
        if self._on_redate and stream.behind:
            if clock.steady and clock.offset_s != offset_s:
                for reading in stream.behind:
                    self._on_redate(reading, reading._replace(time_s=reading.time_s + clock.offset_s - offset_s))
            if not clock.steady or clock.offset_s != offset_s:
                stream.behind.clear()
        return time_s

    def remember(self, stream: Stream, message: Message, readings: Sequence[Reading]) -> None:
        """Keep stamped readings that are late, in case it is their clock that turns out to be slow."""
        is_late = message.arrived_s - readings[0].time_s > TOLERANCE_S
        if self._on_redate and is_late and len(stream.behind) < _MOST_BEHIND:
            stream.behind += readings

    def _stream(self, meter: str, channel: str) -> Stream:
        stream = self._streams.get((meter, channel))
        if stream is None:
            if len(self._streams) >= self._most_streams:
                self._streams.clear()
            stream = self._streams[meter, channel] = self.new_stream(meter, channel)
        return stream


def _shift_warning(offset_s: float) -> str:
    if offset_s < 0:
        return f"its clock is {in_words(-offset_s)} fast, so its readings are moved that much earlier: set its clock"
    return (
        f"its stamps are steadily {in_words(offset_s)} old, so its clock is taken to be slow and its readings are moved"
        " that much later. If they only arrive late, set trust_stamps = true for it in [[meters]]"
    )


def in_words(seconds: float) -> str:
    if seconds < 7170:
        return f"{seconds / 60:.0f} minutes"
    return f"{round(seconds / 3600, 1):g} hours" if seconds < 2 * DAY_S else f"{seconds / DAY_S:,.0f} days"
