"""Victron Venus OS, which publishes only while someone keeps asking."""

import re
from collections.abc import Iterable, Iterator

from ..domain.readings import Message
from .family import Device, Family, Value, as_object
from .payloads.values import parse_document
from .terms import Term

_SYSTEM = re.compile(r"N/[^/]+/system/0/Ac/(Consumption|Grid)/L([123])/Power")
_METER = re.compile(r"N/[^/]+/(\w+/\d+)/Ac/(?:L([123])/)?(Power|Energy/Forward|Energy/Reverse)")
_PORTAL = re.compile(r"N/([\w-]{1,64})/(?:heartbeat|keepalive|\w+/\d+/.+)")
_PATHS = ("Power", "+/Power", "Energy/Forward", "Energy/Reverse")
_EVERY_S = 30.0
_MAX_PORTALS = 1000


def portal_of(topic: str) -> str:
    return topic.removeprefix("N/").partition("/")[0]


def _filters(topic: str) -> list[str]:
    """The topic is a portal id, or goes on to one service, such as `<portal id>/grid/30`."""
    root, service = f"N/{portal_of(topic)}", "/".join(topic.removeprefix("N/").split("/")[1:3])
    if service and not service.startswith("system"):
        return [f"{root}/{service if '/' in service else service + '/+'}/Ac/{path}" for path in _PATHS]
    system = ("Serial", "Ac/Consumption/+/Power", "Ac/Grid/+/Power")  # `Serial` reveals a portal behind a wildcard
    return [f"{root}/system/0/{path}" for path in system] + [f"{root}/grid/+/Ac/{path}" for path in _PATHS]


def _read(message: Message, _: Device) -> Iterator[Value]:
    if found := _SYSTEM.fullmatch(message.topic):
        subject = "" if found[1] == "Consumption" else "system grid"
        term = Term("power", f"{found[1]}/L{found[2]}/Power", 1, f"l{found[2]}", subject)
    elif found := _METER.fullmatch(message.topic):
        key, part = message.topic.split("/", 2)[2], f"l{found[2]}" if found[2] else ""
        term = Term("power" if found[3] == "Power" else "counter", key, -1 if "Reverse" in key else 1, part, found[1])
    else:
        return
    raw = as_object(parse_document(message.payload)).get("value")  # an empty payload: the device has vanished
    yield Value(term, raw, 1e3 if term.kind == "power" else 1)


def _recognise(message: Message) -> str | None:
    found = _PORTAL.fullmatch(message.topic)
    return found[1] if found else None


class KeepAlive:
    """Says what to publish so that the portals go on sending. It only ever asks to read: `W/` would change settings."""

    def __init__(self, portals: Iterable[str], learns: bool) -> None:
        self._asked_s: dict[str, float | None] = dict.fromkeys(portals)
        self._learns = learns

    def hear(self, message: Message) -> None:
        if self._learns and len(self._asked_s) < _MAX_PORTALS and (portal := _recognise(message)):
            self._asked_s.setdefault(portal, None)

    def start_over(self) -> None:
        """Changes have been missed, so the next request is for every value."""
        self._asked_s = dict.fromkeys(self._asked_s)

    def due(self, now_s: float) -> Iterator[tuple[str, str]]:
        for portal, asked_s in self._asked_s.items():
            if asked_s is None or now_s - asked_s >= _EVERY_S:
                self._asked_s[portal] = now_s
                yield f"R/{portal}/keepalive", "" if asked_s is None else '{"keepalive-options":["suppress-republish"]}'


FAMILY = Family("Victron", _filters, _read, _recognise)
