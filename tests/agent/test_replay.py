import json
from datetime import datetime

import pytest
from servers import free_port, wait_until
from typer.testing import CliRunner

from metercast.agent.cli import build_app
from metercast.agent.cli.demo.simulator import START_S, Building
from metercast.agent.config import Config
from metercast.agent.past import replay
from metercast.connectors.mqtt.pacing import Timed


def run_replay(*arguments):
    return CliRunner().invoke(build_app(), ["replay", *map(str, arguments), "--no-wait"], catch_exceptions=False)


def test_a_table_becomes_stamped_energy_and_a_last_message_closes_its_last_slot(tmp_path, mosquitto):
    file = tmp_path / "loads.csv"
    file.write_text("time,a/b,c\n2026-03-02T10:00Z,0.25,\n2026-03-02T10:15Z,0.5,-1\n2026-03-02T10:30Z,0,2\n")
    with mosquitto.listen("#") as received:
        result = run_replay(file, "--url", mosquitto.url, "--step", "15m")
        wait_until(lambda: len(received) >= 6)
    assert "Published 6 messages" in result.stdout
    assert {(message.qos, message.retain) for message in received} == {(1, False)}
    assert [(message.topic, json.loads(message.payload)) for message in received] == [
        ("metercast/in/a/b", {"ts": "2026-03-02T10:15:00Z", "energy_kwh": 0.25, "seconds": 900}),
        ("metercast/in/a/b", {"ts": "2026-03-02T10:30:00Z", "energy_kwh": 0.5, "seconds": 900}),
        ("metercast/in/c", {"ts": "2026-03-02T10:30:00Z", "energy_kwh": -1, "seconds": 900}),
        ("metercast/in/a/b", {"ts": "2026-03-02T10:45:00Z", "energy_kwh": 0, "seconds": 900}),
        ("metercast/in/c", {"ts": "2026-03-02T10:45:00Z", "energy_kwh": 2, "seconds": 900}),
        ("metercast/in/c", {"ts": "2026-03-02T10:46:01Z", "energy_kwh": None}),
    ]


def test_weather_is_sent_once_more_than_the_longest_horizon_ahead_of_the_loads_and_within_the_payload_limit():
    building, hours_s = Building(floors=1, desks=0), []
    config = Config.model_validate({"limits": {"payload_bytes": 1000}})
    timed = list(replay.messages(replay.slots_of(building.table(6)), building.weather(), config))
    for message in timed:
        assert len(message.payload) <= 1000
        if message.topic == "metercast/weather/demo":
            hours_s += [datetime.fromisoformat(row["ts"]).timestamp() for row in json.loads(message.payload)]
        else:
            assert hours_s[-1] >= message.time_s + 8 * 86_400
    assert hours_s == [START_S + 3600 * hour for hour in range(len(hours_s))]
    assert [message.time_s for message in timed] == sorted(message.time_s for message in timed)


def test_a_capture_is_republished_as_it_is_without_the_agents_own_topics(tmp_path, mosquitto):
    sent = [("tele/plug/LWT", "Online", 1), ("plug/power", "61.30", 0), ("tele/plug/SENSOR", '{"P": "süd"}', 0)]
    left_out = [("metercast/status", "online", 1), ("$SYS/broker/uptime", "1", 0), ("a/+", "1", 0)]
    left_out += [(f"metercast/{topic}/a", "{}", 1) for topic in ("day-ahead", "heat", "home-assistant")]
    file = tmp_path / "capture.jsonl"
    records = (
        {"tst": f"2026-03-02T10:00:0{second}.000000Z+0000", "topic": topic, "payload": payload, "retain": retain}
        for second, (topic, payload, retain) in enumerate(left_out + sent)
    )
    file.write_text("\n".join(map(json.dumps, records)))
    with mosquitto.listen("#") as received:
        assert "left out 6 messages" in run_replay(file, "--url", mosquitto.url).stderr
        wait_until(lambda: len(received) >= 3)
    assert [(message.topic, message.payload.decode()) for message in received] == [one[:2] for one in sent]
    with mosquitto.listen("#") as retained:
        assert wait_until(lambda: retained)[0].topic == "tele/plug/LWT"


def test_speed_scales_the_time_between_messages(monkeypatch):
    slept_s = []
    monkeypatch.setattr(replay.time, "sleep", slept_s.append)
    monkeypatch.setattr(replay.time, "monotonic", lambda: sum(slept_s))
    list(replay.at_speed([Timed(time_s, "a", b"") for time_s in (600, 600, 660, 960)], 60))
    assert slept_s == pytest.approx([0, 0, 1, 5])


def test_a_missing_broker_is_one_clear_error(tmp_path):
    file, url = tmp_path / "loads.csv", f"mqtt://127.0.0.1:{free_port()}"
    file.write_text("time,a\n2026-03-02T10:00Z,1\n2026-03-02T11:00Z,2\n2026-03-02T12:00Z,2\n")
    result = run_replay(file, "--url", url)
    assert result.exit_code == 1
    assert f"error: cannot reach the broker at {url}" in result.stderr


def test_events_and_inputs_are_published_on_their_topics(tmp_path, mosquitto):
    loads, events, inputs = (tmp_path / name for name in ("loads.csv", "events.csv", "inputs.csv"))
    loads.write_text("time,a\n2026-03-02T10:00Z,1\n2026-03-02T11:00Z,2\n2026-03-02T12:00Z,2\n")
    events.write_text("meter,kind,start,end,id\na,away,2026-03-02T00:00Z,2026-03-02T01:00Z,x\n")
    inputs.write_text("time,a:price\n2026-03-02T00:00Z,0.3\n")
    with mosquitto.listen("#") as received:
        run_replay(loads, "--url", mosquitto.url, "--events", events, "--inputs", inputs)
        wait_until(lambda: len(received) >= 2)
    assert [(message.topic, json.loads(message.payload)) for message in received[:2]] == [
        ("metercast/event/a", {"id": "x", "kind": "away", "start": 1_772_409_600, "end": 1_772_413_200}),
        ("metercast/input/price/a", [{"ts": 1_772_409_600, "value": 0.3}]),
    ]
