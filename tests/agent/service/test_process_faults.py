"""What becomes of a real agent when its disk, a thread, a sink or its checkpoints fail."""

import json
import sys

import pytest
from agents import HOUR, T0, query, send
from faults import Victim, simulate
from servers import wait_until

from metercast.connectors.domain.grid import iso

HOURS = 12
MESSAGES, TRUTH = simulate(3, HOURS, seed=1)


@pytest.fixture
def make_agent(tmp_path, mosquitto):
    agents = []

    def make(more=""):
        config = f'clock = "event"\nmodel = "profile"\nhorizon = "2h"\nmqtt.url = "{mosquitto.url}"\n'
        agents.append(Victim(tmp_path / "agent", config + more))
        return agents[-1]

    yield make
    for agent in agents:
        agent.kill()


def wait_for_hour(agent, hour):
    wait_until(lambda: query(agent.state_dir, "SELECT max(issued_s) FROM issues") == [(T0 + hour * HOUR,)], 60)


def assert_nothing_lost_or_doubled(agent):
    wait_for_hour(agent, HOURS)
    assert agent.stop() == 0
    assert {row[:2]: row[2] for row in query(agent.state_dir, "SELECT * FROM load")} == pytest.approx(TRUTH)
    assert query(agent.state_dir, "SELECT count(*) FROM load_model") == [(len(TRUTH),)]
    assert query(agent.state_dir, "SELECT * FROM meter_rejections") == []


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_is_a_clear_error_and_the_broker_keeps_what_was_not_stored(make_agent, mosquitto):
    import resource

    agent = make_agent()
    agent.start()
    full = (agent.state_dir / "metercast.db-wal").stat().st_size + 1000
    resource.prlimit(agent.process.pid, resource.RLIMIT_FSIZE, (full, full))
    send(mosquitto, MESSAGES)
    assert agent.process.wait(60) == 1
    assert "metercast.db" in agent.log.splitlines()[-1]
    assert "Nothing was acknowledged that is not stored" in agent.log
    assert query(agent.state_dir, "SELECT * FROM load") == []
    agent.start()
    assert_nothing_lost_or_doubled(agent)


def test_a_dead_thread_ends_the_process(make_agent):
    agent = make_agent()
    agent.launch("from metercast.connectors.sinks.mqtt import MqttSink; MqttSink.connect = lambda _: 1 / 0")
    assert agent.process.wait(60) == 1
    assert "error: delivery to mqtt has failed" in agent.log


def test_a_hanging_sink_delays_no_ingest_and_sigterm_flushes_to_it(make_agent, mosquitto, influxdb):
    influxdb.query("CREATE DATABASE energy")
    influxdb.freeze()
    agent = make_agent(f'influxdb.url = "{influxdb.url}"')
    agent.start()
    send(mosquitto, MESSAGES)
    with mosquitto.listen("metercast/forecast/site/m000") as seen:
        wait_until(lambda: seen and json.loads(seen[-1].payload)["issued"] == iso(T0 + HOURS * HOUR))
    assert "results wait" not in agent.log, "the first request should still be hanging"
    assert query(agent.state_dir, "SELECT count(*) FROM outbox") == [(HOURS,)]

    with mosquitto.listen("metercast/status") as status:
        agent.process.terminate()
        wait_until(lambda: status and status[-1].payload == b"offline")
    influxdb.thaw()
    assert agent.process.wait(60) == 0
    assert influxdb.count("load_forecast", "mean") == len(TRUTH) * 2
    ((last_seq,),) = query(agent.state_dir, "SELECT max(seq) FROM journal")
    assert list(agent.state_dir.glob(f"checkpoints/*-{last_seq}.safetensors"))


def test_a_second_agent_is_refused_and_two_damaged_checkpoints_lead_to_relearning(make_agent, mosquitto):
    agent = make_agent()
    agent.start()
    half = next(index for index, (_, body) in enumerate(MESSAGES) if "ts" in body and body["ts"] > T0 + 6.5 * HOUR)
    send(mosquitto, MESSAGES[:half])
    second = agent.command("run")
    assert (second.returncode, "another agent" in second.stderr) == (2, True)
    wait_for_hour(agent, 6)
    assert agent.stop() == 0
    for path in agent.state_dir.glob("checkpoints/0*"):
        path.write_bytes(path.read_bytes()[:-1])
    send(mosquitto, MESSAGES[half:])
    agent.start()
    assert (agent.log.count("is damaged"), agent.log.count("relearning from the 6 slots")) == (2, 1)
    assert_nothing_lost_or_doubled(agent)
