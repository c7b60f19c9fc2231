"""`chronos-2`, with a stand-in for its library that forecasts the past in a mirror."""

import json
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import psutil
import pytest
from agents import HOUR, T0, delivered, feed
from imports import Site, simulated
from servers import wait_until

from metercast.agent import Forecaster, InputError, backtest
from metercast.agent.config import Config
from metercast.agent.engine import moving
from metercast.agent.engine.engine import Engine
from metercast.agent.service import background
from metercast.agent.service.background import Background
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.process import Service
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.domain.told import Event
from metercast.connectors.store.reader import Reader
from metercast.models.experts.chronos import pipeline
from metercast.models.experts.chronos.pipeline import Question

NAME = "amazon/chronos-2"
LOADS = simulated(60, ("a", "b"))
KW = LOADS["a"].to_numpy()
ALONE = {"model": "chronos-2", "horizon": "3h"}
BLENDED = '[auto]\nexperts = ["profile"]\nadd = ["chronos-2"]\n'


def calls(model):
    return len((model / "calls").read_text().split()) if (model / "calls").exists() else 0


def assert_near(kw, expected):
    np.testing.assert_allclose(kw, expected, atol=0.002)


def means(table, meter="a"):
    return table[table["meter"] == meter]["mean"].to_numpy()


def step(engine, slot, meters=("a", "b")):
    kw = LOADS.iloc[slot][list(meters)].to_numpy()
    return engine.step(Closing(SlotLoads(T0 + slot * HOUR, meters, kw, np.full(len(kw), Quality.MEASURED, np.uint8))))


def traffic(slots):
    """The reading that follows a slot closes it."""
    return [("metercast/in/a", {"ts": T0 + (n + 1) * HOUR, "energy_kwh": KW[n], "seconds": HOUR}) for n in slots]


def question(slot):
    return Question(slot, np.array([7]), np.array([[1, 2, slot]], np.float32), 2)


