"""`metercast import` on simulated history."""

import subprocess
import sys
import time

import numpy as np
import pytest
from agents import HOUR, T0, delivered, query
from imports import Site, run_import, simulated

from metercast.agent.engine.engine import Engine
from metercast.agent.past.walk import read_past, walk
from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.files.options import FileOptions

DAY = 24 * HOUR


def stored(site, meter="house"):
    return [row[0] for row in query(site.state, "SELECT round(kw, 6) FROM load WHERE meter = ? ORDER BY time", meter)]


def of_meter(issued, meter):
    return np.array([forecasts.kw[list(forecasts.meters).index(meter)] for forecasts in issued])


def test_a_replay_that_continues_the_import_matches_the_backtest_of_the_whole(tmp_path):
    site, loads = Site(tmp_path, model="auto", timezone="Europe/Berlin"), simulated(60, ["site/a", "b"])
    loads.iloc[20:23], loads.iloc[:9, 1], loads.iloc[48:50] = np.nan, np.nan, np.nan
    weather = site.write(simulated(300, ["temperature"], start_s=T0 - 5 * DAY, seed=1) * 4, "weather.csv", "")
    site.load(loads[:50], "--weather", weather)
    live = site.live(loads[50:])

    past = read_past(site.write(loads), weather, None, site.config, FileOptions(), lambda _: None)
    expected = list(walk(past, Engine(site.config)))[48:]
    assert [forecasts.start_s for forecasts in live] == [forecasts.start_s for forecasts in expected]
    np.testing.assert_array_equal([f.kw for f in live], [f.kw for f in expected])


def test_importing_twice_changes_nothing_even_after_the_agent_has_run(tmp_path):
    site, loads = Site(tmp_path), simulated(60)
    flags = ["--weather", site.write(simulated(48, ["temperature"]), "weather.csv", "")]
    flags += ["--sensors", site.write(simulated(48, ["co2"]) * 400, "sensors.csv", "")]
    assert "Imported 48 slots of 'house' and 96 rows" in site.load(loads[:48], *flags)
    site.live(loads[48:])
    before = site.everything()
    assert "Nothing changed" in site.load(loads[:48], *flags)
    assert site.everything() == before


def test_a_corrected_file_replaces_the_one_before_as_if_that_had_never_been(tmp_path):
    twice, once, loads = Site(tmp_path / "twice"), Site(tmp_path / "once"), simulated(48)
    twice.load(loads * 1000)
    for site in (twice, once):
        site.load(loads)
    assert twice.everything() == once.everything()


def test_live_measurements_win_and_the_import_fills_what_they_lack(tmp_path):
    site, loads = Site(tmp_path), simulated(72)
    live = loads[48:] + 10
    live.iloc[5] = np.nan
    site.live(live)
    assert "what was learned before is replaced" in site.load(loads)
    assert stored(site) == pytest.approx(live.combine_first(loads)["house"].tolist())
    assert query(site.state, "SELECT count(*) FROM outbox") == [(24,)]


@pytest.mark.parametrize("until", [17, 33])
def test_other_meters_lose_nothing_and_the_imported_one_learns_as_if_alone(tmp_path, until):
    tables = '[auto]\nexperts = ["persistence", "profile", "shared-frozen"]\n'
    both, without, alone = (Site(tmp_path / name, tables, model="auto") for name in ("both", "without", "alone"))
    loads = simulated(36, ["a", "house", "z"])
    for site in (both, without):
        site.live(loads[["a", "z"]][7:33])
    assert "keep all that they have learned: 'a', 'z'" in both.load(loads[["house"]][:until])
    alone.load(loads[["house"]][:until])
    with alone.agent() as (core, _):
        core.memory.skip_to(T0 + 33 * HOUR)
        core.checkpoint()
    issued = both.live(loads[33:])
    for site, meters in ((without, ["a", "z"]), (alone, ["house"])):
        expected = site.live(loads[meters][33:])
        for meter in meters:
            np.testing.assert_allclose(of_meter(issued, meter), of_meter(expected, meter), rtol=1e-4)


