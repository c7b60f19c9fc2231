"""Runs messages through the decoder and metering, as a file and as the live agent would."""

import json
from datetime import datetime

from metercast.agent.config import load_config
from metercast.agent.metering import Metering
from metercast.agent.metering.decoder import Decoder, Rejected
from metercast.agent.past.metered import meter_messages
from metercast.connectors.domain.readings import Message, Reading
from metercast.connectors.domain.slots import Quality

TEN = 1_772_445_600  # 2026-03-02T10:00:00Z
STEP_S = 900


def at(time):
    """Seconds from minutes after 10:00, or from an ISO time."""
    return datetime.fromisoformat(time).timestamp() if isinstance(time, str) else TEN + 60 * time


def message(topic, time, payload, retained=False):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    return Message(topic, text.encode(), at(time), retained)


def native(key, points, stamped=True):
    return [
        message("metercast/in/m", time, {key: value} | ({"ts": at(time)} if stamped else {})) for time, value in points
    ]


def config_of(*channels, max_kw=None, id="m", **settings):
    return load_config(None, step="15m", meters=[{"id": id, "max_kw": max_kw, "channels": channels}], **settings)


def from_file(messages, config, notes=None):
    """{minutes after 10:00: (W, quality)} for the known slots of meter `m`."""
    messages = sorted(messages, key=lambda message: message.arrived_s)
    table = meter_messages(messages, config, config.grid, None if notes is None else notes.append)
    if "m" not in table.meters:
        return {}
    column = table.meters.index("m")
    rows = zip(table.starts_s, table.kw[:, column], table.quality[:, column], strict=True)
    return {(int(start_s) - TEN) // 60: _entry(kw, quality) for start_s, kw, quality in rows if quality}


def run_live(messages, config, more_slots=0):
    """The closings of an agent on the wall clock, and its metering."""
    messages = sorted(messages, key=lambda message: message.arrived_s)
    decoder, metering = Decoder(config), Metering(config.grid, config.meters)
    start_s, closings = config.grid.floor(messages[0].arrived_s), []
    for one in messages:
        while start_s + STEP_S + 60 < one.arrived_s:
            closings.append(metering.close(start_s))
            start_s += STEP_S
        try:
            readings = decoder.decode(one)
        except Rejected:
            continue
        for reading in readings:
            if isinstance(reading, Reading):
                metering.add(reading)
    while start_s < messages[-1].arrived_s + more_slots * STEP_S:
        closings.append(metering.close(start_s))
        start_s += STEP_S
    return closings, metering


def settled(closings):
    """The final, known slots of meter `m`, in the form that `from_file` gives. None may be settled twice."""
    slots = {}
    for closing in closings:
        for loads in (*closing.corrections, closing.loads):
            for meter, kw, quality in zip(loads.meters, loads.kw, loads.quality, strict=True):
                if meter == "m" and quality in (Quality.MEASURED, Quality.ESTIMATED):
                    assert (loads.start_s - TEN) // 60 not in slots
                    slots[(loads.start_s - TEN) // 60] = _entry(kw, quality)
    return slots


def watts(*values, first=0, quality="measured"):
    return {first + 15 * index: (value, quality) for index, value in enumerate(values)}


def _entry(kw, quality):
    return round(float(kw) * 1000, 3), Quality(quality).label
