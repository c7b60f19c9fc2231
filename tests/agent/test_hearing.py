"""What late loads, corrections, events and inputs do to the models."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load, save
from typer.testing import CliRunner

from metercast.agent import Forecaster, InputError, backtest
from metercast.agent.cli import build_app
from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.snapshots import restore, snapshot
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.domain.told import MOST_INPUT_NAMES, Event, Input

T0, DAY = 1_772_409_600, 24  # a Monday
CHEAP = {"horizon": "24h", "auto": {"experts": ["persistence", "profile"]}}


def office(days, meters=("site/a", "site/b"), seed=0):
    """Simulated: 10 kW, and 20 more in working hours."""
    times = pd.date_range(pd.Timestamp(T0, unit="s", tz="UTC"), periods=days * DAY, freq="h")
    is_working = (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 18)
    noise = np.random.default_rng(seed).normal(0, 0.5, (len(times), len(meters)))
    return pd.DataFrame(10 + 20 * is_working[:, None] + noise, times, list(meters))


def event(meter, kind, start, end, **more):
    return pd.DataFrame([{"meter": meter, "kind": kind, "start": start, "end": end, **more}])


def means(forecaster):
    return forecaster.forecast().pivot(index="lead", columns="meter", values="mean")


def slot(loads, hour):
    quality = np.full(loads.shape[1], Quality.MEASURED, np.uint8)
    return SlotLoads(T0 + 3600 * hour, list(loads), loads.iloc[hour].to_numpy(), quality)


def test_a_meter_that_is_a_day_late_is_forecast_from_now_and_learns_its_habits_and_its_errors():
    loads = office(18)
    late, prompt = (backtest(loads, warmup="11d", delay=delay, **CHEAP) for delay in ("24h", None))
    pd.testing.assert_series_equal(late.forecasts["time"], prompt.forecasts["time"])
    assert late.summary.loc["auto", "all"]["rmse"] < 2
    assert late.summary.loc["auto", "all"]["coverage"] > 70
    assert late.summary.loc["auto", "all"]["pinball"] < 2 * prompt.summary.loc["auto", "all"]["pinball"]
    changed = loads.mul(np.where(np.arange(len(loads)) < 17 * DAY, 1, 2), axis=0)
    pd.testing.assert_frame_equal(backtest(changed, warmup="11d", delay="24h", **CHEAP).forecasts, late.forecasts)


def test_a_forecaster_that_is_told_the_time_gives_the_forecasts_of_a_delayed_backtest(tmp_path):
    loads, keys = office(2)[:30], {**CHEAP, "horizon": "3h"}
    expected, forecaster = backtest(loads, warmup="29h", delay="5h", **keys).forecasts, Forecaster(**keys)
    for hour in range(25):
        forecaster.learn(loads[hour : hour + 1], until=loads.index[hour + 5] + pd.Timedelta("70m")).save(tmp_path)
        forecaster = Forecaster.load(tmp_path)
    forecast = forecaster.forecast()
    assert forecast["time"][0] == loads.index[-1] + pd.Timedelta("1h")
    assert forecast["mean"].tolist() == pytest.approx(expected["mean"][-len(forecast) :].tolist(), rel=0.02)
    with pytest.raises(InputError, match="'soon' is not a time"):
        forecaster.learn(until="soon")


def test_a_correction_takes_the_wrong_load_out_of_the_profile_and_out_of_the_group():
    loads = office(10)
    wrong = loads.copy()
    wrong.iloc[7 * DAY + 12, 0] = 60
    right, mended = (Forecaster(model="profile").learn(one[:-1]) for one in (loads, wrong))
    assert means(mended)["site"][14] > means(right)["site"][14] + 1
    mended.learn(loads[7 * DAY + 12 :][:1])
    np.testing.assert_allclose(means(mended.learn(loads[-1:])), means(right.learn(loads[-1:])), rtol=0.005)


@pytest.mark.parametrize("meter", ["site/a", "site"])
def test_an_ignore_has_a_baseline_and_leaves_no_trace_whether_declared_before_or_afterwards(meter):
    loads, hours = office(10), slice(8 * DAY + 12, 8 * DAY + 16)
    cut = loads.copy()
    cut.iloc[hours, 0] -= 12
    mark = event(meter, "ignore", loads.index[hours.start], loads.index[hours.stop])
    before = Forecaster(**CHEAP).learn(cut, events=mark)
    after = Forecaster(**CHEAP).learn(cut[:-1]).learn(cut[-1:], events=mark)
    uncut, unmarked = (means(Forecaster(**CHEAP).learn(one)) for one in (loads, cut))
    assert (uncut - unmarked)["site/a"][14] > 1
    for forecaster in (before, after):
        np.testing.assert_allclose(means(forecaster), uncut, rtol=0.02)
        assert forecaster.sheds()[["meter", "shed_kwh"]].values.tolist() == [[meter, pytest.approx(48, rel=0.15)]]


@pytest.mark.parametrize("told_at", [30, 37, 47])
def test_a_baseline_covers_an_ignore_longer_than_the_horizon_whenever_it_is_declared(told_at):
    loads = office(2, ["a"]) * 0 + 10
    loads.iloc[30:44] = 4
    forecaster = Forecaster(model="persistence", horizon="4h").learn(loads[:told_at])
    forecaster.learn(events=event("a", "ignore", loads.index[30], loads.index[44])).forecast()
    assert forecaster.learn(loads[told_at:]).sheds()["shed_kwh"].tolist() == pytest.approx([14 * 6])


def test_no_new_inputs_are_no_mistake_but_a_number_as_the_time_and_a_delay_past_the_history_are():
    loads = office(1)[:4]
    forecaster = Forecaster(model="persistence").learn(loads, inputs=loads[:0].set_axis(["x", "y"], axis=1))
    with pytest.raises(InputError, match="not a time"):
        forecaster.learn(until=T0 + 6 * 3600)
    with pytest.raises(InputError, match="no load would ever arrive"):
        backtest(loads, model="persistence", warmup="1h", delay="4h")


def test_a_cancelled_ignore_is_learned_from_after_all():
    loads, engines = office(4), [Engine(Forecasting.model_validate(CHEAP)) for _ in range(2)]
    engines[0].tell(Event("site/a", "x", "ignore", T0 + 3600 * 30, T0 + 3600 * 44))
    for hour in range(len(loads)):
        if hour == 90:
            engines[0].tell(Event("site/a", "x", "cancel"))
        marked, plain = (engine.step(Closing(slot(loads, hour))).kw[..., 0] for engine in engines)
        if hour in (29, 40, 89):
            assert np.allclose(marked, plain, rtol=1e-3) == (hour == 29)
    np.testing.assert_allclose(marked, plain, rtol=1e-3)


def test_away_is_forecast_as_vacant_and_the_return_as_usual():
    loads, gone = office(17), slice(8 * DAY, 16 * DAY + 12)
    vacant = loads.copy()
    vacant.iloc[gone, 0] = 4
    mark = event("site/a", "away", loads.index[gone.start], loads.index[gone.stop])
    forecaster = Forecaster(**CHEAP).learn(vacant[: 8 * DAY], events=mark)
    assert means(forecaster)["site/a"][12] == pytest.approx(10, abs=1)  # the base load, until it has been measured
    forecast = means(forecaster.learn(vacant[8 * DAY : 16 * DAY]))
    assert forecast["site/a"][[11, 14]].tolist() == pytest.approx([4, 30], rel=0.15)
    np.testing.assert_allclose(forecast["site"], forecast["site/a"] + forecast["site/b"], rtol=1e-4)


def test_closed_is_a_day_off_for_that_meter_alone():
    mark = event("site/a", "closed", "2026-03-11T00:00Z", "2026-03-12T00:00Z")
    forecast = means(Forecaster(**CHEAP).learn(office(9), events=mark))
    site, closed, other = forecast.loc[13]
    assert closed < 17  # of 30, after only two days off
    assert (site, other) == (pytest.approx(closed + other), pytest.approx(30, abs=3))


def priced(days):
    loads, random = office(days), np.random.default_rng(1)
    is_dear = np.repeat(random.random(len(loads) // 3) < 0.15, 3)
    loads["site/a"] *= 1 - 0.4 * is_dear
    return loads, pd.DataFrame({"price": 0.1 + 0.5 * is_dear, "noise": random.normal(size=len(loads))}, loads.index)


def test_an_input_moves_the_meters_that_follow_it_and_the_forecast_says_so():
    loads, inputs = priced(17)
    inputs.iloc[-DAY:, 0] = 0.1 + 0.5 * (np.arange(DAY) == 12)
    forecaster = Forecaster(**CHEAP).learn(loads[:-DAY], inputs=inputs[:-DAY])
    stale = means(forecaster)
    forecast, reasons = means(forecaster.learn(inputs=inputs[-DAY:])), forecaster.reasons()
    assert 16 < forecast["site/a"][13] < 24 < 28 < forecast["site/b"][13] < 32  # the truth is 18 and 30
    assert 25 < stale["site/a"][13] < 32
    assert reasons["input_price"]["site/a"] < -5
    assert reasons["input_noise"].abs().max() < 0.5


def test_no_backtest_sees_an_input_before_it_was_available():
    loads, inputs = priced(9)
    inputs = inputs[["price"]].assign(available=inputs.index - pd.Timedelta("2h"))
    other = inputs.assign(price=np.where(np.arange(len(inputs)) > 8 * DAY, 0.6, inputs["price"]))
    first, second = (backtest(loads, inputs=one, warmup="7d", **CHEAP).forecasts for one in (inputs, other))
    is_early = first["time"] - pd.to_timedelta(first["lead"] - 1, "h") < loads.index[8 * DAY - 1]
    pd.testing.assert_frame_equal(first[is_early], second[is_early])
    assert not first[~is_early].equals(second[~is_early])


def test_an_input_too_many_is_refused():
    engine = Engine(Forecasting.model_validate(CHEAP))
    answers = [engine.tell(Input(f"n{number}", "", T0, 1.0)) for number in range(MOST_INPUT_NAMES + 1)]
    assert answers == [None] * MOST_INPUT_NAMES + ["too_many_inputs"]


def test_an_engine_that_is_saved_and_restored_again_and_again_issues_the_same():
    (loads, inputs), settings = priced(3), Forecasting.model_validate({"horizon": "4h"})
    steady, killed = Engine(settings), Engine(settings)
    told = {hour: [Input("price", "", T0 + 3600 * (hour + 4), price)] for hour, price in enumerate(inputs["price"])}
    told[20].append(Event("site/a", "x", "ignore", T0 + 3600 * 22, T0 + 3600 * 26))
    told[33].append(Event("site", "y", "away", T0 + 3600 * 30, T0 + 3600 * 40))
    told[42].append(Event("site/a", "x", "cancel"))
    for hour in range(50):
        late = [slot(loads[["site/b"]], back) for back in range(hour - 12, hour) if hour % 12 == 0 < hour]
        late += [replace(slot(loads[["site/a"]], 10), kw=np.array([3.0]))] if hour == 28 else []
        for item in told[hour]:
            steady.tell(item), killed.tell(item)
        if hour % 3 == 0:
            arrays, meta = snapshot(killed)
            restore(killed := Engine(settings), load(save(arrays)), json.loads(json.dumps(meta)))
        one, other = (engine.step(Closing(slot(loads[["site/a"]], hour), late)) for engine in (steady, killed))
        assert one.meters
        assert not one.faults
        np.testing.assert_array_equal(one.kw, other.kw)
        assert repr(one.sheds) == repr(other.sheds)


def test_the_command_takes_them_all_and_prints_what_was_shed(tmp_path):
    loads, inputs = priced(3)
    loads.to_csv(tmp_path / "loads.csv"), inputs.to_csv(tmp_path / "inputs.csv")
    pd.concat(
        [event(meter, "ignore", loads.index[30], loads.index[33]) for meter in ("site/b", "typo")],
    ).to_csv(tmp_path / "events.csv", index=False)
    flags = [
        tmp_path / "loads.csv",
        "--events",
        tmp_path / "events.csv",
        "--inputs",
        tmp_path / "inputs.csv",
        "--model",
        "profile",
        "--report",
        tmp_path / "report.html",
    ]
    result = CliRunner().invoke(build_app(), ["backtest", *map(str, flags), "--warmup", "1d", "--delay", "3h"])
    assert "Shed kWh" in result.stdout
    assert "Each load was held back for 3h." in (tmp_path / "report.html").read_text()
    assert "no meter or group 'typo'" in result.stderr
    with pytest.raises(InputError, match="at most 28d"):
        backtest(loads, delay="29d")
