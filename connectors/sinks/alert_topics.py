"""The retained messages on `metercast/alert/<meter>`, each of which lists the alerts that are open."""

import sqlite3
from collections.abc import Callable, Iterable
from typing import Any

import orjson

from ..store.alerts import alerts_of, meters_with_alerts, revision_of_alerts

ALERT_TOPIC = "metercast/alert"


class AlertTopics:
    """What one connection has sent. The first time it sends all, since the broker may have lost or missed any."""

    def __init__(self, shard: int | None) -> None:
        # No id has an empty level, so a shard's topic is never a meter's.
        self._own_topic = ALERT_TOPIC if shard is None else f"{ALERT_TOPIC}//{shard}"
        self._revision: int | None = None
        self._sent: dict[str, int] = {}  # a hash of each meter's message

    def send(self, sql: sqlite3.Connection, retain: Callable[[Iterable[tuple[str, bytes]]], int]) -> int:
        if (revision := revision_of_alerts(sql)) == self._revision:
            return 0
        lists: dict[str, list[Any]] = {meter: [] for meter in self._sent or meters_with_alerts(sql)}
        for alert in alerts_of(sql):
            lists.setdefault(alert.meter, []).append(alert.described())
        payloads = {meter: orjson.dumps({"meter": meter or None, "alerts": alerts}) for meter, alerts in lists.items()}
        sent = retain(
            (f"{ALERT_TOPIC}/{meter}" if meter else self._own_topic, payload)
            for meter, payload in payloads.items()
            if hash(payload) != self._sent.get(meter)
        )
        self._revision, self._sent = revision, {meter: hash(payload) for meter, payload in payloads.items()}
        return sent