def test_readings_of_other_meters_that_the_import_overtakes_are_still_stored(tmp_path):
    site, loads = Site(tmp_path), simulated(30, ["a", "house"])
    site.live(loads[["a"]][:10])
    assert "but not learned from" in site.load(loads[["house"]][:20])
    site.live(loads[["a"]][10:])
    assert stored(site, "a") == pytest.approx(loads["a"].tolist())


@pytest.mark.parametrize("days_ago", [1, 20, 200])
def test_on_the_wall_clock_the_first_forecast_is_trained_and_none_is_stale(tmp_path, days_ago):
    site = Site(tmp_path, clock="wall", horizon="24h")
    today_s = int(time.time()) // DAY * DAY
    said = site.load(simulated(7 * 24, start_s=today_s - (days_ago + 7) * DAY))
    assert ("days ago" in said) == (days_ago > 1)
    with site.agent() as (core, issued):
        core.close_until(today_s + 61)
        reading = {"ts": today_s + HOUR, "energy_kwh": 1.2}
        core.accept([delivered("metercast/in/house", reading, today_s + HOUR)], lambda: None)
        core.close_until(today_s + HOUR + 61)
    assert [forecasts.start_s for forecasts in issued] == [today_s, today_s + HOUR]
    assert issued[-1].kw[0, 16:19, 0] == pytest.approx([1.25, 5.25, 1.25], abs=0.3)


def test_a_counter_that_spans_an_outage_does_not_flatten_the_history_imported_for_it(tmp_path):
    site, loads = Site(tmp_path, clock="wall", model="persistence"), simulated(24)

    def report(core, *hours):
        for hour in hours:
            time_s = T0 + hour * HOUR
            core.begin(time_s)
            core.accept([delivered("metercast/in/house", {"ts": time_s, "total_kwh": 50 + hour}, time_s)], lambda: None)
            core.close_until(time_s + 61)

    with site.agent() as (core, _):
        report(core, 0, 0.5, 1, 1.5, 2)
    site.load(loads)
    with site.agent() as (core, _):
        report(core, 25, 25.5, 26)
        seen = core.memory.snapshot()[0]["history/load"][0]
    assert stored(site) == pytest.approx([1, 1, *loads["house"][2:], 1, 1])
    assert seen[np.isfinite(seen)] == pytest.approx(stored(site))


