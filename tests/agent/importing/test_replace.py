"""`metercast import --replace`."""

from types import SimpleNamespace

import numpy as np
import pytest
from agents import HOUR, T0, query, results
from imports import Site, simulated

from metercast.agent.service.importing import resending
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.sinks.delivery import Delivery
from metercast.connectors.sinks.sink import Written
from metercast.connectors.store.outbox import Outbox

INFLUXDB = 'influxdb.url = "http://127.0.0.1:1"\n'  # only the agent would connect


def resent(site):
    batches = [Batch.from_bytes(data) for (data,) in query(site.state, "SELECT batch FROM outbox ORDER BY id")]
    return [
        {
            (meter, (loads.start_s - T0) // HOUR): kw
            for loads in batch.corrections
            for meter, kw in zip(loads.meters, loads.kw, strict=True)
        }
        for batch in batches
        if not batch.forecasts
    ]


def test_measurements_are_kept_and_counted_until_the_flag_replaces_them_but_no_forecast(tmp_path, monkeypatch):
    meters = ["b", "b/floor/1", "b/floor/2", "b/hall/1", "shed"]
    site, right = (Site(tmp_path / name, INFLUXDB, model="persistence") for name in ("site", "right"))
    loads = simulated(8, meters)
    wrong = loads.copy()
    wrong.iloc[[2, 3], 1] += 3
    wrong.iloc[5, 0] += 1
    site.live(wrong)
    right.live(loads)
    before = site.everything()
    said = site.load(loads)
    assert "3 slots of 'b', 'b/floor/1' differ" in said and "--replace" in said and site.everything() == before

    monkeypatch.setattr(resending, "BATCH_LOADS", 4)
    assert "3 of the slots replaced live measurements" in site.load(loads, "--replace")
    every = "SELECT meter, time, round(kw, 4), quality FROM load ORDER BY 1, 2"
    assert query(site.state, every) == query(right.state, every)
    assert results(site.state)[1:] == before[0][1:]
    batches = resent(site)
    sent = {key: kw for batch in batches for key, kw in batch.items()}
    due = {(meter, hour) for meter in ("b/floor/1", "b/floor", "b/other") for hour in (2, 3)}
    assert sent.keys() == due | {("b", 5), ("b/other", 5)} and max(map(len, batches)) <= 4
    assert sent["b/floor", 2] == pytest.approx(loads.iloc[2, 1:3].sum())
    assert query(site.state, "SELECT name FROM sinks WHERE name = 'influxdb'")
    after = site.everything()
    assert after[1]["history/load"] != before[1]["history/load"]
    assert "Nothing changed" in site.load(loads, "--replace")
    assert (site.everything(), resent(site)) == (after, batches)


def test_a_silent_member_counts_with_its_usual_load_and_one_that_has_not_begun_does_not(tmp_path):
    site, loads = Site(tmp_path, model="persistence"), simulated(30, ["b/1", "b/2", "b/3"])
    loads.iloc[26, 1], loads.iloc[:28, 2] = np.nan, np.nan
    site.load(loads, "--learn", "2h")
    site.load(loads[["b/1"]][25:27] + 1, "--replace", "--learn", "2h")
    assert query(site.state, "SELECT time, kw, quality FROM load WHERE meter = 'b' ORDER BY 1") == [
        (iso(T0 + 25 * HOUR), pytest.approx(loads.iloc[25, :2].sum() + 1), "measured"),
        (iso(T0 + 26 * HOUR), pytest.approx(loads.iloc[26, 0] + 1 + loads.iloc[2, 1]), "estimated"),
    ]


def test_replaced_slots_push_nothing_out_of_the_outbox_nor_hide_the_newest_forecasts(tmp_path):
    site, loads = Site(tmp_path, INFLUXDB + "limits.outbox_mb = 1", model="persistence"), simulated(4)
    site.live(loads)
    site.load(loads + 1, "--replace")
    written = []
    sink = SimpleNamespace(name="sink", newest_only=True, connect=lambda: None, close=lambda: None)
    sink.write = lambda batch: written.append(batch) or Written(1)
    with site.agent() as (core, _):
        delivery = Delivery(sink, outbox := Outbox(core._store.database, None, max_bytes=2**20, max_age_s=HOUR))
        delivery.start()
        delivery.stop()
        outbox.put(bytes(2**20 - 50), T0 + 4 * HOUR)
    assert [batch.forecasts.start_s for batch in written if batch.forecasts] == [T0 + 4 * HOUR]

    before = site.everything()
    with pytest.raises(InputError, match=r"limits\.outbox_mb"):
        site.load(loads + 2, "--replace")
    assert site.everything() == before
