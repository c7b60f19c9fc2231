import itertools
import json
import math
import pickle
import shutil
import tomllib
from concurrent.futures import Executor, Future
from dataclasses import replace

import pandas as pd
import pytest
from fleets import habits
from typer.testing import CliRunner

from metercast.agent import InputError
from metercast.agent.backtesting import theta
from metercast.agent.cli import build_app
from metercast.agent.config import Config
from metercast.agent.engine.specs import spec_of
from metercast.agent.lab.training.training import train
from metercast.agent.lab.tuning import trials as trials_module
from metercast.agent.lab.tuning import tuner
from metercast.agent.lab.tuning.tuner import tune
from metercast.agent.past.walk import read_past
from metercast.connectors.files.options import FileOptions
from metercast.models.core.recipe import Recipe
from metercast.models.lab.training.trained import read_trained

TINY = {"window": 2, "epochs": 2, "batch_size": 256}
FLAGS = [part for key, value in TINY.items() for part in ("--set", f"network.{key}={value}")]


def frame(days=4, seed=0):
    index = pd.date_range("2026-01-05", periods=24 * days, freq="h", tz="UTC", name="time")
    return pd.DataFrame(habits(days, 1, seed=seed), index, ["a"])


def config_of(**network):
    return Config.model_validate({"network": TINY | network})


def past_of(load, weather=None):
    return read_past(load, weather, None, config_of(), FileOptions(), lambda note: None)


def outcome(tuned):
    return [(trial.settings, trial.error) for trial in tuned.trials], tuned.best.digest


