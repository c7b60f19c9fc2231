"""From a group of messages to the journal entries that stand for it."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import Enum, auto

from ...connectors.domain.grid import DAY_S
from ...connectors.domain.readings import Message, Reading, WeatherReading
from ...connectors.domain.told import Event, Input
from ...connectors.mqtt.inbox import Delivered
from ...connectors.store.journal import Entry, Telling
from ..config import Config
from ..config.dealing import Shard
from ..metering import EventClock
from ..metering.decoder import Decoded, Decoder, Rejected
from ..metering.decoder.dating import in_words
from .tally import Tally


class Arrival(Enum):
    """What a message's time of arrival says about when it was sent."""

    PROMPT = auto()
    QUEUED = auto()  # nothing: a broker may have kept it, at any QoS, while the agent was away
    MISDATED = auto()  # nothing: the host's clock is wrong


class Intake:
    def __init__(self, config: Config, tally: Tally, is_cancelled: Callable[[Event], bool] = lambda _: False) -> None:
        self._tally, self.is_cancelled = tally, is_cancelled
        self._decoder = Decoder(config, on_warning=self._warn_of)
        self._believing_decoder = Decoder(config.model_copy(update={"clock": "event"}))
        self._sites: set[str] = set()
        self._max_sites = config.limits.meters + len(config.meters)
        self._shard = config.shard
        self._warned: set[str] = set()
        self._away_since_s: float | None = None
        self._cut_off: set[tuple[str, str]] = set()  # the channels whose held value has been ended for this absence
        clock = EventClock(config.grid, config.grace_s, self._set_aside, self._has)
        self.event_clock = clock if config.clock == "event" else None

    @property
    def tally(self) -> Tally:
        return self._tally

    def away_since(self, time_s: float | None) -> None:
        """Say when the queue that is about to come began."""
        if time_s != self._away_since_s:
            self._away_since_s, self._cut_off = time_s, set()

    def entries(self, group: Sequence[Delivered], arrival: Arrival, stored: Collection[int]) -> list[Entry]:
        """`stored` holds the receipts of the latest messages in the journal."""
        decode = (self._believing_decoder if arrival is Arrival.MISDATED else self._decoder).decode
        seen = set(stored) if any(delivered.repeated for delivered in group) else ()
        items: list[Decoded] = []
        receipts = []
        for delivered in group:
            message, packet_id, repeated = delivered
            if repeated and delivered.receipt in seen:
                self._tally.count("redelivered_messages")
                continue
            try:
                decoded = decode(message)
            except Rejected as rejected:
                self._reject(message, rejected.meter, rejected.reason, rejected.detail)
                continue
            except Exception as error:  # unacknowledged, the message would come back and end every restart
                self._reject(message, None, "unreadable", repr(error))
                continue
            if self._shard:  # some filters cannot be narrowed to a shard's sites
                decoded = [item for item in decoded if _is_for(self._shard, item)]
            if message.retained:  # the broker sends it again at each start
                decoded = [item for item in decoded if not (isinstance(item, Event) and self.is_cancelled(item))]
            if arrival is not Arrival.PROMPT and not message.retained:
                decoded = self._stamped(message, decoded, arrival)
            if decoded and isinstance(decoded[0], WeatherReading) and not self._admits(decoded[0].site):
                self._reject(message, None, "too_many_sites", "there is weather for more sites than limits.meters")
                continue
            items += decoded
            if packet_id:
                receipts.append(delivered.receipt)
        self._tally.count("messages", len(group))
        if not items:
            return []
        entries = self._split_at_closings(items)
        clock = self.event_clock.snapshot() if self.event_clock else None
        entries[-1] = entries[-1]._replace(receipts=receipts, clock=clock)
        return entries

    def _has(self, meter: str) -> bool:
        return not self._shard or self._shard.has(meter)

    def _reject(self, message: Message, meter: str | None, reason: str, detail: str) -> None:
        if meter and not self._has(meter):
            return
        now_s = self.event_clock.now_s if self.event_clock else None
        self._tally.reject(message.topic, meter, reason, detail, now_s or message.arrived_s)

    def _set_aside(self, reading: Reading, now_s: float) -> None:
        lead = in_words(reading.time_s - now_s)
        self._tally.set_aside(
            reading.meter, "ahead", f"its stamp is {lead} ahead of the site's time: set its clock", now_s
        )

    def _warn_of(self, meter: str, text: str, time_s: float) -> None:
        if len(self._warned) < self._max_sites and self._has(meter):
            self._warned.add(meter)  # warnings are stored, and anyone can invent ids
        if meter in self._warned:
            self._tally.warn_of(meter, text, time_s)

    def _admits(self, site: str) -> bool:
        if len(self._sites) < self._max_sites:
            self._sites.add(site)
        return site in self._sites

    def _stamped(self, message: Message, decoded: list[Decoded], arrival: Arrival) -> list[Decoded]:
        """Hours of readings dated to one second would make a spike. A counter's next reading covers the gap.

        The power from before the absence must not hold through it, since the queue shows that others followed.
        """
        kept = [item for item in decoded if not isinstance(item, Reading) or item.stamped]
        undated = [item for item in decoded if isinstance(item, Reading) and not item.stamped]
        if arrival is Arrival.QUEUED and self._away_since_s is not None:
            for item in undated:
                if item.kind not in ("counter", "interval") and (item.meter, item.channel) not in self._cut_off:
                    self._cut_off.add((item.meter, item.channel))
                    kept.append(item._replace(time_s=self._away_since_s, value=math.nan))
        for meter in {item.meter for item in undated}:
            self._reject(message, meter, "unknown_age", "it has no stamp, and was queued or met a wrong host clock")
        return kept

    def _split_at_closings(self, items: Iterable[Decoded]) -> list[Entry]:
        clock = self.event_clock
        entries = []
        weather: list[WeatherReading] = []
        readings: list[Reading] = []
        told: list[Event | Input] = []
        for item in items:
            if not isinstance(item, Reading):
                if isinstance(item, WeatherReading):
                    weather.append(item)
                else:
                    told.append(item)
            elif clock is None:
                readings.append(item)
            else:
                for reading in clock.admit(item):
                    if due := clock.advance(reading):
                        for start_s in worth_closing(due):
                            entries.append(Entry(weather, readings, start_s + due.step, told=_telling(told)))
                            weather, readings, told = [], [], []
                    readings.append(reading)
        return [*entries, Entry(weather, readings, told=_telling(told))]


def _telling(told: Sequence[Event | Input]) -> Telling | None:
    events, inputs = [one for one in told if isinstance(one, Event)], [one for one in told if isinstance(one, Input)]
    return Telling(events, inputs) if told else None


def _is_for(shard: Shard, item: Decoded) -> bool:
    if isinstance(item, Reading | Event):
        return shard.has(item.meter)
    return shard.shares(item.site) if isinstance(item, WeatherReading) else not item.owner or shard.has(item.owner)


def worth_closing(due: range, heard: Iterable[int] = (), days: int = 2) -> list[int]:
    """Of a long run of due slots: the first days, those in which something was heard, and the last."""
    first_days = due[: days * DAY_S // due.step]
    return sorted({*first_days, *(start_s for start_s in heard if start_s in due), *due[-1:]})
