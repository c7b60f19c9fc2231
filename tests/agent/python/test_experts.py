"""Users' own experts: finding them, what they see, their checks, and that none can harm the rest."""

import itertools
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from agents import HOUR, METERCAST, T0, AgentProcess, get, issued_until, query, send, simulated_traffic
from imports import simulated
from own_experts import Broken, Mean, Unsaved, Yesterday
from servers import wait_until

from metercast.agent import Expert, Forecaster, InputError, backtest, check_expert
from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine.engine import Engine
from metercast.connectors.domain.grid import iso
from metercast.connectors.domain.slots import Closing, SlotLoads

TESTS = Path(__file__).parents[2]
LOADS = simulated(4 * 24, ("a", "b"))


def saying(answer):
    return type("Saying", (Expert,), {"forecast": lambda self, view: answer(view)})


def stepped(slots, **settings):
    engine = Engine(Forecasting.model_validate({"horizon": "3h", **settings}))
    loads = (
        SlotLoads(T0 + n * HOUR, ["a", "b"], LOADS.iloc[n].to_numpy(), np.full(2, 2, np.uint8)) for n in range(slots)
    )
    return [engine.step(Closing(one)) for one in loads]


def test_ten_lines_of_numpy_forecast_alone_and_persistence_fills_the_leads_that_they_leave():
    table = backtest(LOADS, model=Yesterday, warmup="3d", horizon="30h").forecasts
    first = table[table["meter"] == "a"][:30]["mean"].to_numpy()
    np.testing.assert_allclose(first, [*LOADS["a"][48:72], *[LOADS["a"].iloc[71]] * 6], rtol=1e-6)


def test_classes_of_one_name_stay_apart():
    models = [saying(lambda view, kw=kw: np.full((2, 1), kw)) for kw in (1, 2)]
    assert backtest(LOADS, model=models, warmup="3d", horizon="1h").forecasts["mean"].unique().tolist() == [1, 2]


def test_an_added_expert_joins_the_default_ones_and_gains_weight_if_it_is_right():
    oracle = saying(lambda view: LOADS.reindex(pd.to_datetime(view.times[-view.leads :], utc=True)).T)
    issued = stepped(90, auto={"add": [oracle]})
    (key,) = (name for name in issued[-1].reasons if "Saying" in name)
    assert sum(name.startswith("weight_") for name in issued[-1].reasons) == 6
    assert issued[-1].reasons[key].min() > 0.6 > 0.25 > issued[0].reasons[key].max()


@pytest.mark.parametrize("as_pair", [True, False])
def test_an_experts_own_quantiles_are_published(as_pair):
    def answer(view):
        mean, quantiles = np.ones((2, 3)), np.tile(1 + np.array(view.levels)[::-1] - 0.5, (2, 3, 1))
        return (mean, quantiles) if as_pair else np.concatenate([mean[..., None], quantiles], -1)

    kw = stepped(1, model=saying(answer))[0].kw
    np.testing.assert_allclose(kw[0, 0], [1, 0.55, 0.6, 0.75, 1, 1.25, 1.4, 1.45], rtol=1e-6)


def test_the_view_gives_ids_times_weather_and_inputs_and_is_the_experts_own_to_change():
    views = []
    spy = saying(lambda view: views.append(view) or view.load.fill(9) or view.load[:, :1])
    times = LOADS.index + pd.Timedelta("30min")
    weather = pd.DataFrame({"temperature": np.arange(96.0)}, times)
    sensors = pd.DataFrame({"co2": 700.0}, times[:48])
    settings = {"timezone": "Asia/Kolkata", "horizon": "2h", "auto": {"experts": ["persistence"], "add": [spy]}}
    Forecaster(**settings).learn(LOADS.set_axis(times)[:48], weather=weather, sensors=sensors)
    view = views[-1]
    assert (view.ids, view.leads, view.load.shape) == (("a", "b"), 2, (2, 720))
    assert (str(view.times[-2]), str(view.local_times[-2])) == ("2026-03-04T00:30:00", "2026-03-04T06:00:00")
    assert view.weather["temperature"][0, -3:].tolist() == [47.5, 48.5, 49.5]
    np.testing.assert_equal(view.inputs["co2"][0, -3:], [700, np.nan, np.nan])
    assert np.flatnonzero(view.fresh[0]).tolist() == [719]
    assert view.measured.sum() == 96
    np.testing.assert_allclose(view._window.raw[0, -48:], LOADS["a"][:48], rtol=1e-6)


