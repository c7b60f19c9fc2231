"""Bids and Home Assistant's sensors on a real broker, and the API's bodies for other programs."""

import json
import re
from contextlib import closing, contextmanager

import pytest
from agents import HOUR, T0, AgentProcess, feed, get, send
from servers import wait_until

from metercast.agent.config import Config
from metercast.agent.service import renaming
from metercast.agent.service.folders import open_store
from metercast.connectors.mqtt.client import MqttSettings
from metercast.connectors.sinks.home_assistant import Discovery, HomeAssistantSink, key_of
from metercast.connectors.store.reader import Reader

SETTINGS = """
clock = "event"
model = "persistence"
horizon = "38h"
timezone = "Europe/Berlin"
[home_assistant]
[bids]
shortage_price = 3
gate_closure = 12:00:00
"""


def steady(loads_kw, hours):
    return [
        (f"metercast/in/{meter}", {"ts": T0 + hour * HOUR + tick * 1200, "energy_kwh": kw / 3, "seconds": 1200})
        for hour in range(hours)
        for tick in (1, 2, 3)
        for meter, kw in loads_kw.items()
    ]


@contextmanager
def retained(broker):
    with broker.listen("#") as messages:
        yield lambda: {one.topic: json.loads(one.payload) for one in list(messages) if one.payload.startswith(b"{")}


def test_the_agent_serves_every_consumer_and_restores_what_a_restarted_broker_lost(mosquitto, tmp_path):
    agent = AgentProcess(tmp_path / "agent", f'{SETTINGS}[mqtt]\nurl = "{mosquitto.url}"')
    state_topic = f"metercast/home-assistant/{key_of('house')}"

    def ask(route, meter="house", status=200):
        code, text = get(f"{agent.web_url}/api/v1/{route}{'&' if '?' in route else '?'}meter={meter}")
        assert code == status, text
        return json.loads(text)

    with agent.running():
        with retained(mosquitto) as seen:
            send(mosquitto, steady({"house": 2, "roof": -1}, 13))
            wait_until(lambda: seen().get("metercast/bid/roof", {}).get("start") == "2026-03-02T12:00:00Z")
            bid, frozen = seen()["metercast/bid/house"], seen()["metercast/day-ahead/house"]
        assert (bid["level"], len(bid["quantity_kw"]), frozen["day"]) == (0.75, 38, "2026-03-03")
        assert ask("bid")["quantity_kw"] == pytest.approx(bid["quantity_kw"], abs=1e-3)
        assert ask("day-ahead") == ask("day-ahead?day=2026-03-03") == frozen
        ask("day-ahead?day=2026-03-04", status=404)
        ask("emhass", "nobody", 404)

        watts = ask("emhass")["load_power_forecast"]
        assert (next(iter(watts)), [*watts.values()]) == ("2026-03-02T12:00:00+00:00", [2000] * 38)
        assert {*ask("emhass", "roof")["load_power_forecast"].values()} == {0}
        kwh = ask("predbat")["results"]
        assert (next(iter(kwh)), [*kwh.values()]) == ("2026-03-01T23:00:00+00:00", [*range(0, 2 * (13 + 38) + 1, 2)])
        report = ask("openadr?event_id=ev-42")
        (resource,) = report.pop("resources")
        descriptor = {"payloadType": "DEMAND", "readingType": "FORECAST", "units": "KW"}
        assert report == {"eventID": "ev-42", "clientName": "metercast", "payloadDescriptors": [descriptor]}
        assert resource["intervalPeriod"] == {"start": "2026-03-02T12:00:00Z", "duration": "PT60M"}
        assert resource["intervals"][37] == {"id": 37, "payloads": [{"type": "DEMAND", "values": [2]}]}

        mosquitto.kill()
        with retained(mosquitto.start()) as seen:
            wait_until(lambda: sum(topic.endswith("/config") for topic in seen()) == 4)
            assert wait_until(lambda: seen().get("metercast/day-ahead/house")) == frozen
            config = seen()[f"homeassistant/sensor/metercast/{key_of('house')}_energy/config"]
            state = seen()[state_topic]
    assert (config["state_topic"], config["availability_topic"]) == (state_topic, "metercast/status")
    assert (state["power"]["state"], state["energy"]) == (2000, {"state": 76, "attributes": {"results": kwh}})


def test_any_id_gets_a_key_of_its_own_that_never_changes():
    keys = {key_of(meter) for meter in ("a/b", "a b", "A_b", "电表", "水表", "~{{ x }}", "x" * 200, "x" * 199)}
    assert len(keys) == 8
    assert all(re.fullmatch(r"[a-z0-9_]{14,53}", key) for key in keys)
    assert key_of("abc") == "abc_ba7816bf8f01"


def test_sensors_are_bounded_keep_their_places_and_go_with_their_meter(mosquitto, tmp_path):
    config = Config.model_validate({"clock": "event", "model": "persistence", "state_dir": tmp_path / "state"})

    def announced(*patterns):
        with closing(open_store(config, [])) as store, closing(Reader(config.state_dir)) as reader:
            discovery = Discovery("ha", patterns, 2, 7200)
            with closing(HomeAssistantSink(MqttSettings(mosquitto.url), discovery, reader, store.database)) as sink:
                sink.connect()
                sink.refresh()
        with retained(mosquitto) as seen:
            mosquitto.publish("end", {"of": "what is retained"})
            wait_until(lambda: "end" in seen())
            return {body["device"]["name"] for topic, body in seen().items() if topic.startswith("ha/")}

    feed(config, steady({"a": 1, "m[1]": 1, "m[2]": 1, "m[3]": 1}, 2))
    assert announced("m[*") == announced("*") == {"m[1]", "m[2]"}
    renaming.forget(config, ["m[1]"], is_default=False)
    assert announced("*") == {"a", "m[2]"}
    assert announced() == set()
