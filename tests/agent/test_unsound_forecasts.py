"""Whatever a model says, what is published is finite, and negative only for a meter that exports."""

import json

import numpy as np
import pytest
import torch
from batches import START_S, make_loads

from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine.engine import Engine
from metercast.connectors.domain.slots import Closing
from metercast.connectors.sinks.mqtt import forecast_messages
from metercast.models.core.contract import Forecast
from metercast.models.experts.persistence import Persistence


def published(monkeypatch, watts):
    """The MQTT payloads of a flat and of a house with solar panels, if the model says this for both."""
    monkeypatch.setattr(Persistence, "forecast", lambda *_: Forecast(torch.tensor([watts] * 2) / 1000))
    engine = Engine(Forecasting(model="persistence", step="15m", horizon="1h", device="cpu"))
    for slot in range(8):
        loads = make_loads(["flat", "solar"], [0.4, -0.5 if slot < 6 else 0.4], start_s=START_S + 900 * slot)
        forecasts = engine.step(Closing(loads))
    return [payload for _, payload in forecast_messages(forecasts)]


def test_a_negative_forecast_is_zero_unless_the_meter_exports(monkeypatch):
    flat, solar = map(json.loads, published(monkeypatch, [350, -12, 380, 410]))
    assert flat["mean"] == [0.35, 0, 0.38, 0.41]
    assert min(flat["q05"]) >= 0
    assert solar["mean"] == [0.35, -0.012, 0.38, 0.41]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_forecast_that_is_not_finite_falls_back_on_the_latest_load(monkeypatch, bad):
    payloads = published(monkeypatch, [350, bad, 380, 410])
    assert [json.loads(payload)["mean"] for payload in payloads] == [[0.4] * 4] * 2
    for payload in payloads:
        lists = [value for value in json.loads(payload, parse_constant=pytest.fail).values() if type(value) is list]
        assert np.isfinite(np.array(lists, float)).all()


def test_two_weeks_of_a_constant_load_do_not_make_the_default_model_diverge():
    kw = np.array([0.003, 3, 30])
    engine = Engine(Forecasting(horizon="4h", device="cpu"))
    for hour in range(14 * 24):
        forecasts = engine.step(Closing(make_loads(["a", "b", "c"], kw, start_s=START_S + 3600 * hour)))
        assert np.isfinite(forecasts.kw).all()
    np.testing.assert_allclose(forecasts.kw[..., 0], np.tile(kw[:, None], 4), rtol=0.01)
