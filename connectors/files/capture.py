"""MQTT captures, as `mosquitto_sub -F %j` writes them: one JSON object a line."""

import contextlib
import json
import re
from datetime import datetime, tzinfo
from typing import Any

import numpy as np

from ..domain.errors import InputError
from ..domain.readings import Message
from . import limits
from .far_dates import check_dates
from .options import Note

_LONG_LINE = 100_000


def is_capture(text: str) -> bool:
    head = text[:10_000]
    return all(re.search(mark, head, re.MULTILINE) for mark in (r"^[ \t[]*\{", r'"topic"\s*:', r'"payload'))


def parse_capture(text: str, zone: tzinfo, note: Note) -> list[Message]:
    """The messages in order of arrival. `zone` is for a `tst` without an offset."""
    limits.check_count(text.count('"topic"'), limits.MAX_MESSAGES, "messages")
    limits.check_shape(text.count("\n"), 1)
    messages, damaged, numbers = [], [], []
    for number, line in enumerate(_lines(text), 1):
        try:
            if line := line.strip(" \t,[]"):
                if len(line) > _LONG_LINE:
                    limits.check_json(line)
                messages.append(_message(json.loads(line, strict=False), zone))
                numbers.append(number)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            damaged.append(number)
    if len(damaged) > len(messages):
        raise InputError(
            f"line {damaged[0]} is not a JSON object with tst, topic and payload: record with `mosquitto_sub -F %j`"
        )
    if damaged:
        note(f"left out {len(damaged)} lines that are not whole messages, the first being line {damaged[0]}")
    check_dates(np.array([message.arrived_s for message in messages]), np.array(numbers))
    note(f"an MQTT capture of {len(messages):,} messages")
    return sorted(messages, key=lambda message: message.arrived_s)


def _lines(text: str) -> list[str]:
    """`jq --slurp` makes one list of a capture."""
    if re.match(r"\s*\[", text):
        limits.check_json(text)
        with contextlib.suppress(ValueError, RecursionError):
            return [json.dumps(record) for record in json.loads(text, strict=False)]
    return text.split("\n")


def _message(record: dict[str, Any], zone: tzinfo) -> Message:
    topic, stamp, payload = record["topic"], record["tst"], record.get("payload")
    if isinstance(stamp, str) and not re.fullmatch(r"[\d.]+", stamp):
        # Mosquitto 2.0 writes the local time, then a Z that means nothing, then the true offset.
        moment = datetime.fromisoformat(re.sub(r"Z(?=[-+])", "", stamp))
        arrived_s = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    else:
        arrived_s = float(stamp)
    if not isinstance(topic, str) or not 0 <= arrived_s < limits.LAST_TIME_S:
        raise ValueError("not a message")
    if not isinstance(payload, str):  # %J embeds a JSON payload, and an empty one is null
        payload = "" if payload is None else json.dumps(payload)
    return Message(topic, payload.encode(errors="replace"), arrived_s, record.get("retain") in (1, "1", "true"))
