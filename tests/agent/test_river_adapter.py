import pytest
from fleets import habits
from river import evaluate, metrics, time_series

from metercast.agent import InputError, RiverForecaster

LOADS = habits(6, meters=1)[:, 0].tolist()


def errors(model):
    dataset = [({}, kw) for kw in LOADS]
    return evaluate.evaluate(dataset, model, metrics.MAE(), horizon=3).get()


def test_rivers_evaluation_drives_our_models():
    assert errors(RiverForecaster(horizon="3h"))[-1] < 0.6 * errors(RiverForecaster("persistence"))[-1]


def test_the_registered_holt_winters_is_rivers():
    ours = RiverForecaster("river-holt-winters").clone()
    theirs = time_series.HoltWinters(alpha=0.2, beta=0.01, gamma=0.2, seasonality=24)
    for kw in LOADS:
        ours.learn_one(kw)
        theirs.learn_one(kw)
    assert ours.forecast(24) == pytest.approx([max(kw, 0) for kw in theirs.forecast(24)], abs=1e-5)


def test_it_refuses_to_forecast_past_its_horizon():
    with pytest.raises(InputError, match="more than the horizon of 2h"):
        RiverForecaster("profile", horizon="2h").forecast(3)


def test_a_start_that_is_no_time_is_named():
    with pytest.raises(InputError, match="'monday' is not a time"):
        RiverForecaster("profile", start="monday")
