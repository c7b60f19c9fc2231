"""The native weather payload."""

import math
from datetime import tzinfo

from ...domain.readings import PLAUSIBLE_WEATHER, WEATHER, Message, WeatherReading
from .rejected import Rejected
from .times import parse_time
from .values import parse_document, parse_number

_RANGES = dict(zip(WEATHER, PLAUSIBLE_WEATHER, strict=True))


def parse_weather(site: str, message: Message, zone: tzinfo) -> list[WeatherReading]:
    """One object or a list, past or future. A bad entry does not cost the rest of the list."""
    document = parse_document(message.payload)
    entries = document if isinstance(document, list) else [document]
    readings: list[WeatherReading] = []
    refusal = None
    for entry in entries:
        try:
            if not isinstance(entry, dict):
                raise Rejected("malformed", "weather must be a JSON object, or a list of them")
            if entry.get("ts") is not None:
                time_s = parse_time(entry["ts"], zone, readings[-1].time_s + 1801 if readings else message.arrived_s)
            else:
                time_s = None if message.retained or len(entries) > 1 else message.arrived_s
            if time_s is None:
                raise Rejected("bad_time", "weather needs a ts: ISO 8601, or an epoch")
            values = tuple(_within(parse_number(entry.get(name)), *_RANGES[name]) for name in WEATHER)
            if all(map(math.isnan, values)):
                raise Rejected("no_reading", f"the payload has no plausible {', '.join(WEATHER)}")
            readings.append(WeatherReading(site, time_s, values))
        except Rejected as rejected:
            refusal = rejected
    if refusal and not readings:
        raise refusal
    return readings


def _within(value: float, low: float, high: float) -> float:
    return value if low <= value <= high else math.nan