@pytest.mark.parametrize(("step", "file_step_s", "quality"), [("1h", 900, "measured"), ("15m", HOUR, "estimated")])
def test_a_file_at_another_step_is_learned(tmp_path, step, file_step_s, quality):
    site = Site(tmp_path, step=step)
    site.load(simulated(64, step_s=file_step_s))
    assert query(site.state, "SELECT DISTINCT quality FROM load") == [(quality,)]
    issued = site.live(simulated(1, step_s=site.config.step_s, start_s=T0 + 64 * HOUR))[-1]
    assert issued.kw[0, :: HOUR // site.config.step_s, 0] == pytest.approx([1.25, 5.25, 1.25], abs=0.3)


def test_slots_stored_under_an_earlier_step_take_the_import_at_their_own_length(tmp_path):
    Site(tmp_path).live(simulated(2, ["a"], start_s=T0 + HOUR))
    site, loads = Site(tmp_path, step="15m"), simulated(4, step_s=900)
    site.load(loads)
    kw = loads["house"].to_numpy()
    assert stored(site) == pytest.approx([*kw[:4], kw[4:8].mean(), kw[8:12].mean(), *kw[12:]])


def test_the_files_zone_does_not_move_the_agents_slots(tmp_path):
    site = Site(tmp_path, timezone="UTC")
    site.load(simulated(4, step_s=900).tz_localize(None), "--timezone", "Asia/Kolkata")
    assert query(site.state, "SELECT min(time) FROM load") == [(iso(T0 - 6 * HOUR),)]


def test_a_utility_export_must_be_told_whose_it_is(tmp_path):
    site, export = Site(tmp_path, '[[meters]]\nid = "house"\nmax_kw = 4\n'), simulated(24, ["Usage"])
    with pytest.raises(InputError, match=r"'Usage'.*'house'.*--meter"):
        site.load(export)
    with pytest.raises(InputError, match=r"max_kw.*--unit"):
        site.load(export * 1000, "--meter", "house")
    assert "above its max_kw" in site.load(export, "--meter", "house")
    assert query(site.state, "SELECT meter, count(*) FROM load GROUP BY 1") == [("house", 23)]


def test_several_meters_are_renamed_one_by_one(tmp_path):
    site, loads = Site(tmp_path), simulated(3, ["Flat 1", "Flat 2"])
    for flag, reason in [("house", "which of"), ("Flat 1=Flat 2", "same id"), ("Flat 1=a/#", "cannot hold")]:
        with pytest.raises(InputError, match=reason):
            site.load(loads, "--meter", flag)
    site.load(loads, "--meter", "Flat 2=tower/2")
    assert stored(site, "tower/2") == loads["Flat 2"].tolist()


def test_rows_in_the_future_are_left_out(tmp_path, monkeypatch):
    site = Site(tmp_path, clock="wall")
    monkeypatch.setattr(time, "time", lambda: T0 + 10.5 * HOUR)
    with pytest.raises(InputError, match="in the future"):
        site.load(simulated(5, start_s=T0 + DAY))
    assert "left out 14 values" in site.load(simulated(24))
    with site.agent() as (core, _):
        assert core.open_s == T0 + 10 * HOUR


def test_years_of_history_are_cut_to_the_retention_and_to_what_is_to_be_learned(tmp_path):
    site, loads = Site(tmp_path), simulated(3 * 365 * 24, start_s=T0 - 3 * 365 * DAY)
    assert "learning from 48 slots" in site.load(loads, "--learn", "2d")
    assert stored(site) == loads["house"][-730 * 24 :].tolist()
    assert "only stored" in site.load(loads[-200:-100] * 2, "--learn", "2d")


def test_daily_totals_are_refused(tmp_path):
    with pytest.raises(InputError, match="an hour or less"):
        Site(tmp_path).load(simulated(240, step_s=DAY))


def test_it_is_refused_beside_an_agent_that_cannot_lend_its_state(tmp_path):
    site = Site(tmp_path)
    with site.agent(), pytest.raises(InputError, match=r"is running in .*: stop it"):
        site.load(simulated(5))


def test_forgetting_the_config_does_not_cost_the_state(tmp_path, monkeypatch):
    site = Site(tmp_path)
    site.live(simulated(5))
    before = site.everything()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="-c"):
        run_import(site.write(simulated(9)))
    assert site.everything() == before


KILLED = """
import os, sys
from metercast.agent.cli import main
from metercast.agent.service.importing import warming
from metercast.connectors.store.folder import Checkpoints, Store

moments = [(warming, "merge_loads"), (Store, "draft_checkpoint"), (Checkpoints, "has_draft")]
for config, (owner, name) in zip(sys.argv[2:], moments):
    if not os.fork():
        function = getattr(owner, name)
        setattr(owner, name, lambda *arguments: (function(*arguments), os.kill(os.getpid(), 9)))
        sys.argv[1:] = ["import", sys.argv[1], "-c", config]
        main()
    assert os.wait()[1] == 9
"""


def test_a_killed_import_leaves_the_old_state_until_its_commit_and_then_the_new(tmp_path):
    loads = simulated(30, ["a", "house"])
    sites = storing, drafted, committed, whole = [Site(tmp_path / str(number)) for number in range(4)]
    for site in sites:
        site.live(loads[["a"]][20:])
    before = whole.everything()
    whole.load(loads[["house"]])
    configs = [site.config_file for site in sites[:3]]
    subprocess.run([sys.executable, "-c", KILLED, whole.folder / "history.csv", *configs], check=True, timeout=120)
    assert storing.everything() == drafted.everything() == before != whole.everything() == committed.everything()
    drafted.load(loads[["house"]])
    assert drafted.everything() == whole.everything()


def test_a_damaged_checkpoint_does_not_undo_the_import(tmp_path):
    site = Site(tmp_path)
    site.load(simulated(30))
    before = site.everything()
    max((site.state / "checkpoints").glob("0*")).write_bytes(b"")
    assert site.everything() == before
