"""History as the MQTT messages that meters and a weather service would have sent."""

import bisect
import itertools
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from ...connectors.devices.payloads.told import told_payloads
from ...connectors.domain.errors import InputError
from ...connectors.domain.grid import DAY_S, iso
from ...connectors.domain.ids import site_of
from ...connectors.domain.readings import WEATHER, Message
from ...connectors.domain.slots import LoadTable, Quality, SlotLoads
from ...connectors.domain.told import Told
from ...connectors.files import limits, unpacking
from ...connectors.files.capture import is_capture, parse_capture
from ...connectors.files.options import FileOptions, Note
from ...connectors.mqtt.pacing import Timed
from ..config import Config
from ..config.section import format_duration
from ..engine.feeding import AHEAD_S
from ..metering.decoder import READINGS_PREFIX, WEATHER_PREFIX

WeatherRow = tuple[float, Sequence[float]]  # a time, and values in the order of WEATHER

_WEATHER_BEHIND_S = 60 * DAY_S  # longer than any model looks back
_WEATHER_ROW_BYTES = 200  # at most
_WEATHER_ROWS = 200
# Topics that a client cannot publish on, and those of the agent's results, which the agent is to work out afresh.
_NOT_REPLAYED = re.compile(
    r"^$|^\$|[+#\x00-\x1f\x7f-\x9f\ud800-\udfff]"
    r"|^metercast/(forecast|heat|shed|bid|day-ahead|home-assistant|status)(/|$)"
)
_LONGEST_TOPIC = 16_000  # characters, of up to four bytes each


class Recording(NamedTuple):
    messages: Iterable[Timed]
    start_s: float
    end_s: float
    summary: str


def read_recording(
    file: Path, weather: Path | None, config: Config, options: FileOptions, note: Note, told: Sequence[Told] = ()
) -> Recording:
    """A capture's messages as they are, or any other file's loads as `backtest` reads them."""
    from .walk import read_past

    if (captured := _read_capture(file, config, options, note)) is not None:
        if weather or told:
            flags = "--weather does" if weather else "--events and --inputs do"
            raise InputError(f"{flags} not go with an MQTT capture, which is published as it is")
        return _as_captured(captured, note)
    past = read_past(file, weather, None, config, options, note)
    table = past.loads
    rows: Iterable[WeatherRow] = ()
    if past.weather is not None:
        rows = zip((stamp.timestamp() for stamp in past.weather.index), past.weather.to_numpy().tolist(), strict=True)
    return Recording(
        messages(slots_of(table), rows, config, told),
        table.start_s,
        table.start_s + len(table.kw) * config.step_s,
        f"{len(table.kw):,} slots of {format_duration(config.step_s)}, meters: {len(table.meters):,}",
    )


def _read_capture(file: Path, config: Config, options: FileOptions, note: Note) -> list[Message] | None:
    notes: list[str] = []
    try:
        text = unpacking.decode(unpacking.read_bytes(file), options.encoding, notes.append)
    except InputError:
        return None  # a workbook, say; if it is nothing readable, reading it as loads will tell why
    if not is_capture(text):
        return None
    for held in notes:
        note(held)
    captured = parse_capture(text, config.grid.zone, note)
    if captured:
        limits.check_span(captured[0].arrived_s, captured[-1].arrived_s, config.step_s, 1, len(captured))
    return captured


def _as_captured(captured: list[Message], note: Note) -> Recording:
    timed = [
        Timed(message.arrived_s, message.topic, message.payload, message.retained)
        for message in captured
        if len(message.topic) <= _LONGEST_TOPIC and not _NOT_REPLAYED.search(message.topic)
    ]
    if not timed:
        raise InputError("the capture holds no message that can be replayed")
    if len(timed) < len(captured):
        note(f"left out {len(captured) - len(timed):,} messages on the agent's own topics, or on reserved ones")
    return Recording(timed, timed[0].time_s, timed[-1].time_s, "as captured")


def slots_of(table: LoadTable) -> Iterator[SlotLoads]:
    for start_s, kw, quality in zip(table.starts_s.tolist(), table.kw, table.quality, strict=True):
        yield SlotLoads(start_s, table.meters, kw, quality)


