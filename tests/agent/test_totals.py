"""Totals, peaks, limits and promises, on simulated loads."""

from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from agents import HOUR, T0
from scipy import signal, stats
from typer.testing import CliRunner

from metercast.agent import Forecaster, InputError, backtest
from metercast.agent.cli import build_app
from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.traits import Traits
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.bids import promises
from metercast.connectors.domain.forecasts import COLUMNS, Forecasts
from metercast.connectors.domain.grid import Grid
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.domain.told import Event
from metercast.connectors.domain.totals import with_totals
from metercast.connectors.sinks.line_protocol import lines, point_of
from metercast.models.core.history import History
from metercast.models.core.spec import LEVELS, Spec

NORMAL = np.float32([0, *stats.norm.ppf(LEVELS)])
KEYS = {"model": "profile", "timezone": "Europe/Berlin", "horizon": "49h", "limit_kw": {"site/*": 2.5, "site/b": 9}}


def forecasts_of(kw, start_s=T0, **traits):
    traits = {name: np.array(values, float) for name, values in traits.items()}
    return Forecasts(start_s, HOUR, "m", [str(row) for row in range(len(kw))], np.float32(kw), {}, traits=traits)


def certain(means):
    return np.repeat(np.array(means, float)[None, :, None], 8, 2)


@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_days_are_local_and_only_whole_ones_follow_the_rest_of_today(day, hours):
    grid = Grid(HOUR, "Europe/Berlin")
    midnight_s, means = grid.start_of(day), np.where(np.arange(40) == 7, 5, 2)
    totals = with_totals(forecasts_of(certain(means), midnight_s - 3 * HOUR, limit_kw=[4]), grid).totals
    assert totals.windows == [(midnight_s - 3 * HOUR, midnight_s), (midnight_s, midnight_s + hours * HOUR)]
    for name, expected in {"energy_q05": [6, 2 * hours + 3], "peak_q95": [2, 5], "limit_chance": [0, 1]}.items():
        assert totals.of(name).tolist() == [expected]
    assert totals.of("peak_lead")[0, 1] == 8


def test_the_peak_of_independent_slots_has_the_textbook_distribution():
    kw, limit_kw = np.tile(10 + NORMAL, (1, 6, 1)), 10 + stats.norm.ppf(0.85)
    forecasts = forecasts_of(kw, T0 + 18 * HOUR, slow=[0], brisk=[0], limit_kw=[limit_kw], month_peak_kw=[10.5])
    totals = with_totals(forecasts, Grid(HOUR)).totals
    assert totals.of("limit_chance").item() == pytest.approx(1 - 0.85**6, abs=0.05)
    assert totals.of("new_peak_chance").item() == pytest.approx(1 - stats.norm.cdf(0.5) ** 6, abs=0.05)
    assert totals.of("energy_q90").item() == pytest.approx(60 + stats.norm.ppf(0.9) * 6**0.5, abs=0.4)


def test_a_new_peak_must_pass_the_days_before_it_and_a_new_month_starts_afresh():
    start_s, grid = T0 + 28 * 24 * HOUR, Grid(HOUR)  # 30 March
    forecasts = forecasts_of(certain(np.repeat([7, 6, 1, 2], 24)), start_s, month_peak_kw=[5])
    totals = with_totals(forecasts, grid).totals
    assert totals.of("new_peak_chance").tolist() == [[1, 0, 1, 1]]
    np.testing.assert_equal(totals.of("month_peak_kw"), [[5, 5, np.nan, np.nan]])
    assert with_totals(forecasts, grid, start_s + 30 * HOUR, start_s + 33 * HOUR).totals.of("new_peak_chance") == 0


@pytest.mark.parametrize("seed", range(8))
def test_any_window_is_ordered_and_agrees_with_its_slots(seed):
    random = np.random.default_rng(seed)
    quantiles = random.exponential(size=(5, 60, 7)).cumsum(-1) - random.choice([0, 5, 90], (5, 1, 1))
    kw = np.float32(np.concatenate([quantiles.mean(-1, keepdims=True), quantiles], -1))
    names = [f"{far}{of}_{name}" for far in ("", "far_") for of in ("energy", "peak") for name in ("shift", "stretch")]
    traits = {name: random.uniform(-0.7, 1, 5) for name in names}
    for of, size in (("energy", 100), ("peak", 9)):
        usual = np.sort(random.normal(size, size / 4, (3, 5)), 0)
        traits |= {f"usual_{of}_{name}": values for name, values in zip(("q10", "q50", "q90"), usual, strict=True)}
    first, length = int(random.integers(30)), [1, 2, 24, 27][seed % 4]
    slots, window = kw[:, first : first + length], (T0 + first * HOUR + 60, T0 + (first + length) * HOUR - 60)
    lower, higher = (with_totals(forecasts_of(kw, **traits), Grid(HOUR), *window, above).totals for above in (4, 8))
    energy, peak = lower.figures[:, 0, :8], lower.figures[:, 0, 8:16]
    assert (np.diff(energy[:, 1:]) >= 0).all() and (np.diff(peak[:, 1:]) >= 0).all() and (peak >= slots.max(1)).all()
    np.testing.assert_allclose(energy[:, 0], slots[..., 0].sum(1), rtol=1e-5)
    assert length > 1 or (energy == slots[:, 0]).all()
    assert (lower.of("limit_chance") >= higher.of("limit_chance")).all()
    assert ((first < lower.of("peak_lead")) & (lower.of("peak_lead") <= first + length)).all()


