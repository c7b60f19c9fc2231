"""ESPHome: a node's sensors, or one of them. Units come from its discovery messages, or else from the names."""

import re
from collections.abc import Iterator

from ..domain.readings import Message
from .entities import read_state, read_unit
from .family import Device, Family, Value, parse_object
from .payloads.topics import count_wildcards


def _split(topic: str) -> tuple[str, str]:
    node, _, sensor = topic.removesuffix("/state").partition("/sensor/")
    return node, sensor


def _filters(topic: str) -> list[str]:
    node, sensor = _split(topic)
    name = node.rpartition("/")[2]
    filters = [f"{node}/sensor/{sensor or '+'}/state"]
    if count_wildcards(name) == count_wildcards(node):
        filters.append(f"homeassistant/sensor/{name}/{sensor or '+'}/config")
    return filters


def _read(message: Message, device: Device) -> Iterator[Value]:
    *_, name, last = message.topic.split("/")
    alone = _split(device.topic)[1] not in ("", "+")
    if last == "state":
        return read_state(name, message, device, alone)
    config = parse_object(message.payload)
    return read_unit(name, config.get("unit_of_meas", config.get("unit_of_measurement")), message, device, alone)


def _recognise(message: Message) -> str | None:
    found = re.fullmatch(r"(.+)/sensor/[^/]+/state", message.topic)
    return found[1] if found else None


FAMILY = Family("ESPHome", _filters, _read, _recognise, wills=lambda topic: [f"{_split(topic)[0]}/status"])
