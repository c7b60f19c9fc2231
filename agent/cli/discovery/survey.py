"""What has been heard on a broker, kept within fixed bounds."""

import contextlib
import json
import math
import re
from collections import OrderedDict
from dataclasses import dataclass, field

from ....connectors.devices import FAMILIES
from ....connectors.devices.family import Device, parse_object
from ....connectors.devices.names import term_of
from ....connectors.devices.payloads.rejected import Rejected
from ....connectors.devices.payloads.values import parse_number
from ....connectors.devices.terms import Term
from ....connectors.domain.readings import Message
from ...metering.decoder import NATIVE_KEYS, READINGS_PREFIX
from ...metering.decoder.presets import MAX_TERMS, number_of
from .home_assistant import CONFIG_TOPIC, Entity, parse_entities

MAX_DEVICES = 10_000
MAX_VALUES = 100_000
MAX_ENTITIES = 20_000
MAX_LATEST_BYTES = 16 * 2**20
_MAX_PAYLOAD = 262_144
_MAX_TOPIC = 500
_OVERHEAD_BYTES = 300  # of keeping one message

_TASMOTA_DISCOVERY = re.compile(r"(tasmota/discovery/[^/]+)/(?:config|sensors)")
_NATIVE = {Term(kind, key): divisor for key, (kind, divisor) in NATIVE_KEYS.items()}
_NOT_IN_A_TOPIC = re.compile(r"[+#\0]")
_WILL = re.compile(r"tele/([^/]+)/LWT")


@dataclass(slots=True)
class Heard:
    device: Device
    values: dict[Term, float] = field(default_factory=dict)  # the latest, in kW or kWh
    is_live: bool = False


class Survey:
    def __init__(self) -> None:
        self.messages = 0
        self.is_full = False  # something that was recognised had to be left out
        self.devices: dict[tuple[str, str], Heard] = {}  # by preset and topic
        self.entities: dict[str, list[Entity]] = {}  # by the topic that announced them
        self.latest: OrderedDict[str, Message] = OrderedDict()  # a state can come before the config that explains it
        self._latest_bytes = self._values = self._entities = 0

    def hear(self, message: Message) -> None:
        self.messages += 1
        if len(message.payload) > _MAX_PAYLOAD or len(message.topic) > _MAX_TOPIC:
            return
        with contextlib.suppress(Rejected):
            if CONFIG_TOPIC.fullmatch(message.topic):
                self._hear_config(message)
            elif message.topic.startswith(READINGS_PREFIX):
                self._hear_native(message)
            elif not message.topic.startswith("metercast/"):
                self._keep(message)
                self._hear_device(message)
                self._hear_tasmota_discovery(message)

    def silent_tasmotas(self) -> list[str]:
        """Those that are online, and have not said whether they measure."""
        online = (_WILL.fullmatch(topic) for topic, message in self.latest.items() if message.payload == b"Online")
        names = (found[1] for found in online if found and f"tele/{found[1]}/SENSOR" not in self.latest)
        return sorted(name for name in names if ("tasmota", name) not in self.devices)

    def _keep(self, message: Message) -> None:
        replaced = self.latest.pop(message.topic, None)
        self.latest[message.topic] = message
        self._latest_bytes += _size(message) - (_size(replaced) if replaced else 0)
        while self._latest_bytes > MAX_LATEST_BYTES:
            self._latest_bytes -= _size(self.latest.popitem(last=False)[1])

    def _hear_config(self, message: Message) -> None:
        entities = list(parse_entities(message))
        self._entities -= len(self.entities.pop(message.topic, ()))
        if self._entities + len(entities) > MAX_ENTITIES:
            self.is_full = True
        elif entities:
            self.entities[message.topic] = entities
            self._entities += len(entities)

    def _hear_native(self, message: Message) -> None:
        key = ("native", message.topic.removeprefix(READINGS_PREFIX))
        document, heard = parse_object(message.payload), self.devices.get(key) or Heard(Device(key[1]))
        for term, divisor in _NATIVE.items():
            if term.key in document:
                self._note(key, heard, term, parse_number(document[term.key]) / divisor, message)

    def _hear_device(self, message: Message) -> None:
        if _NOT_IN_A_TOPIC.search(message.topic):  # no broker sends one, but Tasmota's discovery can name one
            return
        for name, family in FAMILIES.items():
            if not (topic := family.recognise(message)):
                continue
            heard = self.devices.get((name, topic)) or Heard(Device(topic))
            messages = [message]
            if name == "statestream":  # any of an entity's topics may be the one that gives it away
                ends = ("unit_of_measurement", "state")
                messages = [one for end in ends if (one := self.latest.get(f"{topic}/{end}"))]
                if not term_of(topic.rpartition("/")[2], "W"):
                    continue
            for one in messages:
                for value in family.read(one, heard.device):
                    with contextlib.suppress(Rejected):
                        self._note((name, topic), heard, value.term, number_of(value), one)

    def _hear_tasmota_discovery(self, message: Message) -> None:
        """Tasmota reports only every five minutes, but its own discovery keeps a copy of one report."""
        found = _TASMOTA_DISCOVERY.fullmatch(message.topic)
        config, sensors = (self.latest.get(f"{found[1]}/{end}") if found else None for end in ("config", "sensors"))
        if not (config and sensors):
            return
        names = parse_object(config.payload)
        root = str(names.get("ft", "%prefix%/%topic%/")).rstrip("/")
        fills = {
            "prefix": "tele",
            "topic": names.get("t"),
            "hostname": names.get("hn"),
            "id": str(names.get("mac"))[-6:],
        }
        root = re.sub(r"%(\w+)%", lambda token: str(fills.get(token[1]))[:_MAX_TOPIC], root[:100])
        if len(root) < _MAX_TOPIC and f"{root}/SENSOR" not in self.latest:
            report = json.dumps(parse_object(sensors.payload).get("sn")).encode()
            self._hear_device(Message(f"{root}/SENSOR", report, message.arrived_s, retained=True))

    def _note(self, key: tuple[str, str], heard: Heard, term: Term, number: float, message: Message) -> None:
        if term not in heard.values:
            if math.isnan(number) or len(str(term)) > _MAX_TOPIC:
                return
            most = MAX_VALUES if key[0] == "line-protocol" else MAX_TERMS  # one topic carries many meters
            has_room = key in self.devices or len(self.devices) < MAX_DEVICES
            if not has_room or self._values >= MAX_VALUES or len(heard.values) >= most:
                self.is_full = True
                return
            self._values += 1
        self.devices[key] = heard
        heard.values[term] = number
        heard.is_live = heard.is_live or not message.retained


def _size(message: Message) -> int:
    return len(message.topic) + len(message.payload) + _OVERHEAD_BYTES
