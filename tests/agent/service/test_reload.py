"""Changing the config while the agent runs, and what one real process shows of its own health."""

import json
import os
import signal
import socket
import threading
import time
from contextlib import closing

import psutil
from agents import HOUR, T0, AgentProcess, delivered, feed, issued_until, query, results, send
from servers import wait_until

from metercast.agent.config import load_config
from metercast.agent.service import pulse
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.status import examination
from metercast.connectors.domain.grid import iso
from metercast.connectors.store.backup import backups_in
from metercast.connectors.store.database import Database

PLUG = {"id": "plug", "channels": [{"topic": "dev/plug", "field": "kwh", "kind": "counter", "time_field": "ts"}]}


def traffic(hours, meters=("house",)):
    native = [(f"metercast/in/{meter}", hour, {"energy_kwh": 1 + hour % 3}) for hour in hours for meter in meters]
    both = sorted([*native, *(("dev/plug", hour, {"kwh": hour}) for hour in hours)], key=lambda one: one[1])
    return [(topic, {"ts": T0 + hour * HOUR, **body}) for topic, hour, body in both]


def test_a_replay_of_the_journal_uses_the_config_that_was_in_force(tmp_path):
    def run(folder, crashes):
        keys = {"state_dir": tmp_path / folder, "clock": "event", "model": "profile", "horizon": "2h"}
        first, second = load_config(None, meters=[PLUG], **keys), load_config(None, closed_days=["2026-03-02"], **keys)
        with closing(open_store(first, [])) as store:
            core = Core(first, store)
            core.accept([delivered(*one) for one in traffic(range(1, 9))], lambda: None)
            if crashes != "before":
                core.start_intake(second)
                core.put_in_force(second)
                core.accept([delivered(*one) for one in traffic(range(9, 14))], lambda: None)
            if not crashes:
                core.finish()
        feed(second, traffic(range(9 if crashes == "before" else 14, 30)))
        return results(first.state_dir)

    assert run("a", None) == run("b", "before") == run("c", "after")
    assert query(tmp_path / "a", "SELECT count(*) FROM load WHERE meter = 'plug'") == [(6,)]


def test_a_real_agent_reloads_refuses_a_bad_file_and_shows_when_it_is_stuck(mosquitto, influxdb, tmp_path, monkeypatch):
    base = f'clock = "event"\nmodel = "persistence"\nhorizon = "2h"\nmqtt.url = "{mosquitto.url}"\n'
    plug = (
        '[[meters]]\nid = "plug"\nchannels = [{topic = "dev/plug", field = "kwh", kind = "counter", time_field = "ts"}]'
    )
    systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(f"\0metercast-test-{os.getpid()}")
    systemd.settimeout(20)
    agent = AgentProcess(
        tmp_path / "agent", base + "limits.meters = 1", {"NOTIFY_SOCKET": f"@metercast-test-{os.getpid()}"}
    )

    def go_on(hours, meters=("house", "shed")):
        send(mosquitto, traffic(hours, meters))
        wait_until(lambda: issued_until(agent.state_dir) >= iso(T0 + (hours[-1] - 1) * HOUR))
        return [
            meter
            for (meter,) in query(
                agent.state_dir,
                "SELECT meter FROM load_model WHERE issued = ? ORDER BY 1",
                issued_until(agent.state_dir),
            )
        ]

    with systemd, agent.running():
        assert go_on(range(1, 5)) == ["house"]
        assert b"WATCHDOG=1" in systemd.recv(99)

        agent.config_file.write_text(base + "limits.meters = 'many'")
        agent.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "the config is refused, and the old one stays" in agent.log)
        assert go_on(range(5, 7)) == ["house"]

        more = f'step = "30m"\ninfluxdb.url = "{influxdb.url}"\nbids.shortage_price = 3\nbackups.every = "1s"\n'
        agent.config_file.write_text(base + more + 'retire_after = "3h"\nretention.forecasts = "2h"\n' + plug)
        reply = agent.command("reload")
        assert (reply.returncode, reply.stdout.rpartition(". ")[2]) == (0, "A restart is needed for step\n")
        assert go_on(range(7, 12)) == ["house", "plug", "shed"]
        assert go_on(range(12, 18), ["house"]) == ["house", "plug"]
        assert query(agent.state_dir, "SELECT count(DISTINCT issued) FROM load_model") == [(3,)]
        wait_until(
            lambda: (
                influxdb.query("SELECT * FROM load WHERE meter = 'plug'") and backups_in(agent.state_dir / "backups")
            )
        )
        with mosquitto.listen("metercast/bid/plug") as bids:
            assert json.loads(wait_until(lambda: bids)[0].payload)["level"] == 0.75
        assert agent.log.count("online at") == 1

        monkeypatch.setenv("METERCAST_WEB__LISTEN", "127.0.0.1:0")
        assert examination.examine(agent.config_file).exit_code == 0
        agent.process.send_signal(signal.SIGSTOP)
        wait_until(lambda: psutil.Process(agent.process.pid).status() == psutil.STATUS_STOPPED)
        monkeypatch.setattr(examination, "_SIGN_S", 1)
        report = examination.examine(agent.config_file)
        assert (report.exit_code, "no sign of life" in report.as_text()) == (1, True)
        agent.process.send_signal(signal.SIGCONT)
        assert agent.stop() == 0

        # All of the state is gone, and still the broker's queue arrives.
        agent.state_dir.rename(tmp_path / "moved")
        agent.config_file.write_text(base)
        send(mosquitto, traffic(range(18, 23)))
        agent.start()
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + 21 * HOUR) and "held no state" in agent.log)


def test_the_watchdog_is_fed_only_while_the_loop_makes_progress(tmp_path, monkeypatch):
    fed = threading.Event()
    monkeypatch.setattr(pulse, "feed_the_watchdog", fed.set)
    monkeypatch.setattr(pulse, "_SIGN_EVERY_S", 0.01)
    with closing(Database(tmp_path)) as database, closing(pulse.Pulse(database, lambda: ())) as beating:
        assert fed.wait(10)
        beating._beat_s -= pulse.STALLED_S + 1
        time.sleep(0.1)
        fed.clear()
        assert not fed.wait(0.2)
        beating.still_working()
        assert fed.wait(10)
