"""Sensors through Home Assistant's own API, so that the agent needs no broker and no password of one."""

import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from ..domain.batch import Batch
from ..home_assistant.client import Client, CommandError, Settings
from ..store.database import Database
from ..store.reader import Reader
from .home_assistant import PROBLEM_ENTITY, Announcer, ByDiscovery, Discovery, entity_of
from .sensors import SENSORS
from .sink import Written

_PURGE_EVERY_S = 6 * 3600
_BY_STATES_KEY = "home_assistant_by_states"


class ByStates(Announcer):
    """Home Assistant forgets such sensors when it restarts, and the new connection then sets them again."""

    def __init__(self, discovery: Discovery, reader: Reader, database: Database, client: Client) -> None:
        super().__init__(discovery, reader, database, is_connected=True)
        self._client = client

    def clear(self) -> None:
        for meter in self.meters:
            self._remove(meter)
        self._report(None)

    def _announce(self, meter: str, states: dict[str, dict[str, Any]], until_s: int | None, lasting_s: int) -> int:
        for kind, body in states.items():
            sensor, state = SENSORS[kind], body["state"]
            if sensor.device_class == "timestamp" and state:
                state = state.replace("Z", "+00:00")
            attributes = {"friendly_name": f"{meter} {sensor.name}", **sensor.traits, **body["attributes"]}
            body = {"state": "unknown" if state is None else state, "attributes": attributes}
            self._client.set_state(entity_of(meter, kind), body)
        return len(states)

    def _remove(self, meter: str) -> int:
        for kind in SENSORS:
            self._client.set_state(entity_of(meter, kind), None)
        return len(SENSORS)

    def _report(self, problems: list[str] | None) -> int:
        attributes = {"friendly_name": "metercast problem", "device_class": "problem", "problems": problems}
        body = {"state": "on" if problems else "off", "attributes": attributes}
        self._client.set_state(PROBLEM_ENTITY, None if problems is None else body)
        return 1


class ApiSink:
    """Where Home Assistant has a broker, it is asked to publish the discovery messages there itself."""

    name = "home_assistant"
    newest_only = True

    def __init__(self, settings: Settings, way: str, discovery: Discovery, reader: Reader, database: Database) -> None:
        self._client, self._way = Client(settings), way
        self._parts, self._database = (discovery, reader, database), database
        self._announcer: Announcer
        self._purge_at_s = 0.0

    def connect(self) -> None:
        self._client.connect()
        by_states = ByStates(*self._parts, self._client)
        has_broker = self._way == "mqtt" or (self._way == "auto" and self._has_broker())
        if has_broker and self._database.get(_BY_STATES_KEY):
            by_states.clear()  # or the new sensors would get other ids
        self._database.put(_BY_STATES_KEY, int(not has_broker))
        self._announcer = ByDiscovery(*self._parts, self._publish, is_connected=True) if has_broker else by_states

    def write(self, batch: Batch) -> Written:
        return self.refresh()

    def refresh(self) -> Written:
        self._client.check()
        if (meters := self._announcer.meters) and time.monotonic() >= self._purge_at_s:
            self._purge_at_s = time.monotonic() + _PURGE_EVERY_S
            # Only an integration can keep an attribute out of the recorder, so the long ones are cleared out of it.
            lists = [entity_of(meter, kind) for meter in meters for kind, one in SENSORS.items() if one.has_list]
            with suppress(CommandError):
                self._client.call("recorder.purge_entities", entity_id=lists)
        return self._announcer.refresh()

    def close(self) -> None:
        self._client.close()

    def _has_broker(self) -> bool:
        if "mqtt" not in self._client.config.get("components", ()):
            return False
        try:
            entries = self._client.ask("config_entries/get", domain="mqtt")
        except CommandError:
            return True
        return any(not entry.get("disabled_by") and entry.get("source") != "ignore" for entry in entries)

    def _publish(self, messages: Iterable[tuple[str, bytes]]) -> int:
        sent = 0
        for topic, payload in messages:
            self._client.call("mqtt.publish", topic=topic, payload=payload.decode(), qos=1, retain=True)
            sent += 1
        return sent
