"""From a message to the readings of the config's presets, before their stamps are weighed."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ....connectors.devices.family import Device, Family, Value
from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.topics import Filters, count_wildcards
from ....connectors.devices.payloads.values import parse_document, parse_number, parse_state
from ....connectors.devices.terms import Term
from ....connectors.domain.ids import make_id
from ....connectors.domain.readings import Message, Reading
from ...config.meters import MAX_CHANNELS, MeterConfig

MAX_TERMS = 2 * MAX_CHANNELS


class DeviceTap(NamedTuple):
    """A preset of the config, as it applies to one topic."""

    meter: MeterConfig
    family: Family
    matches: tuple[str, ...]
    is_will: bool
    id: str | None  # None where each series of the topic is a meter


class Undated(NamedTuple):
    reading: Reading
    stamp: object = None
    may_be_idle: bool = False  # it may be silent for hours, so that even a retained value is of use


class DeviceReader:
    def __init__(self, meters: Sequence[MeterConfig], max_cached: int) -> None:
        self.topics: dict[str, list[MeterConfig]] = {}
        for meter in meters:
            for topic in meter.device_topics:
                self.topics.setdefault(topic, []).append(meter)
        self._filters = Filters(self.topics)
        self._max_cached = max_cached
        self._devices: dict[tuple[str, tuple[str, ...]], Device] = {}
        self._channels: dict[str, dict[Term, str]] = {}  # of each meter, those that have had a value

    def taps(self, topic: str) -> list[DeviceTap]:
        return [
            _tap(meter, family, pattern, found)
            for pattern, found in self._filters.matching(topic)
            for meter in self.topics[pattern]
            if (family := meter.family)
        ]

    def read(self, tap: DeviceTap, message: Message) -> Iterator[Undated]:
        if tap.is_will:
            if tap.id and not message.retained and _is_offline(message.payload):
                for term, channel in self._channels.get(tap.id, {}).items():
                    yield Undated(Reading(tap.id, channel, term.kind, message.arrived_s, math.nan, 0.0, False))
            return
        if max(len(self._devices), len(self._channels)) >= self._max_cached:
            self._devices.clear()
            self._channels.clear()
        config, refusal = tap.meter, None
        device = self._devices.get((config.id, tap.matches))
        if device is None:
            device = self._devices[config.id, tap.matches] = Device((config.topic or "").rstrip("/"))
        for value in tap.family.read(message, device):
            if config.part and not value.is_in(config.part):
                continue
            meter, term = tap.id or make_id(config.fill_id([*tap.matches, value.series])), value.term
            try:
                number = number_of(value)
            except Rejected as rejected:
                number, refusal = math.nan, rejected
            name = self._channels.get(meter, {}).get(term)
            if name is None:
                if math.isnan(number):
                    continue  # such as the second phase of a single-phase system
                name = f"{config.device_prefix}{term}"
                if len(channels := self._channels.setdefault(meter, {})) < MAX_TERMS:
                    channels[term] = name
            is_register = term.kind == "counter" and (term.sign < 0 or term.part.startswith("t"))
            reading = Reading(meter, name, term.kind, message.arrived_s, number, 0.0, False)
            yield Undated(reading, value.stamp, is_register)
        if refusal:
            raise refusal


def number_of(value: Value) -> float:
    return (parse_state if value.term.kind == "occupancy" else parse_number)(value.raw) / value.divisor


def _tap(meter: MeterConfig, family: Family, pattern: str, found: list[str]) -> DeviceTap:
    matches = tuple(found[: count_wildcards(meter.topic or "")])
    meter_id = (
        None if f"{{{len(matches) + 1}}}" in meter.id else make_id(meter.fill_id(matches)) if matches else meter.id
    )
    return DeviceTap(meter, family, matches, meter.device_topics[pattern], meter_id)


def _is_offline(payload: bytes) -> bool:
    document = parse_document(payload)
    return str(document.get("state") if isinstance(document, dict) else document).lower() in ("offline", "false")
