"""DSMR-reader's three outputs: JSON, one topic a field, and the raw P1 telegram. "Delivered" is import."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .family import Device, Family, Value, parse_object
from .names import term_of
from .payloads.values import parse_document
from .terms import Term

_TOPIC = re.compile(r"(.+)/(json|raw|reading(?:/[^/]+)?)")
_OBIS = re.compile(r"^1-0:([12]\.[78]\.\d)\(([\d.]{1,20})\*(k?Wh?)\)", re.MULTILINE)


def _root(topic: str) -> str:
    found = _TOPIC.fullmatch(topic)
    return found[1] if found else topic


def _read(message: Message, _: Device) -> Iterator[Value]:
    last = message.topic.rpartition("/")[2]
    if last == "raw":
        for code, number, unit in _OBIS.findall(message.payload.decode("ascii", "replace")):
            if meaning := term_of(code, unit):
                yield Value(meaning[0]._replace(feed="telegram"), number, meaning[1])
        return
    document = parse_object(message.payload) if last == "json" else {last: parse_document(message.payload)}
    for key, raw in document.items():
        if term := _term(key):
            yield Value(term._replace(feed="json" if last == "json" else "reading"), raw, 1, document.get("timestamp"))


def _term(key: str) -> Term | None:
    """Power is in kW, whatever it has been renamed to. The gas meter, `extra_device_delivered`, has no term."""
    meaning = term_of(key.removeprefix("phase_"))
    if not meaning or meaning[0].subject or "power_current" in key:  # that one is in amperes
        return None
    term = meaning[0]
    return term._replace(key=key, part=f"t{term.part}" if term.part.isdecimal() else term.part)


def _recognise(message: Message) -> str | None:
    found = _TOPIC.fullmatch(message.topic)
    is_dsmr = "/electricity_" in message.topic or re.search(rb"electricity_delivered_1|1-0:1\.8\.1\(", message.payload)
    return found[1] if found and (is_dsmr or found[1] == "dsmr") else None


FAMILY = Family(
    "DSMR-reader", lambda topic: [f"{_root(topic)}/{end}" for end in ("json", "raw", "reading/+")], _read, _recognise
)
