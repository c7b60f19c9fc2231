"""Meters that report late, and correct themselves."""

from contextlib import closing

import numpy as np
from agents import HOUR, T0, AgentProcess, feed, issued_until, query, send
from servers import wait_until

from metercast.agent.config import load_config
from metercast.agent.service.folders import open_store
from metercast.agent.service.status.meters import check_meters
from metercast.connectors.domain.grid import iso
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.store.reader import Reader


def test_a_usual_delay_is_no_alarm_and_an_unusual_one_is(tmp_path):
    """Each meter's deliveries are {hour: the last hour that it brings}."""
    prompt = {hour: hour for hour in range(170)}
    deliveries = {
        "prompt": prompt,
        "daily": {30: 23, 54: 35, 55: 47, 78: 71, 102: 95},  # a closing cuts one batch in two, and then it stops
        "outage": {hour: hour for hour in prompt if not 10 < hour < 60 and hour <= 60},
        "joins": {hour: hour for hour in range(48, 80)},  # with two days of history
    }
    config, sent, silent = load_config(None, state_dir=tmp_path), dict.fromkeys(deliveries, -1), {}

    def slot(hour, meters):
        return SlotLoads(T0 + hour * HOUR, meters, np.ones(len(meters)), np.full(len(meters), Quality.MEASURED))

    with closing(open_store(config, None)) as store, closing(Reader(tmp_path)) as reader:
        for hour in range(135):
            new = {name: range(sent[name] + 1, last[hour] + 1) for name, last in deliveries.items() if hour in last}
            sent |= {name: hours[-1] for name, hours in new.items()}
            slots = [slot(h, [name for name in new if h in new[name]]) for h in range(hour + 1)]
            store.archive.save_closing(Closing(slots[-1], [one for one in slots[:-1] if one.meters]), HOUR)
            for name in reader.silent_meters():
                silent.setdefault(name, []).append(hour)
            if hour == 100:
                assert "1 usually late, by up to 30 hours" in next(check_meters(config, reader)).finding
        details = next(check_meters(config, reader)).details
    assert silent == {
        "daily": [*range(128, 135)],
        "outage": [*range(13, 60), *range(63, 135)],
        "joins": [*range(82, 135)],
    }
    assert [row.get("usual_delay") for row in details] == ["30 hours", None, None]


def test_a_correction_and_its_revision_survive_a_checkpoint_and_kills(tmp_path):
    config = load_config(None, state_dir=tmp_path, model="persistence", clock="event", horizon="2h")

    def interval(hour, kwh=1, **more):
        return "metercast/in/m", {"ts": T0 + hour * HOUR, "energy_kwh": kwh} | more

    feed(config, [interval(hour) for hour in range(1, 6)])
    feed(config, [interval(2, 5, revision=2)], finish=False)
    feed(config, [interval(2, 4, revision=1), interval(6), interval(7)], finish=False)
    assert query(tmp_path, "SELECT kw FROM load ORDER BY time") == [(kw,) for kw in (1, 5, 1, 1, 1, 1)]


def test_a_correction_from_before_the_models_history_still_reaches_its_group(tmp_path):
    config = load_config(None, state_dir=tmp_path, model="persistence", clock="event", horizon="1h")
    hours = [(meter, hour, 1) for hour in range(1, 36 * 24) for meter in "ab"] + [("a", 5, 7)]
    hours += [(meter, hour, 1) for hour in range(36 * 24, 36 * 24 + 3) for meter in "ab"]
    feed(config, [(f"metercast/in/s/{m}", {"ts": T0 + h * HOUR, "energy_kwh": kwh}) for m, h, kwh in hours])
    stored = query(tmp_path, "SELECT meter, kw, quality FROM load WHERE time = ? ORDER BY 1", iso(T0 + 4 * HOUR))
    assert stored == [("s", 8, "measured"), ("s/a", 7, "measured"), ("s/b", 1, "measured")]


def test_late_and_corrected_readings_reach_influxdb_with_their_group(tmp_path, mosquitto, influxdb):
    settings = 'clock = "event"\nmodel = "persistence"\nhorizon = "2h"\n'
    servers = f'[mqtt]\nurl = "{mosquitto.url}"\n[influxdb]\nurl = "{influxdb.url}"\nbucket = "energy"\n'
    agent = AgentProcess(tmp_path, settings + servers)

    def interval(meter, hour, kwh):
        return f"metercast/in/street/{meter}", {"ts": T0 + (hour + 1) * HOUR, "energy_kwh": kwh}

    def live(hours):
        messages = []
        for hour in hours:
            messages.append(interval("hourly", hour, 1))
            if hour % 24 == 5 and hour > 24:
                messages += [interval("daily", h, 2 + h % 3) for h in range(hour - 29, hour - 5)]
        send(mosquitto, messages)
        wait_until(lambda: issued_until(agent.state_dir) == iso(T0 + hours[-1] * HOUR))

    def in_influxdb(hour):
        rows = influxdb.query(f"SELECT meter, kw, quality FROM load WHERE time = '{iso(T0 + hour * HOUR)}'")
        return {row["meter"]: row["kw"] for row in rows if row["quality"] == "measured"}

    with agent.running():
        live(range(128))
        send(mosquitto, [interval("daily", 33, 7), interval("daily", -41 * 24, 7)])
        wait_until(lambda: "import --replace" in agent.log)
        send(mosquitto, [interval("daily", 33, 2)])  # the first value again
        live(range(128, 131))
        wait_until(lambda: in_influxdb(33) == {"street/hourly": 1, "street/daily": 7, "street": 8})
        assert in_influxdb(34) == {"street/hourly": 1, "street/daily": 3, "street": 4}
    stored = query(agent.state_dir, "SELECT meter, kw FROM load WHERE time = ? ORDER BY 1", iso(T0 + 33 * HOUR))
    assert stored == [("street", 8), ("street/daily", 7), ("street/hourly", 1)]
    issues = "SELECT meter, count(*) FROM load_model WHERE issued >= ? GROUP BY 1"
    assert query(agent.state_dir, issues, iso(T0 + 30 * HOUR)) == [(meter, 101) for meter, _ in stored]
    latest = influxdb.query("SELECT rmse, meter FROM load_model ORDER BY time DESC LIMIT 3")
    errors = {row["meter"]: row["rmse"] for row in latest}
    assert errors["street/daily"] > 0.5 > errors["street/hourly"]
    with closing(Reader(agent.state_dir)) as reader:
        assert (reader.silent_meters(), reader.usual_delays()) == ({}, {"street/daily": 29 * HOUR})
