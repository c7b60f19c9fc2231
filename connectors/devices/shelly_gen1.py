"""Shelly Gen1: a bare number on each topic."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .family import Device, Family, Value, under
from .payloads.values import parse_document
from .terms import Term

_TOPIC = re.compile(r"(.+)/((emeter|relay|light|roller|white|color)(?:/(\d))?/(power|energy|total|total_returned))")


def _filters(topic: str) -> list[str]:
    root = under("shellies", topic)
    ends = ("+/+/power", "+/+/energy", "emeter/+/total", "emeter/+/total_returned", "relay/power", "relay/energy")
    return [f"{root}/{end}" for end in ends]


def _read(message: Message, _: Device) -> Iterator[Value]:
    found = _TOPIC.fullmatch(message.topic)
    if not found:
        return
    key, component, index, quantity = found.groups("")[1:]
    if (component, quantity) == ("emeter", "energy"):
        return  # a counter according to some sources, and an interval according to others
    sign = -1 if quantity == "total_returned" else 1
    subject = "" if component == "emeter" else component
    term = Term("power" if quantity == "power" else "counter", key, sign, index, subject)
    yield Value(term, parse_document(message.payload), 6e4 if quantity == "energy" else 1e3)  # watt-minutes


def _recognise(message: Message) -> str | None:
    found = _TOPIC.fullmatch(message.topic)
    if not found or not found[1].startswith("shellies/"):
        return None
    return found[1] if found[1].count("/") > 1 else found[1].removeprefix("shellies/")


FAMILY = Family("Shelly Gen1", _filters, _read, _recognise, wills=lambda topic: [f"{under('shellies', topic)}/online"])