@pytest.mark.parametrize(
    ("answer", "report"),
    [
        (lambda view: 1 / 0, "raised ZeroDivisionError: division by zero (test_experts.py, line"),
        (lambda view: sys.exit(3), "raised SystemExit"),
        (lambda view: None, "gave None, not means of shape (2, 3)"),
        (lambda view: np.ones((3, 2)), "the shape (3, 2)"),
        (lambda view: [["a"], ["b"]], "raised ValueError"),
        (lambda view: np.full((2, 3), np.inf), "diverged"),
        (lambda view: 1000 * view.load[:, -1:], "diverged"),
        (lambda view: (np.ones((2, 3)), np.tile([-np.inf, 1, 1, 1, 1, 1, 1], (2, 3, 1))), "diverged"),
        (lambda view: np.full((2, 3), np.nan), "has no forecast"),
        (lambda view: np.ma.masked_all((2, 3)), "has no forecast"),
    ],
)
def test_an_expert_that_fails_is_reported_and_changes_no_forecast(answer, report):
    added, plain = stepped(4, auto={"add": [saying(answer)]}), stepped(4)
    np.testing.assert_allclose([one.kw for one in added], [one.kw for one in plain], rtol=1e-4)
    assert all(report in fault for one in added for fault in [*one.faults.values()] or [""])
    for settings in ({"model": saying(answer)}, {"auto": {"experts": [saying(answer)]}}):
        kw = stepped(4, **settings)[-1].kw
        np.testing.assert_allclose(kw[..., 0].T, [LOADS.iloc[3]] * 3, rtol=1e-6)
        assert (kw[..., -1] > kw[..., 1]).all()


def test_a_failing_expert_is_tried_ever_more_rarely_and_returns_when_it_works(caplog):
    tried = []

    def answer(view):
        tried.append(int((view.times[-view.leads].astype(int) - T0) // HOUR))
        return np.ones((2, 3)) if tried[-1] > 25 else 1 / 0

    issued = stepped(28, model=saying(answer))
    assert tried == [1, 2, 4, 8, 14, 20, 26, 27, 28]
    assert [bool(one.faults) for one in issued] == [True] * 25 + [False] * 3
    assert caplog.text.count("ZeroDivisionError") == 3


def test_nonsense_for_one_meter_costs_the_other_nothing():
    class Partly(Mean):
        def forecast(self, view):
            return super().forecast(view) * [[1], [1e9 if self.sums["b"][1] == 5 else 1]]

    issued = stepped(7, model=Partly)
    assert "for 'b'" in issued[4].faults[f"{__name__}:Partly"]
    assert issued[6].kw[:, 0, 0] == pytest.approx([LOADS["a"][:7].mean(), LOADS["b"][5:7].mean()])


def test_bands_stay_open_when_the_only_expert_with_quantiles_fails(monkeypatch):
    monkeypatch.setattr("metercast.models.experts.pretrained.model.features", lambda *_: 1 / 0)
    last = stepped(30)[-1]
    assert last.faults.keys() == {"shared"}
    assert (last.kw[..., 6] - last.kw[..., 2] > 0.1).all()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("nowhere:Model", "no module 'nowhere'"),
        ("own_experts:Yesterdy", "has no class Yesterdy"),
        ("json:JSONDecoder", "derives from"),
        ("own_experts:Expert", "needs a method"),
        ("models/mine.py:Mine", "written like"),
        ("profil", "did you mean 'profile'"),
    ],
)
def test_a_name_that_leads_nowhere_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        Forecaster(auto={"add": [name]})