def invoke(*arguments):
    return CliRunner().invoke(build_app(), ["tune", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def past():
    return past_of(frame())


@pytest.fixture(scope="module")
def unbroken(past):
    return tune(past, config_of(), trials=8)


@pytest.fixture
def load(tmp_path):
    frame(9).to_csv(tmp_path / "load.csv")
    return tmp_path / "load.csv"


@pytest.fixture
def fitted(monkeypatch):
    """The recipes that are trained."""
    recipes, fit = [], trials_module.fit
    monkeypatch.setattr(trials_module, "fit", lambda *given: recipes.append(given[1]) or fit(*given))
    return recipes


def test_a_whole_search_trains_each_point_once_and_keeps_the_best(past, fitted):
    tuned = tune(past, config_of(units=[3], optimizer="adam"))
    assert (tuned.end, tuned.fixed) == ("finished", ("epochs", "batch_size", "optimizer", "units"))
    assert len(set(fitted)) == len(fitted) == len(tuned.trials)
    assert {(recipe.units, recipe.optimizer, recipe.epochs) for recipe in fitted} == {((3,), "adam", 2)}
    assert tuned.best.error == min(trial.error for trial in tuned.trials)
    assert tuned.trials[0].error == train(past, config_of(units=[3]), "lstm").error


@pytest.mark.parametrize(
    ("columns", "skipped"),
    [
        ((), {"fs2", "fs5", "fs7", "fs10", "pearson"}),
        (("temperature",), {"fs5", "fs7", "fs10"}),
        (("temperature", "humidity", "solar"), set()),
    ],
)
def test_feature_sets_that_are_the_same_for_lack_of_weather_are_skipped(columns, skipped, fitted):
    weather = pd.DataFrame(dict.fromkeys(columns, frame()["a"] * 10)) if columns else None
    tune(
        past_of(frame(), weather),
        config_of(epochs=1, learning_rate=0.01, units=[2], optimizer="sgd", activation="relu"),
    )
    sets = {fitted[0].inputs, "pearson", *(f"fs{n}" for n in range(1, 11))}
    assert {recipe.inputs for recipe in fitted} == sets - skipped


def test_with_every_key_fixed_there_is_one_trial(past):
    tuned = tune(past, config_of(learning_rate=0.01, units=[2]), search="whale")
    assert (len(tuned.trials), tuned.searched, tuned.end) == (1, (), "finished")


@pytest.mark.parametrize("search", ["staged", "random", "whale", "sparrow"])
def test_a_resumed_search_ends_as_an_unbroken_one(past, tmp_path, search, fitted):
    config = config_of(epochs=1)
    whole = tune(past, config, search=search, trials=13)
    fitted.clear()
    for trials in (4, 13):
        tuned = tune(past, config, search=search, trials=trials, folder=tmp_path / "m")
    assert outcome(tuned) == outcome(whole)
    assert (tuned.resumed, len(fitted), tuned.end) == (4, 13, "trials")
    assert read_trained(tmp_path / "m").digest == whole.best.digest


@pytest.mark.parametrize("kept_bytes", [0, 30, -20, -1])
def test_a_torn_record_is_harmless(past, unbroken, tmp_path, kept_bytes):
    tune(past, config_of(), trials=3, folder=tmp_path / "m")
    record = tmp_path / "m.trials.jsonl"
    record.write_bytes(record.read_bytes()[:kept_bytes])
    assert outcome(tune(past, config_of(), trials=8, folder=tmp_path / "m")) == outcome(unbroken)
    assert len([json.loads(line) for line in record.read_text().splitlines()]) == 1 + 8


def test_a_best_model_that_a_crash_left_unsaved_or_that_was_deleted_is_trained_again(
    past, unbroken, tmp_path, monkeypatch
):
    save = tuner.save_trained

    def crash_at_the_best(trained, folder):
        if trained.error == unbroken.best.error:
            raise KeyboardInterrupt
        save(trained, folder)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tuner, "save_trained", crash_at_the_best)
        tune(past, config_of(), trials=8, folder=tmp_path / "m")
    for _ in range(2):
        assert outcome(tune(past, config_of(), trials=8, folder=tmp_path / "m")) == outcome(unbroken)
        assert read_trained(tmp_path / "m").digest == unbroken.best.digest
        shutil.rmtree(tmp_path / "m")


def test_the_budget_cuts_a_trial_short_and_the_next_run_repeats_only_that(past, unbroken, tmp_path):
    epochs = []  # each takes a minute

    def run(budget_s):
        timing = {"budget_s": budget_s, "clock": lambda: 60 * len(epochs), "on_epoch": epochs.append}
        return tune(past, config_of(), trials=8, folder=tmp_path / "m", **timing)

    with pytest.raises(InputError, match="raise --budget"):
        run(30)
    epochs.clear()
    tuned = run(7 * 60)
    assert (tuned.end, len(tuned.trials), len(epochs)) == ("budget", 3, 7)
    assert outcome(run(3600)) == outcome(unbroken)
    assert len(epochs) == 7 + 5 * 2


def test_a_trial_that_diverges_counts_as_bad(past, tmp_path, monkeypatch):
    fit = trials_module.fit

    def diverging(name, recipe, *rest):
        return fit(name, replace(recipe, learning_rate=math.inf) if recipe.inputs == Recipe().inputs else recipe, *rest)

    monkeypatch.setattr(trials_module, "fit", diverging)
    with pytest.raises(InputError, match=r"every trial failed: .*diverged"):
        tune(past, config_of(), trials=1, folder=tmp_path / "m")
    tuned = tune(past, config_of(), trials=3, folder=tmp_path / "m")
    assert [math.isinf(trial.error) for trial in tuned.trials] == [True, False, False]
    assert tuned.best.recipe.inputs != Recipe().inputs


def test_an_executor_gets_whole_batches_that_can_be_pickled(past, unbroken):
    class Elsewhere(Executor):
        def submit(self, *call):
            function, settings = pickle.loads(pickle.dumps(call))
            future = Future()
            future.set_result(pickle.loads(pickle.dumps(function(settings))))
            events.append("sent")
            return future

    events = []
    tuned = tune(past, config_of(), trials=8, executor=Elsewhere(), on_trial=lambda *_: events.append("heard"))
    assert outcome(tuned) == outcome(unbroken)
    assert [len(list(batch)) for event, batch in itertools.groupby(events) if event == "sent"] == [1, 6, 1]


def test_another_search_is_refused_and_loses_nothing(past, tmp_path):
    folder = tmp_path / "m"
    tune(past, config_of(), trials=1, folder=folder)
    before = {path: path.read_bytes() for path in (*folder.iterdir(), tmp_path / "m.trials.jsonl")}
    others = {
        "loads": (past_of(frame(seed=1)), config_of()),
        "weather": (past_of(frame(), frame().set_axis(["temperature"], axis=1)), config_of()),
        "settings": (past, config_of(inputs=Recipe().inputs)),
        "calendar": (past, Config.model_validate({"network": TINY, "closed_days": ["2026-01-06"]})),
        "model": (past, config_of(), "bilstm"),
        "search": (past, config_of(), "lstm", "whale"),
    }
    for part, arguments in others.items():
        with pytest.raises(InputError, match=f"differs from this one in its {part}: name another --out"):
            tune(*arguments, trials=2, folder=folder)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format":1', '"format":2', "has format 2"),
        ('{"format"', "notes", "damaged in line 1"),
        ("\n", " ", "is no record"),
        ('"settings": {}', '"settings": {"colour": 1}', "damaged in line 2"),
        ('"settings": {}', '"settings": {"units": []}', "damaged in line 2"),
    ],
)
def test_a_damaged_or_newer_record_is_refused(past, tmp_path, old, new, message):
    tune(past, config_of(), trials=1, folder=tmp_path / "m")
    record = tmp_path / "m.trials.jsonl"
    record.write_text(record.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        tune(past, config_of(), trials=2, folder=tmp_path / "m")


def test_two_searches_cannot_share_a_folder(past, tmp_path):
    def second(*_):
        tune(past, config_of(), trials=1, folder=tmp_path / "m")

    with pytest.raises(InputError, match="another search is writing"):
        tune(past, config_of(), trials=1, folder=tmp_path / "m", on_trial=second)


def test_the_command_prints_a_config_that_loads_the_model_and_trains_it_again(load, tmp_path):
    arguments = (load, "--out", tmp_path / "m", "--model", "bilstm", "--search", "whale", *FLAGS)
    result = invoke(*arguments, "--trials", 3)
    assert "not searched: epochs = 2" in result.stdout
    assert "Trial 3:" in result.stderr
    config = Config.model_validate(tomllib.loads(result.stdout.partition("\n\n")[2]))
    trained = spec_of(config).trained["bilstm"]
    assert train(past_of(load), config, "bilstm").digest == trained.digest

    said = json.loads(invoke(*arguments, "--trials", 4, "--json").stdout)
    assert (said["resumed"], said["end"], said["fixed"], len(said["trials"])) == (3, "trials", ["epochs"], 4)
    assert said["error"] == min(trial["error"] for trial in said["trials"]) == read_trained(tmp_path / "m").error


def test_the_command_tells_of_a_calibration_of_theta(load, tmp_path, monkeypatch):
    def calibrate(pasts, config, warmup_s, advance):  # the real one is slow, and has its own tests
        asked.append((len(pasts[0].loads.kw), warmup_s))
        x = theta.THETAS
        return theta.Calibrated(0.3, pd.DataFrame({"theta": x, "cv": 50 + abs(x - 0.3), "gain": x, "default": 80 * x}))

    asked = []
    monkeypatch.setattr(theta, "calibrate", calibrate)
    text = invoke(load, "--model", "clsaf", "--warmup", "8d", "--report", tmp_path / "theta.html").stdout
    said = json.loads(invoke(load, "--set", "model=clsaf", "--json").stdout)
    assert asked == [(9 * 24, 8 * 86_400), (9 * 24, 7 * 86_400)]
    assert (said["theta"], said["cv"], said["default"], len(said["curve"])) == (0.3, 50, 24, 101)
    assert Config.model_validate(tomllib.loads(text.partition("\n\n")[2])).clsaf.theta == 0.3
    assert "in 24.0% of the slots" in text
    assert "<svg" in (tmp_path / "theta.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "--out"),
        ("--out m --search wale", "the searches are staged, random, whale, sparrow"),
        ("--out m --budget soon", "not a duration"),
        ("--out m --budget 0s", "at least 1s"),
        ("--out m --model profile", "needs no training"),
        ("--out .", "something other than a trained model"),
        ("--out m", "measured slots"),
        ("--model clsaf --report theta.png", "must end in .html"),
        ("--model clsaf", "shorten --warmup"),
    ],
)
def test_bad_input_is_named(load, monkeypatch, arguments, message):
    monkeypatch.chdir(load.parent)
    frame(1).to_csv(load)
    with pytest.raises(InputError, match=message):
        invoke(load, *arguments.split())
    assert not list(load.parent.glob("m*"))