def taught(errors, delay=0):
    """Traits that have seen (slot, meter) loads of 100 and these errors, each forecast as 100 and a standard normal.

    Gives them, and for the second half the shares of each meter's days inside the energy's band and promises held.
    """
    spec, config, rows = Spec(leads=38), Config(horizon="38h"), np.arange(errors.shape[1])
    fleet = SimpleNamespace(spec=spec, history=History(spec), parts={}, awake=len(rows), model="m")
    traits, inside, held = Traits(fleet, config), [], []
    for part in (fleet.history, traits):
        part.append([str(row) for row in rows])
    kw, loads = np.tile(100 + NORMAL, (len(rows), 38, 1)), 100 + errors
    for slot in range(delay, len(loads) - 48):
        fleet.history.advance(T0 // HOUR + slot)
        fleet.history.write(T0 // HOUR + slot - delay, rows, loads[slot - delay], np.ones(len(rows), bool))
        if (hour := (slot + 1) % 24) in (0, 11):
            traits.learn()
            issued = with_totals(forecasts_of(kw, T0 + (slot + 1) * HOUR, **traits.now()), config.grid)
            traits.keep(issued, rows)
            if hour:
                held.append(promises(kw, 0.9, issued.traits, HOUR)[0][:, 13:37] <= loads[slot + 14 : slot + 38].T)
            else:
                kwh = loads[slot + 1 : slot + 25].sum(0)
                inside.append(
                    (issued.totals.of("energy_q10")[:, 0] <= kwh) & (kwh <= issued.totals.of("energy_q90")[:, 0])
                )
    return traits.now(), np.mean(inside[len(inside) // 2 :], 0), np.mean(held[len(held) // 2 :], (0, 2))


@pytest.mark.parametrize("delay", [0, 5 * 24])
def test_each_meter_learns_its_own_dependence_even_from_late_loads(delay):
    noise = np.random.default_rng(0).normal(size=(50 * 24, 16))
    errors = np.hstack([noise[:, :8], signal.lfilter([(1 - 0.95**2) ** 0.5], [1, -0.95], noise[:, 8:], axis=0)])
    traits, inside, _ = taught(errors, delay)
    together = traits["slow"] + traits["brisk"]
    assert together[:8].max() < 0.25 and together[8:].min() > 0.85
    assert [inside[:8].mean(), inside[8:].mean()] == pytest.approx([0.8, 0.8], abs=0.12)


def test_totals_and_promises_come_to_hold_where_the_slots_bands_are_off():
    errors = np.random.default_rng(1).normal(-0.3, 1.5, size=(120 * 24, 8))  # uncorrected, 43% and 74% would hold
    _, inside, held = taught(errors)
    assert inside.mean() == pytest.approx(0.8, abs=0.07) and held.mean() == pytest.approx(0.9, abs=0.015)


def test_the_months_peak_outlasts_the_history_and_yields_to_corrections_and_events():
    engine, first_s = Engine(Config(model="persistence")), T0 - 24 * HOUR  # 1 March

    def close(hour, kw, *corrections):
        def loads(hour, kw):
            return SlotLoads(first_s + hour * HOUR, ["a"], np.array([kw], float), np.uint8([Quality.MEASURED]))

        issued = engine.step(Closing(loads(hour, kw), [loads(*one) for one in corrections]))
        return issued.traits["month_peak_kw"].item()

    assert [close(-1, 50), close(0, 7), close(1, 9), close(2, 1, (1, 2)), close(100, 8)][1:] == [7, 9, 7, 8]
    engine.tell(Event("a", "fault", "ignore", first_s + 100 * HOUR, first_s + 101 * HOUR))
    assert [close(101, 1), close(400, 1), close(31 * 24 - 2, 1)] == [7, 7, 7]
    assert np.isnan(close(31 * 24 - 1, 1)) and close(31 * 24, 3) == 3


@pytest.fixture(scope="module")
def loads():
    times = pd.date_range("2026-03-23", periods=6 * 24, freq="h", tz="Europe/Berlin")
    habit = 1 + (times.hour.to_numpy()[:, None] == [18, 7])
    return pd.DataFrame(habit * np.random.default_rng(0).lognormal(0, 0.2, habit.shape), times, ["site/a", "site/b"])


@pytest.fixture(scope="module")
def result(loads):
    return backtest(loads, warmup="4d", **KEYS)


def test_a_forecaster_that_was_saved_gives_the_backtests_totals_without_seeing_later_loads(loads, result, tmp_path):
    Forecaster(**KEYS).learn(loads[:90]).save(tmp_path)
    forecaster = Forecaster.load(tmp_path).learn(loads[90:125])
    for own, table in ((forecaster.totals(), result.totals), (forecaster.peaks(), result.peaks)):
        pd.testing.assert_frame_equal(own, table[table["issued"] == loads.index[125]].reset_index(drop=True))
    assert list(result.totals) == ["issued", "meter", "start", "end", "quantity", *COLUMNS]
    tomorrow = forecaster.peaks().groupby("meter").last()
    assert (tomorrow["end"] - tomorrow["start"] == "23h").all()
    assert tomorrow["limit_kw"].fillna(-1).to_dict() == {"site": -1, "site/a": 2.5, "site/b": 9}
    assert tomorrow["peak_time"].dt.tz_convert("Europe/Berlin").dt.hour[1:].tolist() == [18, 7]

    paths = forecaster.paths(200)
    pd.testing.assert_frame_equal(paths, forecaster.paths(200))
    medians = paths.groupby(["meter", "lead"])["kw"].median()
    np.testing.assert_allclose(medians, forecaster.forecast()["q50"], atol=0.01)
    assert forecaster.peaks("2026-03-28 17:00", "2026-03-28 20:00", above_kw=0)["limit_chance"].min() > 0.99


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda one: one.paths(0), "1 to 10,000 paths"),
        (lambda one: one.paths(2.5), "whole number"),
        (lambda one: one.totals("2026-03-22"), "inside the forecast, from 2026-03-23T02:00:00Z"),
        (lambda one: one.totals(end="2026-04-22"), "inside the forecast"),
        (lambda one: one.totals("2026-03-24", "2026-03-23 12:00"), "end after its start"),
        (lambda one: one.totals("soon"), "start: 'soon' is not a time"),
        (lambda one: one.peaks(above_kw=np.nan), "above_kw"),
        (lambda _: Forecaster(limit_kw={"a": -1}), "limit_kw.a"),
    ],
)
def test_what_cannot_be_answered_is_refused(loads, ask, cause):
    with pytest.raises(InputError, match=cause):
        ask(Forecaster(**KEYS).learn(loads[:3]))


def test_the_command_writes_totals_and_peaks_even_where_the_horizon_reaches_no_midnight(loads, tmp_path):
    loads[:30].set_axis(["=a", "b"], axis=1).to_csv(file := tmp_path / "loads.csv")
    command = (
        f"backtest {file} --model persistence --warmup 6h --horizon 2h --totals {tmp_path}/totals.csv --peaks".split()
    )
    assert CliRunner().invoke(build_app(), [*command, f"{tmp_path}/peaks.parquet"]).exit_code == 0
    totals = pd.read_csv(tmp_path / "totals.csv")
    assert (len(totals), *totals.iloc[0, 1:5]) == (
        8,
        "'=a",
        "2026-03-23T22:00:00Z",
        "2026-03-24T00:00:00Z",
        "energy_kwh",
    )
    assert len(pd.read_parquet(tmp_path / "peaks.parquet")) == 4
    assert "a file each" in str(CliRunner().invoke(build_app(), [*command, f"{tmp_path}/totals.csv"]).exception)


def test_totals_traits_and_prices_survive_the_outbox():
    issued = with_totals(forecasts_of(np.tile(NORMAL, (2, 30, 1)), limit_kw=[1, np.nan]), Grid(HOUR))
    issued = Forecasts(**vars(issued) | {"market": {"price": np.arange(60.0).reshape(2, 30)}})
    read = Batch.from_bytes(Batch(forecasts=issued).to_bytes()).forecasts
    np.testing.assert_equal((read.totals, read.traits, read.market), (issued.totals, issued.traits, issued.market))


def test_influxdb_gets_each_days_totals_and_the_slots_chances_of_those_that_have_a_limit():
    issued = forecasts_of(certain([1, 3, 2]).repeat(2, 0), T0 + 22 * HOUR, limit_kw=[2.5, np.nan])
    issued = with_totals(replace(issued, meters=["a b,c", "pool"]), Grid(HOUR))
    found = {point_of(line)[:4]: line.decode() for line in lines(Batch(forecasts=issued), portfolios={"pool"})}
    assert found["load_total", "a b,c", issued.start_s, 0].endswith(
        f"peak_q90=3.0,peak_time={T0 + 23 * HOUR}.0,limit_chance=1.0,new_peak_chance=1.0,end={T0 + 24 * HOUR} "
        f"{issued.start_s}"
    )
    assert [(key[1], key[3]) for key, line in found.items() if " chance=1.0," in line] == [("a b,c", 2)]
    assert "limit_chance" not in found["load_total", "pool", issued.start_s, 0]
    assert ",meter=pool,portfolio=true mean=" in found["load_forecast", "pool", issued.start_s, 1]
