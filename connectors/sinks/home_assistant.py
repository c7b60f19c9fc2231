"""Forecasts as sensors that Home Assistant finds through MQTT discovery."""

import hashlib
import logging
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

from ..domain.batch import Batch
from ..domain.forecasts import COLUMNS
from ..domain.grid import DAY_S, Grid, iso
from ..domain.ids import pattern_of
from ..domain.totals import bodies_of, with_totals
from ..mqtt.client import MqttSettings
from ..mqtt.publisher import Publisher
from ..store.database import Database
from ..store.keys import ANNOUNCED_KEY
from ..store.reader import Forecast, Reader
from .predbat import cumulative_kwh
from .sink import Written

log = logging.getLogger(__name__)

STATE_TOPIC = "metercast/home-assistant"
_SENSORS = {  # each one's name and device class
    "power": ("Load forecast", "power"),
    "energy": ("Energy forecast", "energy"),
    "energy_today": ("Energy for the rest of today", "energy"),
    "peak_today": ("Peak for the rest of today", "power"),
    "energy_tomorrow": ("Energy tomorrow", "energy"),
    "peak_tomorrow": ("Peak tomorrow", "power"),
}
_UNITS = {"power": "W", "energy": "kWh"}
# `expire_after` counts from when a message is received, so alone it would revive an old one when Home Assistant starts.
_UNTIL_RUN_OUT = "{{ 'offline' if value_json.until_s and now().timestamp() >= value_json.until_s else 'online' }}"


class Discovery(NamedTuple):
    prefix: str
    patterns: Sequence[str]
    max_meters: int
    expire_after_s: int  # at the least, so that a horizon of one slot lasts until the next forecast


def key_of(meter: str) -> str:
    """A name in the alphabet of discovery topics. The digest tells apart the ids that read alike in it."""
    readable = re.sub(r"[^a-z0-9]+", "_", meter.lower())[:40].strip("_") or "meter"
    return f"{readable}_{hashlib.sha256(meter.encode()).hexdigest()[:12]}"


