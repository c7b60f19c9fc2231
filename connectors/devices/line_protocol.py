"""InfluxDB line protocol, as Telegraf publishes it. Tags say which meter a line is, and names what a field is."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .family import Device, Family, Value, as_object
from .names import term_of
from .payloads.lines import parse_lines

_NAMING_TAGS = ("id", "meter", "meter_id", "name", "device", "device_id", "entity_id")
_OF_COMPUTERS = ("total", "in", "out")  # Telegraf's memory, disks and swap
_LINE_START = re.compile(rb'[^\s{\["][^\n]{0,500}? [^\s=]{1,200}=[^\s=]')


def _read(message: Message, _: Device) -> Iterator[Value]:
    for tags, document in parse_lines(message.payload):
        phase = tags.pop("phase", "").lower().removeprefix("l")
        part = {"1": "l1", "2": "l2", "3": "l3", "a": "l1", "b": "l2", "c": "l3"}.get(phase)
        tags.pop("host", None)  # a container's changes at each start
        named = next((tags[tag] for tag in _NAMING_TAGS if tag in tags), None)
        for measurement, fields in document.items():
            series = named or "-".join(value for _tag, value in sorted(tags.items())) or measurement
            series += f"-{tags['slave_id']}" if named and "slave_id" in tags else ""
            for key, raw in as_object(fields).items():
                if key not in _OF_COMPUTERS and (meaning := term_of(measurement if key == "value" else key)):
                    term, divisor = meaning
                    term = term._replace(part=part or term.part, subject=f"{series} {term.subject}".strip())
                    yield Value(term, raw, divisor, document.get("time"), series, (measurement, *tags.values()))


FAMILY = Family(
    "Line protocol",
    filters=lambda topic: [topic],
    read=_read,
    recognise=lambda message: message.topic if _LINE_START.match(message.payload[:1000]) else None,
    has_series=True,
)
