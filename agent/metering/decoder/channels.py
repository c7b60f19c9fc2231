"""Readings of the channels that the config lists: a field of JSON or of line protocol, or a bare number."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ....connectors.devices.payloads.fields import ABSENT, Path, parse_path, pick
from ....connectors.devices.payloads.lines import parse_lines
from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.values import parse_document, parse_number, parse_state
from ....connectors.domain.ids import make_id
from ....connectors.domain.readings import Message, Reading
from ...config.meters import ChannelConfig, MeterConfig
from ..meter import RETAINED
from .dating import UNKNOWN_AGE, Dating


@dataclass(slots=True)
class Tap:
    """A channel of the config, as it applies to one topic."""

    meter: MeterConfig
    channel: ChannelConfig
    matches: list[str]
    id: str | None  # None where a line's tags are part of it
    path: Path
    time_path: Path | None


def tap_of(meter: MeterConfig, channel: ChannelConfig, matches: list[str]) -> Tap:
    time_field = channel.time_field or ("time" if channel.format == "line" else None)
    meter_id = None if "+" in channel.tags.values() else make_id(meter.fill_id(matches)) if meter.pattern else meter.id
    path = parse_path(channel.field) if channel.field else ()
    return Tap(meter, channel, matches, meter_id, path, parse_path(time_field) if time_field else None)


def decode_channels(taps: list[Tap], message: Message, dating: Dating) -> list[Reading]:
    """One channel's bad value does not cost the others theirs: beside them, it counts as "no value"."""
    readings: list[Reading] = []
    unreadable: list[Reading] = []
    refusal = None
    documents: dict[str, list[tuple[dict[str, str], object]]] = {}
    for tap in taps:
        try:
            form = tap.channel.format
            if form not in documents:
                payload = message.payload
                documents[form] = [*parse_lines(payload)] if form == "line" else [({}, parse_document(payload))]
            for tags, document in documents[form]:
                meter = _meter_of(tap, tags)
                if meter:
                    readings += _decode_channel(tap, meter, document, message, dating)
        except Rejected as rejected:
            rejected.meter = tap.id
            refusal = refusal or rejected
            if rejected.reason == "bad_value" and tap.id and not (tap.time_path or message.retained):
                unreadable += _no_values([tap.channel], tap.id, message.arrived_s)
    if refusal and not readings:
        raise refusal
    return readings + unreadable


def _decode_channel(tap: Tap, meter: str, document: object, message: Message, dating: Dating) -> list[Reading]:
    channel, kind = tap.channel, tap.channel.kind
    value = pick(document, tap.path)
    if value is ABSENT:
        if isinstance(document, dict | list):
            return []  # an absent key means "unchanged"
        if kind != "availability" and not math.isnan(parse_number(document)):
            raise Rejected("malformed", f"the payload is a bare number, so it has no field {channel.field!r}")
        value = document
    if kind == "availability":
        online = message.retained or parse_state(value) > 0
        return [] if online else _no_values(tap.meter.channels, meter, message.arrived_s)
    number = (parse_state(value) if kind == "occupancy" else parse_number(value)) / channel.divisor
    reading = Reading(meter, channel.name, kind, message.arrived_s, number, 0.0, False)
    if dated := dating.dated(reading, None if tap.time_path is None else pick(document, tap.time_path), message):
        return [dated]
    if _may_be_idle(tap.meter, channel, number):
        return [reading._replace(channel=channel.name + RETAINED)]
    raise Rejected("retained", UNKNOWN_AGE)


def _meter_of(tap: Tap, tags: dict[str, str]) -> str | None:
    """The meter that a line with these tags belongs to, if any."""
    wanted = tap.channel.tags
    if wanted and any(key not in tags or value not in ("+", tags[key]) for key, value in wanted.items()):
        return None
    return tap.id or make_id(tap.meter.fill_id(tap.matches + [tags[key] for key in wanted if wanted[key] == "+"]))


def _no_values(channels: Iterable[ChannelConfig], meter: str, time_s: float) -> list[Reading]:
    return [
        Reading(meter, channel.name, channel.kind, time_s, math.nan, 0.0, False)
        for channel in channels
        if channel.kind != "availability"
    ]


def _may_be_idle(config: MeterConfig, channel: ChannelConfig, value: float) -> bool:
    """Whether a retained value may be all that is heard of one term of a sum: an unused tariff, a charger at 0."""
    terms = config.sums[0] if config.sums else ()
    if channel.kind == "counter":
        return not math.isnan(value) and sum(term.kind == "counter" for term in terms) > 1
    return value == 0 and len(terms) + bool(config.device) > 1 and channel in terms and channel.kind == "power"