@pytest.mark.parametrize("expert", [Yesterday, Mean, Unsaved, "regressor:Regression"])
def test_sound_experts_pass_the_checks(expert, monkeypatch):
    monkeypatch.syspath_prepend(TESTS.parent / "examples")
    check_expert(expert, step="1h")


class Forgetful(Mean):
    def load(self, state):
        pass


class Hoarding(Mean):
    def learn(self, view):
        super().learn(view)
        self.sums[str(view.times[0])] = 0


class Unsaveable(Mean):
    def save(self):
        return self


class ByRow(Expert):
    first = None

    def learn(self, view):
        self.first = view.load[:, -1:] if self.first is None else self.first

    def forecast(self, view):
        return self.first


@pytest.mark.parametrize(
    ("expert", "failure"),
    [
        (Broken, "works from the first slot: it raised RuntimeError: always"),
        (saying(lambda view: np.random.default_rng().random((len(view.ids), 1))), "two runs differ"),
        (saying(lambda view, n=itertools.count(): view.load[:, -1:] + next(n) % 2), "asked twice"),  # noqa: B008
        (Forgetful, "after `save` and `load`"),
        (Hoarding, "still grows"),
        (Unsaveable, "`save` gave a Unsaveable"),
        (ByRow, "meters join and leave"),
    ],
)
def test_the_checks_name_what_is_wrong(expert, failure):
    with pytest.raises(AssertionError, match=failure):
        check_expert(expert, step="1h")


def test_a_live_agent_forecasts_every_slot_beside_an_expert_that_always_raises(mosquitto, tmp_path):
    add = '["own_experts:Broken", "own_experts:Yesterday", "unloadable:Model"]'
    agent = AgentProcess(tmp_path / "agent", f'clock = "event"\n[auto]\nadd = {add}\n[mqtt]\nurl = "{mosquitto.url}"')
    shutil.copy(TESTS / "support/own_experts.py", tmp_path / "agent")
    (tmp_path / "agent/unloadable.py").write_text("import a_library_that_has_gone")
    traffic = simulated_traffic(28)
    for part, hours in ((traffic[:100], 10), (traffic[100:], 28)):
        with agent.running():
            send(mosquitto, part)
            wait_until(lambda hours=hours: issued_until(agent.state_dir) >= iso(T0 + hours * HOUR))
            status, metrics = agent.command("status").stdout, get(f"{agent.web_url}/metrics")[1]
    assert "own_experts:Broken raised RuntimeError: always" in status
    assert "unloadable:Model raised ModuleNotFoundError" in status
    assert "metercast_failing_experts 2" in metrics
    rows = query(agent.state_dir, "SELECT reasons FROM load_model WHERE meter = 'interval' ORDER BY issued")
    reasons = json.loads(rows[-1][0])
    assert (len(rows), reasons["weight_own_experts_Broken"]) == (28, 0)
    assert reasons["weight_own_experts_Yesterday"] > 0


def test_a_plug_in_installed_from_its_own_wheel_is_found_by_its_entry_point(tmp_path, monkeypatch):
    files = {
        "lastday.py": (TESTS / "support/own_experts.py").read_text(),
        "lastday-1.dist-info/METADATA": "Metadata-Version: 2.1\nName: lastday\nVersion: 1\n",
        "lastday-1.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "lastday-1.dist-info/entry_points.txt": "[metercast.models]\nlast-day = lastday:Yesterday\n",
        "lastday-1.dist-info/RECORD": "",
    }
    with zipfile.ZipFile(tmp_path / "lastday-1-py3-none-any.whl", "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-index",
        "--target",
        tmp_path / "site",
        wheel.filename,
    ]
    subprocess.run(install, check=True, capture_output=True)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=":")
    LOADS.to_csv(tmp_path / "loads.csv")
    flags = ["--model", "last-day", "--warmup", "3d", "--out", tmp_path / "out.csv"]
    subprocess.run([*METERCAST, "backtest", tmp_path / "loads.csv", *flags], check=True, capture_output=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["mean"][:24], LOADS["a"][48:72], rtol=1e-6)
