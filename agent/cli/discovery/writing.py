"""Findings as a table for the terminal, and as a commented config. What came from the broker stays text."""

import math
from collections.abc import Mapping

from ....connectors.devices.terms import Term
from .findings import Finding, Findings

_SENSOR_FORMATS = {"occupancy": "occupancy {:g}", "co2": "CO2 {:g} ppm", "indoor_temperature": "{:g} °C"}


def plain(text: str) -> str:
    """Without line breaks, escape sequences or anything else that a terminal or a parser would act on."""
    return "".join(character if character.isprintable() else "?" for character in text)


def table(findings: Findings) -> list[str]:
    rows = [["Meter", "Source", "Power", "Counter", ""]]
    for meter in findings.meters:
        rows.append([plain(meter.id), meter.source, _power(meter), _counter(meter), _remark(meter)])
    for sensor in findings.sensors:
        rows.append([plain(sensor.name), sensor.source, "", "", f"a sensor: {_sensed(sensor)}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map("{:{}{}}".format, row, "<<>><", [width or 1 for width in widths])).rstrip() for row in rows]


def config_text(findings: Findings, timezone: str, mqtt: Mapping[str, str], needs_password: bool) -> str:
    lines = [
        "# Written by `metercast init`. docs/devices.md and docs/meters.md explain the entries.",
        "",
        f"timezone = {toml(timezone)}  # where the meters are",
        'step = "1h"  # the length of a slot: 5m, 15m, 30m or 1h',
        'horizon = "24h"  # how far forecasts reach, up to 7d',
        'state_dir = "state"  # beside this file',
        "",
        "[mqtt]",
        *pairs(mqtt),
        *(["# The password is not kept here: set METERCAST_MQTT__PASSWORD, or password_file."] * needs_password),
        "",
        "# Forecasts go to MQTT and SQLite. To write them to InfluxDB as well:",
        "# [influxdb]",
        '# url = "http://127.0.0.1:8086"',
        '# bucket = "energy"',
        "",
        "# Choose the ids before the first run, since what is learned is kept under them.",
        '# Ids such as "house/kitchen" and "house/cellar" also give a forecast of their sum, "house".',
    ]
    for meter in findings.meters:
        seen = ", ".join(text for text in (_power(meter), _counter(meter), _remark(meter)) if text not in ("", "-"))
        lines += ["", f"# {meter.source}: {seen}"]
        if not meter.entry:
            lines.append(f"# {plain(meter.id)} registers itself, and needs no entry.")
            continue
        lines += ["[[meters]]", *pairs({"id": meter.id} | meter.entry)]
        if "device" in meter.entry and "part" not in meter.entry and (outputs := _outputs(meter)):
            lines.append(f'# part = "{outputs[0]}"  # to read one of {", ".join(outputs)} in place of their sum')
    for sensor in findings.sensors:
        lines += ["", f"# A sensor: {_sensed(sensor)}. To use it, give it the id of a group.", "# [[meters]]"]
        lines += [f"# {line}" for line in pairs({"id": "house"} | sensor.entry)]
    return "\n".join([*lines, *([""] * bool(findings.notes)), *(f"# {plain(note)}" for note in findings.notes), ""])


def pairs(entry: Mapping[str, object]) -> list[str]:
    return [f"{key} = {toml(value)}" for key, value in entry.items()]


def toml(value: object) -> str:
    if isinstance(value, str):
        return '"' + "".join(map(_escaped, value)) + '"'
    if isinstance(value, dict):
        return "{ " + ", ".join(pairs(value)) + " }"
    if isinstance(value, list):
        return "[\n" + "".join(f"  {toml(item)},\n" for item in value) + "]"
    return repr(value).lower()


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else f"\\U{ord(character):08X}"


def _way(meter: Finding, kind: str) -> list[Term]:
    return next((way for way in meter.ways if way[0].kind == kind), [])


def _total(meter: Finding, kind: str) -> float:
    return sum(term.sign * meter.values[term] for term in way) if (way := _way(meter, kind)) else math.nan


def _power(meter: Finding) -> str:
    return f"{1000 * kw:,.0f} W" if abs(kw := _total(meter, "power")) < 1e9 else "-"


def _counter(meter: Finding) -> str:
    return f"{kwh:,.2f} kWh" if abs(kwh := _total(meter, "counter")) < 1e15 else "-"


def _outputs(meter: Finding) -> list[str]:
    parts = sorted({plain(term.part) for way in meter.ways for term in way if term.part.isdecimal()})
    return parts if len(parts) > 1 else []


def _remark(meter: Finding) -> str:
    remarks = [f"sum of {len(outputs)} inputs"] if (outputs := _outputs(meter)) else []
    if any(term.sign < 0 for way in meter.ways for term in way):
        remarks.append("net of export")
    if not meter.is_live:
        remarks.append("no value yet" if all(map(math.isnan, meter.values.values())) else "a retained value")
    return ", ".join(remarks)


def _sensed(sensor: Finding) -> str:
    return ", ".join(_SENSOR_FORMATS[term.kind].format(value) for term, value in sensor.values.items())
