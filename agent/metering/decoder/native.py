"""Readings on the native topic, `metercast/in/<meter>`."""

import math
from contextlib import suppress

from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.times import MAX_DELAY_S
from ....connectors.devices.payloads.values import parse_document, parse_number, parse_state
from ....connectors.domain.grid import DAY_S
from ....connectors.domain.readings import SENSORS, Kind, Message, Reading
from .dating import UNKNOWN_AGE, Dating, Stream

READINGS_PREFIX = "metercast/in/"
WEATHER_PREFIX = "metercast/weather/"
NATIVE_KEYS: dict[str, tuple[Kind, float]] = {  # each key's kind, and what gives kW or kWh
    "power_w": ("power", 1000.0),
    "total_kwh": ("counter", 1.0),
    "energy_kwh": ("interval", 1.0),
}


def decode_native(meter: str, message: Message, dating: Dating, stream: Stream, step_s: int) -> list[Reading]:
    document = parse_document(message.payload)
    if not isinstance(document, dict):
        if math.isnan(parse_number(document)) and not message.retained:
            return [Reading(meter, "power_w", "power", message.arrived_s, math.nan, 0.0, False)]
        raise Rejected("malformed", 'the payload must be a JSON object, such as {"power_w": 420}')
    is_interval = "energy_kwh" in document
    stamp_s = dating.date(stream, document.get("ts"), message, is_interval)
    seconds = 0.0
    if stamp_s is None:
        if message.retained:
            raise Rejected("retained", UNKNOWN_AGE)
        if is_interval and "power_w" not in document and "total_kwh" not in document:
            raise Rejected("bad_time", "energy_kwh needs a believable ts, or a redelivery would count twice")
    elif is_interval:
        seconds = step_s if document.get("seconds") is None else parse_number(document["seconds"])
        if not 0.01 <= seconds <= MAX_DELAY_S:
            raise Rejected("bad_time", f"seconds must be positive, and at most {MAX_DELAY_S // DAY_S} days")
    time_s, stamped = (message.arrived_s, False) if stamp_s is None else (stamp_s, True)
    sent_s = stream.sent_s
    readings: list[Reading] = []
    for key, value in document.items():
        if key in NATIVE_KEYS:
            kind, divisor = NATIVE_KEYS[key]
            number = (value if type(value) is float else parse_number(value)) / divisor
            if kind != "interval":
                readings.append(Reading(meter, key, kind, time_s, number, 0.0, stamped, sent_s))
            elif stamped:
                revision = _revision(document.get("revision"))
                readings.append(Reading(meter, key, kind, time_s, number, seconds, True, sent_s, revision))
        elif key in SENSORS:  # beside an interval's energy, a sensor describes that interval
            readings.append(Reading(meter, key, key, time_s - seconds, _sensor(value), 0.0, stamped, sent_s))
    if not readings:
        raise Rejected("no_reading", f"the payload has none of {', '.join([*NATIVE_KEYS, *SENSORS])}")
    if stamped:
        dating.remember(stream, message, readings)
    return readings


def _revision(value: object) -> float:
    if value is None:
        return 0.0
    with suppress(Rejected):
        if 0 <= (revision := parse_number(value)) < math.inf:
            return revision
    raise Rejected("bad_value", f"revision must be a number of 0 or more, not {repr(value)[:40]}")


def _sensor(value: object) -> float:
    try:
        return parse_state(value)
    except Rejected:
        return math.nan  # the load in the same message is still good
