"""Inputs of the kinds that once crashed a parser under tests/fuzz."""

from contextlib import closing

import pytest
from agents import T0, feed, query
from metered import message

from metercast.agent.cli.discovery.findings import conclude
from metercast.agent.cli.discovery.survey import Survey
from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store


@pytest.mark.parametrize("name", ["a\0", "a+", "#"])
def test_init_passes_over_a_device_whose_topic_cannot_exist(name):
    survey = Survey()
    survey.hear(message(f"zigbee2mqtt/{name}", 0, {"temperature": 20}))
    survey.hear(message("tasmota/discovery/A0/config", 0, {"ft": f"zigbee2mqtt/{name}"}))
    survey.hear(message("tasmota/discovery/A0/sensors", 0, {"sn": {"temperature": 20}}))
    survey.hear(message("zigbee2mqtt/dryer", 0, {"power": 600}))
    findings = conclude(survey)
    assert ([meter.id for meter in findings.meters], findings.sensors) == (["dryer"], [])


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [(b'"power_w","power"', b'"power_w,power"'), (b'"power_w"', b"7"), (b'"power"', b'"powdr"'), (b"1.5", b'"1.5"')],
)
def test_a_journal_entry_that_is_damaged_but_still_json_is_skipped_and_counted(tmp_path, sound, damaged):
    config = load_config(None, state_dir=tmp_path, clock="event", model="persistence")
    for meter in ("a", "b"):
        feed(config, [(f"metercast/in/{meter}", {"ts": T0, "power_w": 1500})], finish=False)
    with closing(open_store(config, [])) as store:
        with store.database.transaction() as sql:
            (entry,) = sql.execute("SELECT entry FROM journal WHERE seq = 1").fetchone()
            sql.execute("UPDATE journal SET entry = ? WHERE seq = 1", (entry.replace(sound, damaged),))
        assert Core(config, store).memory.metering.meters == ["b"]
    assert query(tmp_path, "SELECT count FROM counts WHERE name = 'damaged_journal_entries'") == [(1,)]