def messages(
    slots: Iterable[SlotLoads], weather: Iterable[WeatherRow], config: Config, told: Sequence[Told] = ()
) -> Iterator[Timed]:
    """Consecutive slots on the native topics, in order of time. They and the weather may be endless.

    Only measured loads are sent: an estimate was worked out from later readings, which no forecast may see.
    """
    step_s = config.step_s
    rows = iter(weather)
    upcoming = next(rows, None)
    weather_until_s = -math.inf
    rows_at_once = max(1, min(_WEATHER_ROWS, config.limits.payload_bytes // _WEATHER_ROW_BYTES))
    meter, end_s = None, 0
    reporting: list[str] = []
    told_count = 0

    def tell(until_s: float, now_s: int) -> Iterator[Timed]:
        nonlocal told_count
        first, told_count = told_count, bisect.bisect_right(told, until_s, told_count, key=lambda one: one.known_s)
        for topic, payload in told_payloads([one.item for one in told[first:told_count]], config.limits.payload_bytes):
            yield Timed(now_s, topic, payload)

    for slot in slots:
        end_s = slot.start_s + step_s
        # What has been sent has closed the slots whose grace was over by this one's start. The next closing is to know:
        yield from tell(slot.start_s - config.grace_s // step_s * step_s, slot.start_s)
        if weather_until_s < end_s + AHEAD_S:
            weather_until_s = end_s + AHEAD_S + DAY_S
            due = []
            while upcoming is not None and upcoming[0] <= weather_until_s:
                if upcoming[0] >= end_s - _WEATHER_BEHIND_S:
                    due.append(upcoming)
                upcoming = next(rows, None)
            sites = sorted({site_of(meter) for meter in slot.meters})
            for payload, site in itertools.product(_weather_payloads(due, rows_at_once), sites):
                yield Timed(slot.start_s, WEATHER_PREFIX + site, payload)

        measured = np.flatnonzero(slot.quality == Quality.MEASURED).tolist()
        stamp = iso(end_s)
        for row in measured:
            meter = slot.meters[row]
            reading = {"ts": stamp, "energy_kwh": float(slot.kw[row]) * (step_s / 3600), "seconds": step_s}
            yield Timed(end_s, READINGS_PREFIX + meter, orjson.dumps(reading))
        before, reporting = reporting, [slot.meters[row] for row in measured]
        stopped = sorted(set(before).difference(reporting))
        for quiet in stopped or ([meter] if meter and not measured else []):
            yield _tick(quiet, end_s)
    if meter:
        last_s = end_s + config.grace_s + 1
        for closes_s in range(end_s - config.grace_s // step_s * step_s, end_s + 1, step_s):
            yield from tell(closes_s, max(end_s, closes_s + config.grace_s + 1 - step_s))
            if told or closes_s == end_s:
                yield _tick(meter, closes_s + config.grace_s + 1)
        yield from tell(math.inf, last_s)


def _tick(meter: str, time_s: int) -> Timed:
    """A reading of "no value". It moves the event clock, and tells it not to wait for this meter."""
    return Timed(time_s, READINGS_PREFIX + meter, orjson.dumps({"ts": iso(time_s), "energy_kwh": None}))


def _weather_payloads(rows: Sequence[WeatherRow], rows_at_once: int) -> Iterator[bytes]:
    objects = []
    for time_s, values in rows:
        if known := {name: float(value) for name, value in zip(WEATHER, values, strict=True) if math.isfinite(value)}:
            objects.append({"ts": iso(time_s), **known})
    for first in range(0, len(objects), rows_at_once):
        yield orjson.dumps(objects[first : first + rows_at_once])


def at_speed(timed: Iterable[Timed], speed: float) -> Iterator[Timed]:
    """Hold each message back, so that their time passes no more than `speed` times as fast as real time."""
    first_s, began_s = None, time.monotonic()
    for message in timed:
        first_s = message.time_s if first_s is None else first_s
        time.sleep(max(0.0, began_s + (message.time_s - first_s) / speed - time.monotonic()))
        yield message
