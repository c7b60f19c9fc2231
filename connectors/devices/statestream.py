"""Home Assistant's mqtt_statestream: one entity, whose unit is published only with `publish_attributes`."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .entities import read_state, read_unit
from .family import Device, Family, Value
from .payloads.values import parse_document

_BASES = ("homeassistant", "ha", "statestream")


def _filters(topic: str) -> list[str]:
    entity = topic.removesuffix("/state")
    roots = [entity] if "/" in entity else [f"{base}/sensor/{entity.removeprefix('sensor.')}" for base in _BASES]
    return [f"{root}/{last}" for root in roots for last in ("state", "unit_of_measurement")]


def _read(message: Message, device: Device) -> Iterator[Value]:
    *_, name, last = message.topic.split("/")
    alone = not device.topic.removesuffix("/state").endswith("+")
    if last == "state":
        values = read_state(name, message, device, alone)
    else:
        values = read_unit(name, parse_document(message.payload), message, device, alone)
    return (value._replace(term=value.term._replace(sign=1, part="", subject="")) for value in values)


def _recognise(message: Message) -> str | None:
    """An entity's state looks like an ESPHome sensor's, so it takes a usual base topic or an attribute to tell."""
    found = re.fullmatch(r"((.+)/sensor/[^/]+)/(state|unit_of_measurement|last_updated|last_changed)", message.topic)
    is_usual = found and re.search(r"^(ha|hass)(/|$)|home.?assistant|statestream", found[2])
    return found[1] if found and (is_usual or found[3] != "state") else None


FAMILY = Family("Home Assistant statestream", _filters, _read, _recognise)
