"""Sensors that publish a bare state on one topic, and their unit, if at all, on another."""

from collections.abc import Iterator

from ..domain.readings import Message
from .family import Device, Value
from .names import MAX_NAME, measure_of, term_of
from .payloads.values import parse_document
from .terms import Term

_MAX_ENTITIES = 200
_FOLLOWS_S = 5.0


def read_state(name: str, message: Message, device: Device, alone: bool) -> Iterator[Value]:
    """`alone` says that the config names this very sensor, so that it is the load whatever it is called."""
    if len(message.payload) <= MAX_NAME and (name in device.states or len(device.states) < _MAX_ENTITIES):
        device.states[name] = message
    if meaning := _meaning(name, device, alone):
        yield Value(meaning[0], parse_document(message.payload), meaning[1])


def read_unit(name: str, unit: object, message: Message, device: Device, alone: bool) -> Iterator[Value]:
    """A unit follows the state that it belongs to, so a new one has that state read again."""
    if not isinstance(unit, str) or not unit or (name not in device.units and len(device.units) >= _MAX_ENTITIES):
        return
    before = _meaning(name, device, alone)
    device.units[name] = unit[:20]
    after, state = _meaning(name, device, alone), device.states.get(name)
    if after == before or not state:
        return
    if before and (not after or after[0] != before[0]):
        yield Value(before[0], None)
    if after and state.retained == message.retained and message.arrived_s - state.arrived_s < _FOLLOWS_S:
        yield Value(after[0], parse_document(state.payload), after[1])


def _meaning(name: str, device: Device, alone: bool) -> tuple[Term, float] | None:
    unit = device.units.get(name)
    meaning = term_of(name, unit)
    if not alone:
        return meaning
    meaning = meaning or measure_of(unit or "W")
    return (Term(meaning[0].kind, name), meaning[1]) if meaning else None
