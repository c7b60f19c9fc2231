"""Commands beside a running agent."""

import json
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from agents import HOUR, T0, AgentProcess, get, issued_until, query, send
from imports import Site, run_import, simulated
from servers import wait_until

from metercast.agent.service import lending, renaming
from metercast.agent.service.importing import warming
from metercast.agent.service.status.examination import examine
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import DAY_S, iso
from metercast.connectors.store.database import Database

BORROWER = """
import sys
from pathlib import Path
from metercast.connectors.store.lock import BORROWER, InUse, locked

with locked(folder := Path(sys.argv[1]), BORROWER):
    while True:
        try:
            with locked(folder):
                print(flush=True)
                sys.stdin.read()
        except InUse:
            pass
"""


def before_calling(monkeypatch, name, action):
    function = getattr(warming, name)
    monkeypatch.setattr(warming, name, lambda *a, **k: (action(), function(*a, **k))[1])


def test_what_the_agent_stores_while_the_models_learn_is_learned_too(tmp_path, monkeypatch):
    beside, after, loads = Site(tmp_path / "beside"), Site(tmp_path / "after"), simulated(40, ["b/a", "b/house"])
    history = loads[["b/house"]][:30] + 1
    for site, until in ((beside, 30), (after, 36)):
        site.live(loads[26:until])
    after.load(history)
    before_calling(monkeypatch, "taken", lambda: beside.live(loads[30:36]))
    with lending.as_lender(beside.config):
        beside.load(history)
    assert not (beside.state / lending.SCRATCH_NAME).exists()
    np.testing.assert_array_equal(*([one.kw for one in site.live(loads[36:])] for site in (beside, after)))


def test_a_slot_that_is_corrected_while_the_models_learn_reaches_their_history(tmp_path, monkeypatch):
    site, loads = Site(tmp_path, model="persistence"), simulated(9, ["a", "house"])
    site.live(loads[4:8])

    def correct():
        site.live(loads[["a"]][8:])
        with closing(Database(site.state)) as database, database.transaction() as sql:
            sql.execute("UPDATE slots SET kw = 77, seal = NULL WHERE start_s = ?", (T0 + 5 * HOUR,))

    before_calling(monkeypatch, "taken", correct)
    with lending.as_lender(site.config):
        site.load(loads[["house"]][:4])
    with site.agent() as (core, _):
        assert (core.memory.snapshot()[0]["history/load"] == 77).sum() == 1


def test_the_running_agents_time_and_settings_are_not_changed_and_commands_take_turns(tmp_path):
    site, loads = Site(tmp_path, '[[meters]]\nid = "house"', model="persistence"), simulated(9)
    with site.agent() as (core, _), lending.as_lender(site.config), pytest.raises(InputError, match="stop the agent"):
        renaming.rename(site.config, "house", "home", merge=False, is_default=False)
    site.live(loads[3:5])
    with lending.as_lender(site.config):
        assert "left out 4 values" in site.load(loads)
        with pytest.raises(InputError, match="all the history is later"):
            site.load(loads[5:])
        with lending.sole_command(site.config), pytest.raises(InputError, match="another import"):
            site.load(loads)
        with pytest.raises(InputError, match="other settings"):
            Site(tmp_path, step="30m").load(loads)
    with site.agent() as (core, _):
        assert core.open_s == T0 + 5 * HOUR


def test_a_real_agent_lends_its_state_during_traffic_and_outlives_kills(mosquitto, influxdb, tmp_path, monkeypatch):
    tables = f'mqtt.url = "{mosquitto.url}"\ninfluxdb.url = "{influxdb.url}"\n'
    site = Site(tmp_path, tables, model="persistence")
    agent, hours = AgentProcess(tmp_path, site.config_file.read_text()), iter(range(1, 99))

    def traffic(count, meters=("b/1", "b/2")):
        ends_s = [T0 + next(hours) * HOUR for _ in range(count)]
        send(mosquitto, [(f"metercast/in/{m}", {"ts": end_s, "energy_kwh": 1}) for end_s in ends_s for m in meters])
        return ends_s[-1] - HOUR

    def closes(until_s):
        wait_until(lambda: issued_until(site.state) == iso(until_s))

    def load(frame, *flags):
        return run_import(site.write(frame), "-c", site.config_file, "--learn", "30h", *flags)

    def in_influxdb(meter, time_s):
        return [
            row["kw"] for row in influxdb.query(f"SELECT kw FROM load WHERE meter = '{meter}' AND time = {time_s}s")
        ]

    def during_the_loan():
        traffic(15)  # more than the broker lets go unacknowledged
        assert get(f"{agent.web_url}/healthz")[0] == 200

    past = simulated(61 * 24, ["b/1", "b/2"], start_s=T0 - 61 * DAY_S)
    with agent.running():
        closes(traffic(3))
        with monkeypatch.context() as patch:
            before_calling(patch, "relearn", lambda: closes(traffic(3)))
            before_calling(patch, "Core", during_the_loan)
            assert "Imported 2,928 slots" in load(past)
        closes(traffic(1))

        old_s, fixed = T0 - 60 * DAY_S, past[["b/1"]][24:25] * 0 + 9
        fixed.loc[simulated(1).index[0]] = 7
        fixed.loc[simulated(2).index[1]] = 1
        assert "1 of the slots replaced" in load(fixed, "--replace")
        wait_until(lambda: (in_influxdb("b/1", old_s), in_influxdb("b/1", T0), in_influxdb("b", T0)) == ([9], [7], [8]))
        assert in_influxdb("b", old_s) == [pytest.approx(9 + past["b/2"].iloc[24])]

        command = [sys.executable, "-c", BORROWER, site.state]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as borrower:
            try:
                borrower.stdout.readline()
                assert "is borrowing its state" in examine(site.config_file).as_text()
                with mosquitto.client() as client:
                    reading = json.dumps({"ts": T0 + 22 * HOUR, "energy_kwh": 5})
                    client.publish("metercast/in/unqueued", reading, qos=0).wait_for_publish(30)
            finally:
                borrower.kill()
        closes(traffic(2))
        assert query(site.state, "SELECT max(kw) FROM load WHERE meter = 'unqueued'") == [(5,)]
        assert renaming.forget(site.config, ["unqueued"], is_default=False)
        closes(until_s := traffic(1))
        assert agent.log.count("online at") == 1

        before_calling(monkeypatch, "Core", agent.kill)
        assert "Imported 2 slots" in load(past[-2:][["b/1"]] + 1)
        counts = "SELECT meter, count(*) FROM {} >= ? GROUP BY 1"
        whole = [(meter, (until_s - T0) // HOUR) for meter in ("b", "b/1", "b/2")]
        assert query(site.state, counts.format("load_model WHERE issued"), iso(T0)) == whole
        assert query(site.state, counts.format("load WHERE quality = 'measured' AND time"), iso(T0)) == whole
    with site.agent() as (core, _):
        assert core.open_s == until_s
        assert np.isclose(core.memory.snapshot()[0]["history/load"], past["b/1"].iloc[-1] + 1).any()
