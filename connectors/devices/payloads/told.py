"""The topics and payloads of events and inputs."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, timedelta, tzinfo
from typing import Any

import orjson

from ...domain.errors import InputError
from ...domain.ids import check_id
from ...domain.readings import Message
from ...domain.told import LARGEST_INPUT, Event, Input, check_event_id, check_input_name, checked_event
from .rejected import Rejected
from .times import parse_time
from .values import parse_document, parse_state

EVENT_PREFIX = "metercast/event/"
INPUT_PREFIX = "metercast/input/"

_POINT_BYTES = 64  # at most
_POINTS_AT_ONCE = 1000


def parse_told(message: Message, zone: tzinfo) -> Sequence[Event | Input]:
    """One object or a list. A bad entry refuses them all, as half a plan would mislead."""
    if not message.payload:  # a retained message is being cleared
        return []
    is_event = message.topic.startswith(EVENT_PREFIX)
    rest = message.topic.removeprefix(EVENT_PREFIX if is_event else INPUT_PREFIX)
    name, has_owner, owner = ("", "/", rest) if is_event else rest.partition("/")
    try:
        owner = check_id(owner) if has_owner else ""
    except InputError as error:
        raise Rejected("bad_id", str(error)) from None
    try:
        document = parse_document(message.payload)
        entries: list[Any] = document if isinstance(document, list) else [document]
        if not all(isinstance(entry, dict) for entry in entries):
            raise Rejected("malformed", "the payload must be a JSON object, or a list of them")
        if is_event:
            return [_event(owner, entry, zone) for entry in entries]
        return _inputs(check_input_name(name), owner, entries, zone)
    except InputError as error:
        raise Rejected("bad_event" if is_event else "bad_input", str(error), owner) from None
    except Rejected as rejected:
        rejected.meter = owner
        raise


def _event(meter: str, entry: dict[str, Any], zone: tzinfo) -> Event:
    id_, cancel = entry.get("id"), entry.get("cancel")
    if isinstance(id_, bool) or not isinstance(id_, str | int | None):
        raise InputError("`id` must be text or a whole number")
    if not isinstance(cancel, bool | None):
        raise InputError("`cancel` must be true or false")
    id_ = "" if id_ is None else str(id_)
    if cancel:
        return Event(meter, check_event_id(id_), "cancel")
    return event_between(meter, id_, str(entry.get("kind")), entry.get("start"), entry.get("end"), zone)


def event_between(meter: str, id_: str | None, kind: str, start: object, end: object, zone: tzinfo) -> Event:
    """A date alone as the end includes that day."""
    start_s = _time_s("start", start, zone)
    end_s = _time_s("end", end, zone)
    if isinstance(end, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", end.strip()):
        end_s = _time_s("end", str(date.fromisoformat(end.strip()) + timedelta(days=1)), zone)
    return checked_event(meter, id_, kind, start_s, end_s)


def _inputs(name: str, owner: str, entries: list[dict[str, Any]], zone: tzinfo) -> list[Input]:
    points: list[Input] = []
    for entry in entries:
        time_s = _time_s("ts", entry.get("ts"), zone)
        if points and time_s <= points[-1].time_s:  # the clocks may have gone back
            time_s = _time_s("ts", entry["ts"], zone, points[-1].time_s + 3600)
        if "value" not in entry or isinstance(entry["value"], list):
            raise InputError("each entry needs one `value`, which is null if it is unknown")
        if abs(value := parse_state(entry["value"])) > LARGEST_INPUT:
            raise InputError(f"the value {value:g} is beyond {LARGEST_INPUT:g}")
        points.append(Input(name, owner, time_s, value))
    return points


def _time_s(key: str, value: object, zone: tzinfo, near_s: float = 0.0) -> float:
    if (time_s := parse_time(value, zone, near_s)) is None:
        raise Rejected("bad_time", f"`{key}` must be a time such as 2026-03-02T10:00, or an epoch, not {value!r:.40}")
    return time_s


def told_payloads(items: Sequence[Event | Input], most_bytes: int) -> Iterator[tuple[str, bytes]]:
    """The topics and payloads that `parse_told` reads as these."""
    series: dict[str, list[dict[str, float]]] = {}
    for item in items:
        if isinstance(item, Input):
            topic = INPUT_PREFIX + (f"{item.name}/{item.owner}" if item.owner else item.name)
            series.setdefault(topic, []).append({"ts": item.time_s, "value": item.value})
        elif item.kind == "cancel":
            yield EVENT_PREFIX + item.meter, orjson.dumps({"id": item.id, "cancel": True})
        else:
            event = {"id": item.id, "kind": item.kind, "start": item.start_s, "end": item.end_s}
            yield EVENT_PREFIX + item.meter, orjson.dumps(event)
    at_once = max(1, min(_POINTS_AT_ONCE, most_bytes // _POINT_BYTES))
    for topic, points in series.items():
        for first in range(0, len(points), at_once):
            yield topic, orjson.dumps(points[first : first + at_once])
