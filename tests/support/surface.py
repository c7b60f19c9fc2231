"""Every name that a user's program can depend on, as lines of text.

`tests/released/surface.txt` holds those of each release. Add a release's lines to it, and never take one out.
"""

import dataclasses
import inspect
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

import pandas as pd
import typer
from agents import HOUR, T0, AgentProcess, get, query, send
from servers import InfluxDB, Mosquitto, wait_until

from metercast import agent
from metercast.agent.cli import build_app
from metercast.agent.config import Config
from metercast.agent.config.section import Section
from metercast.connectors.devices import FAMILIES
from metercast.models.registry import MODELS

_CONFIG = """
clock = "event"
horizon = "38h"
[home_assistant]
[bids]
gate_closure = "12:00"
[[zones]]
id = "site"
lights = ["site/interval"]
"""
_HOURS = 13


def of_the_package() -> Iterator[str]:
    for name in agent.__all__:
        yield from _of_export(name, getattr(agent, name))
    load = pd.Series(range(26), pd.date_range("2026-01-05", periods=26, freq="h", tz="UTC"), float)
    result = agent.backtest(load, unit="kW", model="persistence", warmup="1d", horizon="1h", bids={})
    for table in ("forecasts", "scores", "summary", "imbalance"):
        yield from (f"column Backtest.{table} {column}" for column in getattr(result, table))
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"command {name} with {sum(one.param_type_name == 'argument' for one in command.params)} arguments"
        options = [one for one in command.params if one.param_type_name == "option"]
        yield from (f"flag {name} {flag}" for one in options for flag in (*one.opts, *one.secondary_opts))
    yield from _of_table("", Config)
    yield from (f"model {name}" for name in MODELS)
    yield from (f"device {name}" for name in FAMILIES)


def _of_export(name: str, export: object) -> Iterator[str]:
    yield f"export {name}"
    if isinstance(export, type) and issubclass(export, Exception):
        yield from (f"error {name} is a {base.__name__}" for base in export.__mro__[1:])
    elif dataclasses.is_dataclass(export):
        yield from (f"field {name}.{field.name}" for field in dataclasses.fields(export))
    else:
        members = vars(export).items() if isinstance(export, type) else ()
        methods = {f"{name}.{key}": getattr(export, key) for key, _ in members if not key.startswith("_")}
        for label, function in {name: export, **methods}.items():
            for place, one in enumerate(inspect.signature(function).parameters.values() if callable(function) else ()):
                position = f" at {place}" if one.kind is one.POSITIONAL_OR_KEYWORD else ""
                yield f"parameter {label} {one.replace(annotation=one.empty)}{position}"


def _of_table(prefix: str, table: type[Section]) -> Iterator[str]:
    for name, field in table.model_fields.items():
        key, kinds = prefix + (field.alias or name), [field.annotation]
        for kind in kinds:
            kinds += get_args(kind)
        nested = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)]
        is_plain = isinstance(field.default, str | int | float)
        yield f"key {key} = {json.dumps(field.default)}" if is_plain else f"key {key}"
        for kind in nested:
            yield from _of_table(f"{key}.", kind)


def of_a_running_agent(folder: Path, broker: Mosquitto, influxdb: InfluxDB) -> Iterator[str]:
    """What it gives out, after hearing each kind of payload on the topics that it listens to."""
    process = AgentProcess(folder, f'{_CONFIG}[mqtt]\nurl = "{broker.url}"\n[influxdb]\nurl = "{influxdb.url}"')
    last = "SELECT * FROM load_model WHERE meter = 'site' AND time = " + f"{T0 + _HOURS * HOUR}s"
    with process.running():
        send(broker, list(_traffic()))
        wait_until(lambda: influxdb.query(last), 60)
        with broker.listen("#") as messages:
            wanted = ("metercast/day-ahead/site", "metercast/heat/site", "metercast/home-assistant/", "homeassistant/")
            wait_until(lambda: all(any(one.topic.startswith(topic) for one in list(messages)) for topic in wanted))
            heard = 0
            while heard < (heard := len(messages)):  # the other retained ones are still coming
                time.sleep(0.5)
        for one in messages:
            yield from _keys(f"topic {one.topic}", one.payload.decode())
        for path, methods in json.loads(get(f"{process.web_url}/openapi.json")[1])["paths"].items():
            if not path.startswith("/page/") and path != "/":
                parameters = methods["get"].get("parameters", ())
                yield from (f"route {path} takes {one['name']}" for one in parameters)
                status, text = get(f"{process.web_url}{path}?meter=site&event_id=1")
                yield from _keys(f"route {path} {status}", text)
        metrics = get(f"{process.web_url}/metrics")[1]
        yield from (f"metric {name}" for name in re.findall(r"# TYPE (metercast_\w+ \w+)", metrics))
        report = process.command("status", "--json").stdout
        yield from _keys("status", report)
        yield from (f"status checks {check['name']}" for check in json.loads(report)["checks"])
    for (view,) in query(process.state_dir, "SELECT name FROM sqlite_master WHERE type = 'view'"):
        columns = query(process.state_dir, "SELECT cid, name FROM pragma_table_info(?)", view)
        yield from (f"view {view} {name} at {place}" for place, name in columns)
    for meter, count in query(process.state_dir, "SELECT meter, count(*) FROM load WHERE kw > 0 GROUP BY 1"):
        yield f"heard {count} slots of {meter}"
    yield f"heard weather {query(process.state_dir, 'SELECT site, temperature, humidity, solar FROM weather')}"
    for measurement in ("load", "load_forecast", "load_model", "heat_gain"):
        fields, tags = (influxdb.query(f"SHOW {kind} KEYS FROM {measurement}") for kind in ("FIELD", "TAG"))
        yield from (f"point {measurement} field {row['fieldKey']} {row['fieldType']}" for row in fields)
        yield from (f"point {measurement} tag {row['tagKey']}" for row in tags)


def _traffic() -> Iterator[tuple[str, dict]]:
    yield "metercast/weather/site", {"ts": T0, "temperature": 5, "humidity": 70, "solar": 100}
    for tick in range(3 * _HOURS + 2):
        ts = T0 + tick * 1200
        yield "metercast/in/site/power", {"ts": ts, "power_w": 900 + tick, "co2": 600, "occupancy": 2}
        yield "metercast/in/site/counter", {"ts": ts, "total_kwh": 100 + tick / 3}
        yield "metercast/in/site/interval", {"ts": ts, "energy_kwh": 0.3, "seconds": 1200}


def _keys(subject: str, text: str) -> Iterator[str]:
    """The subject, and each path in its JSON. Times that serve as keys are left out."""

    def paths(value: object) -> Iterator[str]:
        if isinstance(value, list):
            yield from (f"[]{path}" for item in value for path in paths(item))
        elif isinstance(value, dict):
            yield from (f".{key}{path}" for key in value if not key[:1].isdigit() for path in ("", *paths(value[key])))

    yield subject
    if text[:1] in ("{", "["):
        yield from (f"{subject} {path}" for path in paths(json.loads(text)))