class Slow:
    """A source that answers the question that it is told to, when it is told to."""

    trouble = said = None

    def __init__(self):
        self.questions = []
        self.ask = self.questions.append

    def finish(self, slot):
        (asked,) = (one for one in self.questions if one.slot == T0 // HOUR + slot)
        self.said = pipeline.answer(pipeline.load(NAME), asked)

    def collect(self):
        said, self.said = self.said, None
        return said


def slowly(slots):
    engine, source = Engine(Config.model_validate(ALONE), waits=False), Slow()
    engine.consult(source)
    for slot in range(slots):
        step(engine, slot)
    return engine, source


def test_a_backtest_issues_the_mean_that_was_forecast_a_slot_earlier(chronos):
    issued = means(backtest(LOADS, warmup="2d", **ALONE).forecasts).reshape(-1, 3)
    # From 48 loads: asked after load 46, it said 46, 45, 44, 43, and the first of those has passed.
    assert_near(issued[:2], [KW[[45, 44, 43]], KW[[46, 45, 44]]])


def test_a_forecaster_that_is_saved_between_two_pieces_agrees_with_a_backtest(chronos, tmp_path):
    settings = {"horizon": "3h", "auto": {"experts": ["profile"], "add": ["chronos-2"]}}
    expected = backtest(LOADS[:30], warmup="21h", **settings).forecasts
    Forecaster(**settings).learn(LOADS[:20]).save(tmp_path)
    forecaster = Forecaster.load(tmp_path).learn(LOADS[20:21])
    np.testing.assert_array_equal(means(forecaster.forecast()), means(expected)[:3])
    assert (forecaster.reasons()["weight_chronos_2"] > 0.5).all()


def test_a_late_meter_is_forecast_from_its_last_load(chronos):
    forecaster = Forecaster(**ALONE).learn(LOADS[:30], until=LOADS.index[35])
    assert_near(means(forecaster.forecast()), KW[[24, 23, 22]])


def test_nothing_is_asked_about_a_meter_with_few_loads_or_after_three_days_of_silence(chronos):
    engine, source = slowly(12)
    assert [one.slot for one in source.questions] == [T0 // HOUR + 11]
    for slot in (82, 83):
        engine.step(Closing(SlotLoads(T0 + slot * HOUR, ["b"], np.ones(1), np.full(1, Quality.MEASURED, np.uint8))))
    assert [len(one.keys) for one in source.questions] == [2, 2, 1]


def test_an_old_answer_is_moved_on_until_it_runs_out(chronos):
    engine, source = slowly(20)
    assert (step(engine, 20).kw[0, :, 0] == np.float32(KW[20])).all()
    source.finish(17)
    assert_near(step(engine, 21).kw[0, :, 0], KW[[13, 12, 11]])
    issued = [step(engine, slot) for slot in range(22, 27)]
    assert_near(issued[-3].kw[0, :, 0], KW[[10, 9, 24]])
    assert [bool(one.faults) for one in issued] == [False] * 4 + [True]


def test_an_answer_finds_its_meter_after_another_has_gone(chronos):
    engine, source = slowly(20)
    moving.forget(engine, "a")
    source.finish(19)
    assert_near(step(engine, 20, ["b"]).kw[0, :, 0], LOADS["b"].iloc[[18, 17, 16]])


def test_an_answer_is_dropped_if_an_event_has_since_hidden_the_loads_that_it_saw(chronos):
    engine, source = slowly(20)
    engine.tell(Event("a", "shed", "ignore", T0 + 16 * HOUR, T0 + 19 * HOUR))
    source.finish(19)
    assert_near(step(engine, 20).kw[..., 0], [KW[[20, 20, 20]], LOADS["b"].iloc[[18, 17, 16]]])
    assert len(source.questions) == 10  # and going through the history again asked nothing


def test_series_beyond_the_limit_go_without_it_and_that_is_reported(chronos):
    engine = Engine(Config.model_validate(ALONE | {"chronos": {"max_series": 1}}))
    last = [step(engine, slot) for slot in range(18)][-1]
    assert_near(last.kw[..., 0], [KW[[15, 14, 13]], LOADS["b"].iloc[[17, 17, 17]]])
    assert "only 1 of the 2 meters and groups: see chronos.max_series" in last.faults["chronos-2"]


def test_a_folder_beside_the_config_takes_the_place_of_the_name(chronos, tmp_path):
    (tmp_path / "tuned").mkdir()
    engine = Engine(Site(tmp_path, '[chronos]\nfolder = "tuned"', **ALONE).config)
    for slot in range(12):
        step(engine, slot)
    assert (calls(tmp_path / "tuned"), calls(chronos)) == (1, 0)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"model": "someone/else"}, "chronos-2 cannot load someone/else: OSError: We couldn't connect to the hub"),
        ({"folder": "nowhere"}, "nowhere: there is no such folder"),
        ({"model": "/opt/chronos"}, "a path goes in chronos.folder"),
    ],
)
def test_a_backtest_refuses_a_model_that_it_cannot_have(chronos, table, words):
    with pytest.raises(InputError, match=words):
        backtest(LOADS, chronos=table, **ALONE)


def test_without_the_package_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(InputError, match=r"pip install 'metercast\[chronos\]'"):
        Forecaster(auto={"add": ["chronos-2"]})


def test_importing_replaying_and_relearning_neither_load_nor_ask_it(chronos, tmp_path):
    site = Site(tmp_path, BLENDED, model="auto")
    site.load(LOADS[:20][["a"]])
    assert feed(site.config, traffic(range(20, 30)), finish=False)
    source = Slow()
    for config in (site.config, site.config.model_copy(update={"horizon_s": 4 * HOUR})):
        with closing(open_store(config, None)) as store:
            Core(config, store, background=source)
    assert (source.questions, list(chronos.iterdir())) == ([], [])


