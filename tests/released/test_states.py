"""What a release stored opens whole. Nothing here depends on the weights that ship today."""

import json
import shutil
from contextlib import closing

import numpy as np
import pytest
from agents import HOUR, AgentProcess, feed, issued_until, query, results
from released import unpack
from servers import wait_until

from metercast.agent import backtest
from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store

LASTING = ("day_ahead_bid", "outbox", "sinks", "weather", "sensors")


def newest_reasons(state_dir):
    rows = query(state_dir, "SELECT meter, reasons FROM load_model WHERE issued = ?", issued_until(state_dir))
    return {meter: json.loads(reasons) for meter, reasons in rows}


RELEASED_EXPERTS = ["persistence", "profile", "clsaf", "shared-frozen", "shared"]


@pytest.mark.parametrize("name", ["plain", "market", "models"])
def test_all_that_was_stored_stays_and_forecasts_go_on_at_once(name, tmp_path, caplog):
    config, later = unpack(name, tmp_path)
    state = config.state_dir
    stored, errors = (results(state), [query(state, f"SELECT * FROM {one}") for one in LASTING]), newest_reasons(state)
    ((until_s,),) = query(state, "SELECT value FROM meta WHERE key = 'until_s'")
    with closing(open_store(config, None)) as store:
        Core(config, store).finish()
    assert (results(state), [query(state, f"SELECT * FROM {one}") for one in LASTING]) == stored

    issued = feed(config, later)
    assert not [record for record in caplog.records if record.levelname != "INFO"]
    assert [one.start_s for one in issued] == [until_s + HOUR * (1 + n) for n in range(len(issued))] != []
    assert set(issued[0].meters) == errors.keys()
    for reason in ("rmse", "rmse_persistence", "coverage"):
        before = [errors[meter][reason] for meter in issued[0].meters]
        np.testing.assert_allclose(issued[0].reasons[reason], before, rtol=0.15)
    assert query(state, "SELECT DISTINCT quality FROM load") == [("measured",)]


@pytest.mark.parametrize("name", ["plain", "market", "models"])
def test_history_calibration_and_what_each_expert_learned_survive_to_the_bit(name, tmp_path):
    unpack(name, tmp_path)
    config = load_config(
        tmp_path / "metercast.toml", **{"auto": {"experts": RELEASED_EXPERTS}} if name != "models" else {}
    )
    with closing(open_store(config, None)) as store:
        checkpoint = store.checkpoints.newest_first()[0]
        saved, _ = checkpoint.load()
        with store.database.transaction() as sql:
            sql.execute("DELETE FROM journal WHERE seq > ?", (checkpoint.seq,))
        held = {(array.shape, array.tobytes()) for array in Core(config, store).memory.snapshot()[0].values()}
    # The tuning of `shared` goes with the weights that it tuned, which in two of these states are those that ship.
    passing = (
        "model.shared.tuned_from",
        "history.exported",
        "history.fresh",
        "history.taught",
        *(() if name == "models" else ("model.shared.",)),
    )
    lasting = {key: array for key, array in saved.items() if not key.startswith(passing)}
    assert {"history.load", "calibration.stretch", "calibration.record", "model.blend.merit"} <= lasting.keys()
    assert [key for key, array in lasting.items() if (array.shape, array.tobytes()) not in held] == []


def test_the_closings_that_waited_are_delivered_and_the_next_bids_are_frozen(tmp_path, mosquitto, influxdb):
    config, later = unpack("market", tmp_path / "agent")
    ((waiting,),), ((days,),) = (query(config.state_dir, f"SELECT count(*) FROM {t}") for t in ("outbox", "bid_days"))
    shutil.copytree(config.state_dir, tmp_path / "copy")
    servers = f'[mqtt]\nurl = "{mosquitto.url}"\n[influxdb]\nurl = "{influxdb.url}"'
    agent = AgentProcess(tmp_path / "agent", (tmp_path / "agent/metercast.toml").read_text() + servers)
    with agent.running(), mosquitto.listen("metercast/day-ahead/tower/floor-1") as bids:
        wait_until(lambda: bids and not query(config.state_dir, "SELECT id FROM outbox"))
    assert len(influxdb.query("SELECT * FROM load_forecast WHERE meter = 'tower/other' AND lead = '38'")) == waiting > 3
    feed(config.model_copy(update={"state_dir": tmp_path / "copy"}), later)
    assert query(tmp_path / "copy", "SELECT count(*) FROM bid_days") == [(days + 1,)]


@pytest.mark.parametrize("model", ["shared-frozen", "lstm", "cluster-ensemble", "cnn-lstm-attention"])
def test_what_users_trained_forecasts_as_it_did(model, tmp_path):
    unpack("models", tmp_path)
    trained = {"trained": [] if model == "shared-frozen" else [tmp_path / model]}
    files = {"shared": {"weights": tmp_path / "weights.safetensors"}, "network": trained}
    result = backtest(tmp_path / "loads.csv", model=model, horizon="3h", warmup="13d", **files)
    expected = json.loads((tmp_path / "means.json").read_text())[model]
    assert result.forecasts["mean"][-6:].tolist() == pytest.approx(expected, rel=1e-3)
