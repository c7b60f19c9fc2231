"""Tasmota: the `ENERGY` object of plugs and meters, and the objects that SML scripts name freely.

`Time` is read only if it says its zone, since the device's zone is often not the site's.
"""

import re
from collections.abc import Iterator
from datetime import UTC

from ..domain.readings import Message
from .family import Device, Family, Value, as_object, parse_object
from .names import term_of
from .payloads.times import parse_time
from .terms import Term

_ZONE = re.compile(r"(Z|[+-]\d\d:\d\d)$")
_ENERGY = {
    "Total": (Term("counter", "Total"), 1.0),
    "ExportActive": (Term("counter", "ExportActive", -1), 1.0),
    "Power": (Term("power", "Power"), 1e3),
}


def _roots(topic: str) -> list[str]:
    topic = topic.removesuffix("/SENSOR")
    return [topic] if "tele" in topic.split("/") else [f"tele/{topic}", f"{topic}/tele"]


def _read(message: Message, _: Device) -> Iterator[Value]:
    document = parse_object(message.payload)
    time = document.get("Time")
    stamp = None if isinstance(time, str) and not _ZONE.search(time) else parse_time(time, UTC, 0)
    for name, content in document.items():
        for key, raw in as_object(content).items():
            meaning = _ENERGY.get(key) if name == "ENERGY" else term_of(key)
            if not meaning:
                continue
            term, divisor = meaning
            if name != "ENERGY":
                term = term._replace(subject=f"{name} {term.subject}".strip())
            if isinstance(raw, list):
                for index, item in enumerate(raw):
                    output = term._replace(key=f"{key}[{index}]", part=str(index))
                    yield Value(output, item, divisor, stamp, labels=(name,))
            else:
                yield Value(term, raw, divisor, stamp, labels=(name,))


def _recognise(message: Message) -> str | None:
    if usual := re.fullmatch(r"tele/([^/]+)/SENSOR", message.topic):
        return usual[1]
    return message.topic if message.topic.endswith("/SENSOR") and "tele" in message.topic.split("/") else None


FAMILY = Family(
    "Tasmota",
    filters=lambda topic: [f"{root}/SENSOR" for root in _roots(topic)],
    read=_read,
    recognise=_recognise,
    wills=lambda topic: [f"{root}/LWT" for root in _roots(topic)],
)