def test_live_slots_close_while_it_computes_and_only_the_newest_is_asked_next(chronos, tmp_path):
    config, issued = Site(tmp_path, **ALONE).config, []
    with closing(Background(NAME, 1)) as source, closing(open_store(config, None)) as store:
        core = Core(config, store, issued.append, background=source)

        def accept(slots):
            core.accept([delivered(*message) for message in traffic(slots)], lambda: None)

        (chronos / "hold").touch()
        accept(range(14))
        wait_until(lambda: calls(chronos))
        accept(range(14, 18))
        newest = (issued[-1].start_s - T0) // HOUR - 1
        assert newest >= 16
        assert_near(issued[-1].kw[0, :, 0], KW[[newest] * 3])
        (chronos / "hold").unlink()
        wait_until(lambda: source._answer and source._answer.slot == T0 // HOUR + newest)
        assert calls(chronos) == 2
        accept([18])
    assert_near(issued[-1].kw[0, :, 0], KW[[newest - 1, newest - 2, newest - 3]])
    assert not issued[-1].faults


def test_the_agent_starts_without_its_model_says_why_and_tries_again(chronos, mosquitto, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(background, "_FIRST_REST_S", 0.05)
    chronos.rmdir()
    site = Site(tmp_path, f'{BLENDED}[mqtt]\nurl = "{mosquitto.url}"\n[web]\nenabled = false', model="auto")
    stop, issued, slots = threading.Event(), [], iter(range(14, len(KW)))
    service = Service(site.config, stop, issued.append)

    def close_a_slot():
        count, ((topic, payload),) = len(issued), traffic([next(slots)])
        client.publish(topic, json.dumps(payload), qos=1)
        wait_until(lambda: len(issued) > count)
        time.sleep(0.02)
        return issued[-1]

    (agent := threading.Thread(target=service.run)).start()
    with mosquitto.client() as client:
        try:
            wait_until(lambda: "cannot load" in caplog.text and service.inbox and service.inbox.caught_up)
            for topic, payload in traffic(range(14)):
                client.publish(topic, json.dumps(payload), qos=1)
            wait_until(lambda: issued and issued[-1].start_s >= T0 + 13 * HOUR)
            with closing(Reader(site.state)) as reader:  # as `status` does
                assert reader.failing_experts()["chronos-2"].startswith(f"cannot load {NAME}: OSError: We couldn't")
            chronos.mkdir()
            wait_until(lambda: calls(chronos))
            wait_until(lambda: close_a_slot().reasons["weight_chronos_2"][0] > 0)
        finally:
            stop.set()
            client.disconnect()
            agent.join()
    assert not issued[-1].faults
    assert not psutil.pid_exists(int((chronos / "pid").read_text()))


@pytest.mark.parametrize(
    ("mishap", "words"), [("fail", "raised MemoryError: no room"), ("hold", "gave no answer"), ("kill", "status -9")]
)
def test_a_process_that_fails_hangs_or_is_killed_is_reported_and_replaced(chronos, monkeypatch, mishap, words):
    monkeypatch.setattr(background, "_FIRST_REST_S", 0.1)
    with closing(Background(NAME, 1)) as source, monkeypatch.context() as impatient:
        wait_until(lambda: not source.trouble)
        (chronos / mishap).touch()
        if mishap == "kill":
            psutil.Process(int((chronos / "pid").read_text())).kill()
        if mishap == "hold":
            impatient.setattr(background, "_PATIENCE_S", 0.05)
        source.ask(question(1))
        assert words in wait_until(lambda: source.trouble)
        impatient.undo()
        (chronos / mishap).unlink()
        source.ask(question(2))
        assert wait_until(source.collect).slot == 2


def test_its_process_ends_with_an_agent_that_is_killed(chronos):
    (chronos / "hold").touch()
    program = f"""
import sys; sys.path[:] = {sys.path!r}
import numpy as np
from metercast.agent.service.background import Background, Question
Background({NAME!r}, 1).ask(Question(1, np.array([7]), np.ones((1, 3)), 2))
input()
"""
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE) as agent:
        wait_until(lambda: calls(chronos))
        (worker,) = psutil.Process(agent.pid).children()
        agent.kill()

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended, 10)
