"""What has been released. Add to these lists freely; whatever is taken out or changed breaks somebody's program."""

import dataclasses
import inspect

import pandas as pd
import pytest
import typer

from metercast import agent
from metercast.agent.cli import build_app

FILE = "--unit --kind --stamps --date-order --decimal --encoding --sheet --column --timezone --config -c"
HISTORY = f"{FILE} --weather --sensors --step --set"
SHARDS = "--shard --workers --scheduler"
COMMANDS = {  # how many arguments, and the flags
    "backtest": (
        1,
        f"{HISTORY} {SHARDS} --model --horizon --warmup --out --report --json --shortage-price --surplus-price "
        "--gate-closure --history --weather-error --by-season --score-step",
    ),
    "backup": (1, "--config -c"),
    "behaviour": (1, f"{HISTORY} --json"),
    "demo": (0, "--duration --speed --port --web-port --seed"),
    "forget": (1, "--config -c --yes -y"),
    "import": (1, f"{FILE} --query --bucket --meter --weather --sensors --learn"),
    "init": (
        0,
        "--url --user --password --password-file --save-password --ca-file --duration --victron --timezone --out -o "
        "--force",
    ),
    "pretrain": (1, "--out --data --weather --timezone --draws --seed"),
    "read": (1, f"{FILE} --step --fill-gaps --weather"),
    "rename": (2, "--config -c --merge"),
    "replay": (1, f"{FILE} --url --weather --step --speed --wait --no-wait"),
    "reshard": (1, "--config -c --without-broker"),
    "run": (0, f"--config -c {SHARDS}"),
    "screen": (1, f"{FILE} --json"),
    "status": (0, "--config -c --json"),
    "thermal": (1, f"{HISTORY} --json"),
    "train": (1, f"{HISTORY} --out --model --horizon --fill-gaps"),
    "tune": (1, f"{HISTORY} {SHARDS} --model --out --search --budget --trials --warmup --report --horizon --json"),
}
MEASURES = "cv rmse mae mape mre nrmse rmsle r2 pinball coverage gain"


def signature(function):
    """Without its types."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in parameters]))


def test_the_exports_keep_their_parameters_and_defaults():
    assert dir(agent) == agent.__all__ == ["Backtest", "InputError", "RiverForecaster", "backtest"]
    assert issubclass(agent.InputError, ValueError)
    assert signature(agent.backtest) == (
        "(load, *, weather=None, sensors=None, model=None, warmup='7d', unit=None, history=None, weather_error=None, "
        "by_season=False, score_step=None, **settings)"
    )
    assert signature(agent.RiverForecaster) == (
        "(model='auto', *, start='2024-01-08', step='1h', horizon='24h', timezone='UTC')"
    )
    assert [field.name for field in dataclasses.fields(agent.Backtest)] == ["forecasts", "scores", "imbalance"]


def test_a_backtests_tables_keep_their_columns():
    load = pd.Series(range(26), pd.date_range("2026-01-05", periods=26, freq="h", tz="UTC"), float)
    result = agent.backtest(load, unit="kW", model="persistence", warmup="1d", horizon="1h", bids={})
    assert " ".join(result.forecasts) == "meter time lead mean q05 q10 q25 q50 q75 q90 q95"
    assert " ".join(result.scores) == f"model meter derived leads count {MEASURES}"
    assert " ".join(result.summary.reset_index()) == f"model leads {MEASURES}"
    assert " ".join(result.imbalance) == "model meter derived leads count cost_bid cost_mean cost_yesterday"


@pytest.fixture(scope="module")
def commands():
    return typer.main.get_command(build_app()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(commands, name):
    (arguments, flags), parameters = COMMANDS[name], commands[name].params
    assert sum(parameter.param_type_name == "argument" for parameter in parameters) == arguments
    assert set(flags.split()) <= {flag for one in parameters for flag in (*one.opts, *one.secondary_opts)}
