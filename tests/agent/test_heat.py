import dataclasses
import json

import numpy as np
import pytest
from agents import HOUR, T0, AgentProcess, issued_until, send
from batches import make_loads
from servers import wait_until

from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.grid import iso
from metercast.connectors.domain.slots import Closing
from metercast.connectors.sinks.mqtt import heat_messages

LOADS_KW = {"room/ac": 3, "room/lamps": 0.5, "room/desks/a": 0.25, "room/desks/b": 0.75}
ROOM = {"id": "room", "ac": ["room/ac"], "lights": ["room/lamps"], "plugs": ["room/desks"]}


def issue(zones, sensors=(), loads_kw=LOADS_KW):
    """The forecasts for 07:00 and 08:00 on a Monday, by zone, as they come out of the outbox."""
    engine = Engine(Config.model_validate({"model": "persistence", "horizon": "2h", "zones": zones}))
    for hour in (5, 6):
        loads = make_loads(list(loads_kw), list(loads_kw.values()), start_s=T0 + hour * HOUR)
        forecasts = engine.step(Closing(loads, sensors=sensors))
    stored = Batch.from_bytes(Batch(forecasts=forecasts).to_bytes()).forecasts
    np.testing.assert_equal(*([dataclasses.asdict(gain) for gain in of.heat] for of in (stored, forecasts)))
    messages = heat_messages(stored)
    return {topic: json.loads(body, parse_float=lambda text: round(float(text), 4)) for topic, body in messages}


def test_the_gains_are_shares_of_lights_and_plugs_and_75_w_a_person():
    assert issue([ROOM], [("room", "occupancy", 4), ("room", "co2", 2000)]) == {
        "metercast/heat/room": {
            "zone": "room",
            "issued": "2026-03-02T07:00:00Z",
            "start": "2026-03-02T07:00:00Z",
            "step_s": 3600,
            "unit": "kW",
            "total": [1.48] * 2,
            "lights": [0.3] * 2,
            "plugs": [0.88] * 2,
            "people": [0.3] * 2,
            "occupants": [4, 4],
            "occupants_from": "count",
            "missing": [],
        }
    }


@pytest.mark.parametrize(
    ("changes", "sensors", "wanted"),
    [
        ({}, [], {"total": [1.18] * 2, "people": None, "occupants_from": None}),
        ({}, [("", "co2", 720)], {"occupants": [5, 5], "occupants_from": "co2"}),  # 300 m³/h × 300 ppm / 18 l/h
        ({"occupants": 8}, [], {"people": [0, 0.6], "occupants_from": "design"}),
        ({"occupants": 8}, [("room", "occupancy", 0.5)], {"occupants": [4, 4], "occupants_from": "presence"}),
        ({"lights": ["gone"]}, [], {"total": [0.88] * 2, "lights": None, "missing": ["gone"]}),
        ({"plugs": []}, [], {"plugs": [0.88] * 2}),
        ({"ac": [], "lights": [], "plugs": []}, [], {"total": [3.96] * 2}),
        ({"id": "hall"}, [("hall", "occupancy", 2), ("room", "occupancy", 9)], {"people": [0.15] * 2}),
    ],
)
def test_a_zone_makes_do_with_what_it_has(changes, sensors, wanted):
    (payload,) = issue([ROOM | changes], sensors).values()
    assert {key: payload[key] for key in wanted} == wanted


def test_nothing_is_published_of_an_unknown_zone_and_export_is_no_heat():
    assert issue([]) == issue([{"id": "elsewhere"}]) == {}
    assert issue([{"id": "roof"}], loads_kw={"roof": -2})["metercast/heat/roof"]["total"] == [0, 0]


def test_sensors_sent_over_mqtt_reach_the_heat_topic_and_influxdb_after_its_outage(mosquitto, influxdb, tmp_path):
    config = f"""
        clock = "event"
        model = "persistence"
        horizon = "2h"
        mqtt.url = "{mosquitto.url}"
        influxdb = {{ url = "{influxdb.url}", bucket = "energy" }}
        zones = [{{ id = "room", lights = ["room/lamps"] }}, {{ id = "süd, hall=1" }}]
    """
    payloads = {"room/lamps": {"power_w": 500}, "room/pc": {"power_w": 1000}, "room": {"occupancy": 4}}
    payloads["süd, hall=1"] = {"co2": 720}
    messages = [
        (f"metercast/in/{meter}", {"ts": T0 + tick * 600, **payload})
        for tick in range(20)
        for meter, payload in payloads.items()
    ]
    agent = AgentProcess(tmp_path / "agent", config)
    influxdb.stop()
    with agent.running():
        send(mosquitto, messages)
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 3 * HOUR))
        influxdb.start()
        wait_until(lambda: influxdb.count("heat_gain", "total") == 2 * 3 * 2)
        assert agent.stop() == 0
    with mosquitto.listen("metercast/heat/#") as retained:
        wait_until(lambda: len(retained) == 2)
    seen = {message.topic: json.loads(message.payload) for message in retained}
    room, hall = seen["metercast/heat/room"], seen["metercast/heat/süd, hall=1"]
    assert (room["start"], room["total"]) == (iso(T0 + 3 * HOUR), pytest.approx([1.48] * 2))
    assert (hall["occupants"], hall["occupants_from"]) == (pytest.approx([5, 5]), "co2")

    points = influxdb.query(f"SELECT * FROM heat_gain WHERE lead = '2' AND issued = {T0 + 3 * HOUR}")
    points = {point.pop("zone"): point for point in points}
    shared = {"time": T0 + 4 * HOUR, "lead": "2", "issued": T0 + 3 * HOUR}
    in_room = {"total": 1.48, "lights": 0.3, "plugs": 0.88, "people": 0.3, "occupants": 4, "missing": 0}
    in_hall = {"total": 0.375, "lights": None, "plugs": None, "people": 0.375, "occupants": 5, "missing": 1}
    assert points == {
        "room": pytest.approx(shared | in_room, abs=1e-5),
        "süd, hall=1": pytest.approx(shared | in_hall, abs=1e-5),
    }
