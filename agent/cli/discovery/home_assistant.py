"""The power and energy sensors in Home Assistant's discovery messages."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ....connectors.devices.family import as_object, parse_object
from ....connectors.devices.names import measure_of, term_of
from ....connectors.devices.terms import Term
from ....connectors.domain.readings import Message
from .templates import read_template

CONFIG_TOPIC = re.compile(r".+?/(sensor|device)/(?:([^/]+)/)?([^/]+)/config")
_MAX_TEXT = 500
_LONG = {
    "stat_t": "state_topic",
    "val_tpl": "value_template",
    "unit_of_meas": "unit_of_measurement",
    "dev_cla": "device_class",
    "stat_cla": "state_class",
    "avty": "availability",
    "avty_t": "availability_topic",
    "avty_tpl": "availability_template",
    "pl_avail": "payload_available",
    "pl_not_avail": "payload_not_available",
    "t": "topic",
    "dev": "device",
    "ids": "identifiers",
    "cns": "connections",
    "cmps": "components",
    "p": "platform",
}
_WILL_WORDS = {("online", "offline"), ("true", "false"), ("1", "0"), ("connected", "disconnected")}


class Entity(NamedTuple):
    device: str  # identifies it
    name: str  # the device's
    term: Term
    topic: str
    unit: str
    field: str | None = None
    factor: float | None = 1.0  # None where the template is not understood
    will: tuple[str, str | None] | None = None  # topic and field


def parse_entities(message: Message) -> Iterator[Entity]:
    """An empty payload, which deletes a config, gives none."""
    found = CONFIG_TOPIC.fullmatch(message.topic)
    if not found:
        return
    root = _expanded(parse_object(message.payload))
    components = as_object(root.get("components")) if found[1] == "device" else {found[3]: {"platform": "sensor"}}
    for name, component in components.items():
        config = root | _expanded(component)
        if config.get("platform") == "sensor" and (entity := _entity(config, name, found[2] or found[3])):
            yield entity


def _entity(config: dict[str, object], object_id: str, node: str) -> Entity | None:
    topic, unit = _topic(config, "state_topic", config), _text(config, "unit_of_measurement")
    measure = measure_of(unit)
    if not topic or not measure or topic.startswith("metercast/") or len(unit) > 20:
        return None
    if config.get("device_class") not in (None, "power", "energy"):
        return None
    if measure[0].kind == "counter" and config.get("state_class") == "measurement":
        return None  # a level, such as a battery's charge
    device = _expanded(config.get("device"))
    device_name = _text(device, "name") or node
    template = config.get("value_template")
    field, factor = (read_template(template) or (None, None)) if isinstance(template, str) and template else (None, 1.0)
    name = _text(config, "name") or field or object_id
    meaning = term_of(re.sub(f"^{re.escape(device_name)}[ _-]", "", name, flags=re.IGNORECASE), unit)
    if not meaning:
        return None
    identity = device.get("identifiers") or device.get("connections") or device_name
    identity = identity[0] if isinstance(identity, list) else identity
    return Entity(str(identity)[:_MAX_TEXT], device_name, meaning[0], topic, unit, field, factor, _will(config))


def _will(config: dict[str, object]) -> tuple[str, str | None] | None:
    listed = config.get("availability")
    entry = _expanded(listed[-1] if isinstance(listed, list) and listed else listed) if listed else config
    topic = _topic(entry, "topic" if listed else "availability_topic", config)
    template = read_template(_text(entry, "value_template" if listed else "availability_template") or "{{value}}")
    words = (str(entry.get("payload_available", "online")), str(entry.get("payload_not_available", "offline")))
    return (topic, template[0]) if topic and template and (words[0].lower(), words[1].lower()) in _WILL_WORDS else None


def _expanded(table: object) -> dict[str, object]:
    return {_LONG.get(key, key): value for key, value in as_object(table).items()}


def _text(table: dict[str, object], key: str) -> str:
    value = table.get(key)
    return value if isinstance(value, str) and len(value) <= _MAX_TEXT else ""


def _topic(table: dict[str, object], key: str, config: dict[str, object]) -> str:
    return re.sub(r"^~|~$", lambda _: _text(config, "~") or "~", _text(table, key))
