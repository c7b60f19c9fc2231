"""A stand-in for Home Assistant's API, whose answers have the shapes that Core 2026.2.3 sent."""

import json
import socket
import threading
import time
from datetime import datetime

import numpy as np
import solar_home
import uvicorn
from servers import HOST, free_port, wait_until
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route, WebSocketRoute
from starlette.websockets import WebSocketDisconnect

TOKEN = "eyJhbGciOiJIUzI1NiJ9.c2ltdWxhdGVk.secret-of-the-tests"
PREFERENCES = {
    "energy_sources": [
        {
            "type": "grid",
            "flow_from": [{"stat_energy_from": "sensor.grid_import", "entity_energy_price": "sensor.price"}],
            "flow_to": [{"stat_energy_to": "sensor.grid_export", "entity_energy_price": None}],
        },
        {"type": "solar", "stat_energy_from": "sensor.pv", "config_entry_solar_forecast": None},
        {"type": "battery", "stat_energy_from": "sensor.battery_discharge", "stat_energy_to": "sensor.battery_charge"},
        {"type": "gas", "stat_energy_from": "sensor.gas"},
    ],
    "device_consumption": [{"stat_consumption": "sensor.wallbox"}],
}


class Refused(Exception):
    pass


class HomeAssistant:
    """A simulated home from `days` ago until three days from now. `now_s` may be set ahead."""

    def __init__(self, days=3):
        self.port, self.now_s, self.components = free_port(), time.time(), ["recorder", "energy"]
        self.url, self.preferences = f"http://{HOST}:{self.port}", PREFERENCES
        self.starts_s = self.now_s // 3600 * 3600 + 300.0 * np.arange(-288 * days, 288 * 3)
        self.home_kw, self.pv_kw = solar_home.simulated(self.starts_s)
        counters = solar_home.counters(self.starts_s, self.home_kw, self.pv_kw)
        self.sums = {f"sensor.{name}": 100 + kw.cumsum() / 12 for name, kw in counters.items()}  # NaN for no row
        self.means = {"sensor.wallbox_power": counters["wallbox"]}
        self.states, self.calls, self.answers, self.helpers = {}, [], {}, []
        for name in self.sums:
            self.set(name, "1", unit_of_measurement="Wh" if "export" in name else "kWh")
        self.set("sensor.wallbox_power", "0", unit_of_measurement="kW")
        self.set("sensor.price", "0.3")

    def set(self, entity, state, changed_s=None, **attributes):
        self.states[entity] = {"s": state, "a": attributes, "c": "01K", "lc": changed_s or self.now_s}

    def __enter__(self):
        routes = [WebSocketRoute("/api/websocket", self._talk)]
        routes.append(Route("/api/states/{entity}", self._post, methods=["POST", "DELETE"]))
        config = uvicorn.Config(Starlette(routes=routes), ws="wsproto", log_config=None, timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([socket.create_server((HOST, self.port))],))
        self._thread.start()
        wait_until(lambda: self._server.started)
        return self

    def __exit__(self, *_):
        self._server.should_exit = True
        self._thread.join()
        self.states = {name: state for name, state in self.states.items() if "sensor.metercast" not in name}

    async def _post(self, request):
        if request.headers.get("authorization") != f"Bearer {TOKEN}":
            return JSONResponse({}, 401)
        self.states.pop(entity := request.path_params["entity"], None)
        if request.method == "POST":
            body = await request.json()
            self.set(entity, str(body["state"]), **body["attributes"])
        return JSONResponse({})

    async def _talk(self, link):
        await link.accept()
        await link.send_json({"type": "auth_required", "ha_version": "2026.2.3"})
        if (await link.receive_json())["access_token"] != TOKEN:
            await link.send_json({"type": "auth_invalid", "message": "Invalid access token or password"})
            return await link.close()
        await link.send_json({"type": "auth_ok", "ha_version": "2026.2.3"})
        try:
            while message := await link.receive_json():
                head = {"id": message["id"], "type": "result"}
                try:
                    await link.send_json(head | {"success": True, "result": self._result(message)})
                except Refused as refusal:
                    code, text = refusal.args
                    await link.send_json(head | {"success": False, "error": {"code": code, "message": text}})
                if message["type"] == "subscribe_entities":
                    found = {name: self.states[name] for name in message["entity_ids"] if name in self.states}
                    await link.send_json(head | {"type": "event", "event": {"a": found}})
        except WebSocketDisconnect:
            return None

    def _result(self, message):
        match message["type"]:
            case "get_config":
                place = {"time_zone": solar_home.ZONE, "latitude": -33.8688, "longitude": 151.2093}
                return place | {"state": "RUNNING", "version": "2026.2.3", "components": self.components}
            case "get_states":
                return [
                    {"entity_id": id_, "state": one["s"], "attributes": one["a"]} for id_, one in self.states.items()
                ]
            case "energy/get_prefs":
                if self.preferences is None:
                    raise Refused("not_found", "No prefs")
                return self.preferences
            case "recorder/get_statistics_metadata" | "recorder/list_statistic_ids":
                names = message.get("statistic_ids", [*self.sums, *self.means])
                return [
                    {"statistic_id": name, "has_sum": name in self.sums, "statistics_unit_of_measurement": unit}
                    for name in names
                    if (unit := "kWh" if name in self.sums else "kW" if name in self.means else None)
                ]
            case "recorder/statistics_during_period":
                return {name: rows for name in message["statistic_ids"] if (rows := self._rows(name, message))}
            case "call_service":
                action = f"{message['domain']}.{message['service']}"
                self.calls.append((action, data := message["service_data"]))
                if isinstance(answer := self.answers.get(action), Refused):
                    raise answer
                return {"context": {}} | ({"response": {data["entity_id"]: answer}} if answer is not None else {})
            case "input_boolean/list":
                return self.helpers
            case "input_boolean/create":
                self.helpers.append({"id": message["name"].replace(" ", "_"), "name": message["name"]})
                self.set(f"input_boolean.{self.helpers[-1]['id']}", "off")
                return self.helpers[-1]
            case "subscribe_entities" | "unsubscribe_events":
                return None
        raise Refused("unknown_command", "Unknown command.")

    def _rows(self, name, message):
        assert message["units"] == {"energy": "kWh", "power": "kW"}
        from_s, until_s = (datetime.fromisoformat(message[key]).timestamp() for key in ("start_time", "end_time"))
        period_s, (field,) = {"5minute": 300, "hour": 3600}[message["period"]], message["types"]
        cells = (self.sums | self.means)[name].reshape(-1, period_s // 300)
        values = cells[:, -1] if field == "sum" else cells.mean(1)
        oldest_s = max(from_s, self.now_s - 2 * 86_400) if period_s == 300 else from_s
        return [
            {"start": int(1000 * start_s), "end": int(1000 * (start_s + period_s)), field: value}
            for start_s, value in zip(self.starts_s[:: period_s // 300].tolist(), values.tolist(), strict=True)
            if oldest_s <= start_s < until_s and start_s + period_s <= max(self.now_s, time.time()) and value == value
        ]

    def published(self):
        return {data["topic"]: json.loads(data["payload"]) for action, data in self.calls if action == "mqtt.publish"}
