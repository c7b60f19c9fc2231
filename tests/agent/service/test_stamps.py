"""Stamps that are wrong or missing, through a real broker."""

import json
import time
from contextlib import closing
from pathlib import Path

from agents import HOUR, T0, query, send
from servers import wait_until

from metercast.agent.config import load_config
from metercast.agent.service.connection import make_inbox
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.status.meters import check_meters
from metercast.agent.service.wall_clock import WallClock
from metercast.connectors.domain.grid import iso
from metercast.connectors.store.reader import Reader

SHIPPED = Path(__file__).parents[3] / "deploy/mosquitto"


def test_a_meter_years_ahead_is_named_and_the_others_go_on(tmp_path, mosquitto, caplog):
    config = load_config(None, state_dir=tmp_path, model="persistence", clock="event", mqtt={"url": mosquitto.url})
    sent = [
        (
            f"metercast/in/{meter}",
            {"ts": T0 + HOUR * (hour + 43_800 * (meter == "s" and 2 < hour < 6)), "energy_kwh": 1},
        )
        for hour in range(1, 10)
        for meter in "sab"
    ]
    with closing(open_store(config, [])) as store, closing(make_inbox(config, store)) as inbox:
        core = Core(config, store)

        def run_until(condition):
            wait_until(lambda: core.accept(inbox.receive(0.05), inbox.acknowledge) or condition())

        run_until(lambda: inbox.online)
        send(mosquitto, sent)
        run_until(lambda: core.open_s == T0 + 8 * HOUR)
        core.finish()
    measured = "SELECT meter, count(*) FROM load WHERE quality = 'measured' GROUP BY 1"
    assert query(tmp_path, measured) == [("a", 8), ("b", 8), ("s", 5)]
    assert "meter 's' (ahead): its stamp is 1,825 days ahead" in caplog.text
    with closing(Reader(tmp_path)) as reader:
        [check] = [check for check in check_meters(config, reader) if check.name == "clocks"]
    assert [(row["meter"], row["count"]) for row in check.details] == [("s", 3)]


def test_a_backlog_at_qos_0_is_not_dated_by_its_arrival(tmp_path, start_mosquitto, monkeypatch):
    """The load is 1 kW, and 3 kW in the hour that the agent is away. Only the agent's time of day is made up."""
    lines = (SHIPPED / "mosquitto.conf").read_text().splitlines()
    broker = start_mosquitto(extra_config="\n".join(line for line in lines if line.startswith(("max_", "queue_"))))
    meters = [{"id": name, "device": "tasmota", "topic": name} for name in ("zoned", "plain")]
    meters.append({"id": "node", "device": "esphome", "topic": "node"})
    settings = {"model": "persistence", "step": "15m", "horizon": "1h", "mqtt": {"url": broker.url}}
    config, now_s = load_config(None, state_dir=tmp_path, meters=meters, **settings), T0
    clock = type("Clock", (), {"time": lambda: now_s, "monotonic": time.monotonic, "sleep": time.sleep})
    monkeypatch.setattr("metercast.connectors.mqtt.inbox.time", clock)
    monkeypatch.setattr("metercast.connectors.mqtt.inbox._LINGER_S", 0)
    left_s, back_s = T0 + HOUR // 2, T0 + 3 * HOUR // 2

    def publish(client, time_s):
        watts = 3000 if left_s <= time_s < back_s else 1000
        energy = {"Total": 50 + (time_s - T0 + 2 * min(max(time_s - left_s, 0), HOUR)) / HOUR, "Power": watts}
        client.publish("tele/zoned/SENSOR", json.dumps({"Time": iso(time_s), "ENERGY": energy}))
        client.publish("tele/plain/SENSOR", json.dumps({"Time": iso(time_s + HOUR)[:-1], "ENERGY": energy}))
        client.publish("node/sensor/power/state", watts)

    def live(client, times_s):
        nonlocal now_s
        now_s, heard = times_s[0], []
        with closing(open_store(config, [])) as store, closing(make_inbox(config, store)) as inbox:
            core = Core(config, store)
            wall_clock = WallClock(core)

            def step():
                heard.extend(group := inbox.receive(0.02))
                wall_clock.advance(group, inbox, now_s, now_s)
                return inbox.online and inbox.caught_up

            wait_until(step)
            for now_s in times_s:
                heard.clear()
                publish(client, now_s)
                wait_until(lambda: step() and len(heard) == 3)
            core.finish()

    with broker.client() as client:
        live(client, range(T0, left_s - 99, 100))
        for time_s in range(left_s, back_s, 5):
            publish(client, time_s)
        client.publish("unheard", qos=1).wait_for_publish(30)
        live(client, range(back_s, back_s + 2000, 100))

    def loads(meter):
        statement = "SELECT round(kw), quality FROM load WHERE meter = ? AND quality != 'unknown' ORDER BY time"
        return query(tmp_path, statement, meter)

    usual = [(1, "measured")] * 2
    assert loads("zoned") == usual + [(3, "measured")] * 4 + usual
    assert loads("plain") == usual + [(3, "estimated")] * 4 + usual
    assert loads("node") == usual + usual
    counted = "SELECT meter, count FROM meter_rejections WHERE reason = 'unknown_age' ORDER BY 1"
    assert query(tmp_path, counted) == [("node", 720), ("plain", 720)]


def test_the_shipped_acl_lets_the_agent_read_esphomes_units(start_mosquitto, tmp_path):
    topic, acl = "homeassistant/sensor/garage/grid/config", tmp_path / "acl"
    acl.write_text((SHIPPED / "acl").read_text().replace("user metercast\n", f"user metercast\ntopic write {topic}\n"))
    broker = start_mosquitto(password="sesame", extra_config=f"acl_file {acl}")
    broker.publish(topic, {"unit_of_meas": "kW"}, retain=True)
    with broker.listen("homeassistant/sensor/garage/+/config") as received:
        assert wait_until(lambda: received)[0].topic == topic