class HomeAssistantSink(Publisher):
    """Everything is retained, for when Home Assistant restarts, and sent on each connection, for when the broker does.

    Sensors last as long as their forecast, not the agent: an unavailable one loses the attribute that Predbat reads.
    The state lists the meters that have sensors, so they keep their places, and a meter that has gone is removed.
    """

    name = "home_assistant"
    newest_only = True

    def __init__(self, settings: MqttSettings, discovery: Discovery, reader: Reader, database: Database) -> None:
        super().__init__(settings)
        self._discovery, self._reader, self._database = discovery, reader, database
        self._patterns = [pattern_of(pattern) for pattern in discovery.patterns]
        self._meters: list[str] = orjson.loads(database.get(ANNOUNCED_KEY, "[]"))
        self._configured: dict[str, int] = {}  # on this connection, with how long each meter's sensors last
        self._sent_until_s: int | None = None
        self._warned = False

    def connect(self) -> None:
        super().connect()
        self._configured, self._sent_until_s = {}, None

    def write(self, batch: Batch) -> Written:
        return self.refresh()

    def refresh(self) -> Written:
        self.check()
        if (until_s := self._reader.until_s()) == self._sent_until_s:
            return Written(0)
        meters = self._choose()
        gone = sorted({*self._meters} - {*meters})
        sent = self._send({topic: None for meter in gone for topic in (*self._configs(meter, 0), _state_topic(meter))})
        if meters != self._meters:  # after removing and before announcing, so that a crash leaves no orphan
            self._database.put(ANNOUNCED_KEY, orjson.dumps(meters).decode())
            self._meters = meters
        forecasts = {meter: self._reader.current_forecast(meter) for meter in meters}
        sent += self._send({_state_topic(meter): self._state(meter, forecasts[meter]) for meter in meters})
        lasting_s = {meter: max(_span_s(forecasts[meter]), self._discovery.expire_after_s) for meter in meters}
        for meter in meters:
            if self._configured.get(meter) != lasting_s[meter]:
                sent += self._send(self._configs(meter, lasting_s[meter]))
        self._configured, self._sent_until_s = lasting_s, until_s
        return Written(sent)

    def _choose(self) -> list[str]:
        """Those that have sensors already, then the outermost."""
        before, most = set(self._meters), self._discovery.max_meters
        wanted = [
            one.meter
            for one in self._reader.meters()
            if (one.last_issued_s is not None or one.meter in before)
            and any(pattern.match(one.meter) for pattern in self._patterns)
        ]
        if len(wanted) > most and not self._warned:
            self._warned = True
            log.warning(
                "only %d of %d meters get sensors: choose them with home_assistant.meters, or raise max_meters",
                most,
                len(wanted),
            )
        return sorted(sorted(wanted, key=lambda meter: (meter not in before, meter.count("/"), meter))[:most])

    def _configs(self, meter: str, lasting_s: int) -> dict[str, Any]:
        """They have no `state_class`, so a forecast is never counted as consumption."""
        key = key_of(meter)
        sensors: dict[str, dict[str, Any]] = {
            kind: {
                "name": name,
                "device_class": device_class,
                "unit_of_measurement": _UNITS[device_class],
                "json_attributes_topic": _state_topic(meter),
                "json_attributes_template": f"{{{{ value_json.{kind}.attributes | tojson }}}}",
                "availability_topic": _state_topic(meter),
                "availability_template": _UNTIL_RUN_OUT,
                "expire_after": lasting_s,
            }
            for kind, (name, device_class) in _SENSORS.items()
        }
        for kind in ("energy_tomorrow", "peak_tomorrow"):
            sensors[kind]["enabled_by_default"] = lasting_s > DAY_S
        sensors["issued"] = {"name": "Forecast issued", "device_class": "timestamp"}  # shown as an age
        return {
            f"{self._discovery.prefix}/sensor/metercast/{key}_{kind}/config": {
                **own,
                "unique_id": f"metercast_{key}_{kind}",
                "state_topic": _state_topic(meter),
                "value_template": f"{{{{ value_json.{kind}.state }}}}",
                "device": {"identifiers": [f"metercast_{key}"], "name": meter, "manufacturer": "metercast"},
                "origin": {"name": "metercast"},
            }
            for kind, own in sensors.items()
        }

    def _state(self, meter: str, forecast: Forecast | None) -> dict[str, Any]:
        if forecast is None:
            return {"until_s": None, **{kind: {"state": None, "attributes": {}} for kind in (*_SENSORS, "issued")}}
        issued, until_s = iso(forecast.issued_s), forecast.issued_s + _span_s(forecast)
        period = {"issued": issued, "until": iso(until_s)}
        watts = {f"{name}_w": round(1000 * kw, 1) for name, kw in zip(COLUMNS, forecast.kw[0].tolist(), strict=True)}
        return {
            "until_s": until_s,
            "issued": {"state": issued},
            "power": {"state": watts.pop("mean_w"), "attributes": {"start": issued, **watts, **period}},
            "energy": {
                "state": round(float(forecast.kw[:, 0].sum()) * forecast.step_s / 3600, 3),
                "attributes": {"results": cumulative_kwh(self._reader, meter, forecast), **period},
            },
            **self._days(meter, forecast),
        }

    def _days(self, meter: str, forecast: Forecast) -> dict[str, Any]:
        """A day that the horizon does not reach whole is unknown."""
        grid = Grid(forecast.step_s, self._reader.timezone() or "UTC")
        (body,) = bodies_of(with_totals(forecast.as_fleet(meter), grid))
        states: dict[str, Any] = {kind: {"state": None, "attributes": {}} for kind in _SENSORS if "_" in kind}
        for day, window in zip(("today", "tomorrow"), body["windows"], strict=False):
            kwh = {f"{name}_kwh": round(value, 3) for name, value in window.pop("energy_kwh").items()}
            watts = {f"{name}_w": round(1000 * kw, 1) for name, kw in window.pop("peak_kw").items()}
            period = {"start": window["start"], "end": window["end"]}
            states[f"energy_{day}"] = {"state": kwh.pop("mean_kwh"), "attributes": kwh | period}
            peak = watts.pop("mean_w")
            states[f"peak_{day}"] = {"state": peak, "attributes": watts | window | {"limit_kw": body["limit_kw"]}}
        return states

    def _send(self, messages: dict[str, Any]) -> int:
        """None clears a topic."""
        return self.retain((topic, b"" if body is None else orjson.dumps(body)) for topic, body in messages.items())


def _span_s(forecast: Forecast | None) -> int:
    return len(forecast.kw) * forecast.step_s if forecast else 0


def _state_topic(meter: str) -> str:
    return f"{STATE_TOPIC}/{key_of(meter)}"
