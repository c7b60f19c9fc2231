"""OpenEnergyMonitor's emonHub: one topic a variable, JSON for a node, or its values by position."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .family import Device, Family, Value, under
from .names import term_of
from .payloads.values import parse_document
from .terms import Term

_POSITIONAL = re.compile(r".+/rx/[^/]+/values")


def _filters(topic: str) -> list[str]:
    if topic.isdecimal():
        return [f"emonhub/rx/{topic}/values", f"emon/{topic}", f"emon/{topic}/+"]
    if "/rx/" in topic:
        return [f"{topic.removesuffix('/values')}/values"]
    return [under("emon", topic), f"{under('emon', topic)}/+"]


def _read(message: Message, _: Device) -> Iterator[Value]:
    if _POSITIONAL.fullmatch(message.topic):  # nothing names the columns, and most nodes send a power first
        yield Value(Term("power", "values[0]", feed="values"), parse_document(message.payload.partition(b",")[0]), 1e3)
        return
    document = parse_document(message.payload)
    feed = "json" if isinstance(document, dict) else "topics"
    fields = document if isinstance(document, dict) else {message.topic.rpartition("/")[2]: document}
    for key, raw in fields.items():
        if meaning := term_of(key, energy_unit="Wh"):
            term, divisor = meaning
            yield Value(term._replace(feed=term.feed + feed), raw, divisor, fields.get("time"))


def _recognise(message: Message) -> str | None:
    found = re.fullmatch(r"emon/([^/]+)(/[^/]+)?", message.topic)
    return found[1] if found else message.topic if re.fullmatch(r"emonhub/rx/\d+/values", message.topic) else None


FAMILY = Family("emonHub", _filters, _read, _recognise)
