"""Retained messages under `metercast/`: forecasts, totals, heat gains, sheds and alerts."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from ..domain.batch import Batch
from ..domain.forecasts import COLUMNS, HEAT_COLUMNS, LABELS, Forecasts
from ..domain.grid import iso
from ..domain.totals import bodies_of
from ..mqtt.client import FORECAST_TOPIC, MqttSettings
from ..mqtt.publisher import Publisher
from ..store.reader import Reader
from ..store.told import latest_sheds
from .alert_topics import AlertTopics
from .sink import Written

HEAT_TOPIC = "metercast/heat"
SHED_TOPIC = "metercast/shed"
TOTALS_TOPIC = "metercast/totals"


class MqttSink(Publisher):
    """A retained message replaces the one before, so after an outage only the newest forecasts are sent."""

    name = "mqtt"
    newest_only = True

    def __init__(self, settings: MqttSettings, reader: Reader | None = None, shard: int | None = None) -> None:
        super().__init__(settings)
        self._reader, self._shard = reader, shard
        self._alerts = AlertTopics(shard)
        self._sheds: dict[str, bytes] = {}  # as this connection has sent them

    def connect(self) -> None:
        super().connect()
        self._sheds, self._alerts = {}, AlertTopics(self._shard)

    def refresh(self) -> Written:
        self.check()
        return Written(self._alerts.send(self._reader.sql, self.retain) if self._reader else 0)

    def _send_sheds(self) -> int:
        """They come from the state, since the batch in which one last changed may never be sent."""
        found = latest_sheds(self._reader.sql) if self._reader else {}
        sheds = {meter: orjson.dumps(shed) if shed else b"" for meter, shed in found.items()}
        news = [(f"{SHED_TOPIC}/{meter}", shed) for meter, shed in sheds.items() if shed != self._sheds.get(meter)]
        sent = self.retain(news) if news else 0
        self._sheds = sheds
        return sent

    def write(self, batch: Batch) -> Written:
        if batch.forecasts is None:
            return Written(0)
        sent = self.retain(forecast_messages(batch.forecasts))
        more = self.retain(totals_messages(batch.forecasts)) + self.retain(heat_messages(batch.forecasts))
        more += self.refresh().accepted
        withheld = len(batch.forecasts.meters) - sent
        return Written(sent + more + self._send_sheds(), withheld, "a forecast was not finite" if withheld else "")


def forecast_messages(forecasts: Forecasts) -> Iterator[tuple[str, bytes]]:
    """The topic and payload of each meter whose forecast is finite."""
    shared = _describe_issue(forecasts)
    for row in np.flatnonzero(np.isfinite(forecasts.kw).all(axis=(1, 2))).tolist():
        meter = forecasts.meters[row]
        columns = dict(zip(COLUMNS, forecasts.kw[row].T.copy(), strict=True))
        payload = {"meter": meter, **shared, **columns, "model": _describe_model(forecasts, row)}
        yield f"{FORECAST_TOPIC}/{meter}", orjson.dumps(payload, option=orjson.OPT_SERIALIZE_NUMPY)


def totals_messages(forecasts: Forecasts) -> Iterator[tuple[str, bytes]]:
    for body in bodies_of(forecasts):
        yield f"{TOTALS_TOPIC}/{body['meter']}", orjson.dumps(body)


def heat_messages(forecasts: Forecasts) -> Iterator[tuple[str, bytes]]:
    for gain in forecasts.heat:
        # Copies, as a view of stored bytes may be unaligned, which orjson cannot take.
        columns = dict.fromkeys(HEAT_COLUMNS) | {name: values.copy() for name, values in gain.columns.items()}
        basis = {"occupants_from": gain.occupants_from, "missing": gain.missing}
        payload = {"zone": gain.zone, **_describe_issue(forecasts), **columns, **basis}
        yield f"{HEAT_TOPIC}/{gain.zone}", orjson.dumps(payload, option=orjson.OPT_SERIALIZE_NUMPY)


def _describe_issue(forecasts: Forecasts) -> dict[str, Any]:
    issued = iso(forecasts.start_s)
    return {"issued": issued, "start": issued, "step_s": forecasts.step_s, "unit": "kW"}


def _describe_model(forecasts: Forecasts, row: int) -> dict[str, Any]:
    reasons: dict[str, Any] = {
        name: values[row] for name, values in forecasts.reasons.items() if math.isfinite(values[row])
    }
    reasons |= {name: texts[int(reasons[name])] for name, texts in LABELS.items() if name in reasons}
    weights = [name for name in reasons if name.startswith("weight_")]
    inputs = [name for name in reasons if name.startswith("input_")]
    errors = [name for name in reasons if name.startswith(("rmse", "coverage"))]
    return {
        "name": forecasts.model,
        "lag": int(reasons.pop("lag")) if "lag" in reasons else None,
        "autocorrelation": reasons.pop("acf", None),
        "state": reasons.pop("state", None),
        "weights": {name.removeprefix("weight_"): reasons.pop(name) for name in weights},
        "inputs": {name.removeprefix("input_"): reasons.pop(name) for name in inputs},
        "errors": {name: reasons.pop(name) for name in errors},
    } | reasons
