"""Table 14 of Chitalia et al. 2020: every network on the school and the grocery, as docs/papers.md describes.

python benchmarks/chitalia.py study/enernoc.csv.gz [--only PART]...
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accuracy import read

from metercast.agent.backtesting.api import ready_engine
from metercast.agent.config import Config
from metercast.agent.config.forecasting import AutoSettings
from metercast.agent.engine.engine import Engine
from metercast.agent.lab.training.training import train
from metercast.agent.past.series import measured_series
from metercast.agent.past.walk import Past, walk
from metercast.models.core.spec import PAST_DAYS

NINE = (
    *("lstm", "bilstm", "lstm-attention", "bilstm-attention", "cnn-lstm", "cnn-bilstm"),
    *("seq-convlstm", "seq-convbilstm", "encoder-decoder"),
)
WARMUP = 329 * 24
# A part's rows: the model, and its keys of [network].
PARTS = {
    "networks": [(name, {}) for name in NINE],
    "clusters": [("cluster-ensemble", {})],
    "fs3": [(name, {"inputs": "fs3"}) for name in NINE[:4]],
    "direct": [(name, {"strategy": "direct"}) for name in NINE[:4]],
    "online": [("lstm", {"online": True})],
    "no-calendar": [("lstm", {"inputs": ["day_before", "week_before", "temperature"], "online": True})],
    "expert": [("auto", {"online": True})],
    "peers": [("persistence", {}), ("auto", {})],
}


def errors(past: Past, engine: Engine, skipped: int) -> tuple[np.ndarray, np.ndarray]:
    """After the warm-up: the (slot, meter) errors an hour ahead, and the (day, hour, meter) ones a day ahead."""
    loads, actual = past.loads, measured_series(past.loads)[1][WARMUP:]
    tail = replace(loads, start_s=loads.starts_s[skipped], kw=loads.kw[skipped:], quality=loads.quality[skipped:])
    issued = list(walk(replace(past, loads=tail), engine))[WARMUP - skipped - 1 : -1]
    means = np.array([one.kw[[one.meters.index(meter) for meter in loads.meters], :, 0].T for one in issued])
    days = len(actual) // 24
    return means[:, 0] - actual, means[: 24 * days : 24] - actual[: 24 * days].reshape(days, 24, -1)


def rows(past: Past, config: Config) -> pd.DataFrame:
    loads, facts = past.loads, {}
    if config.model == "auto" and config.network.online:
        config = config.model_copy(update={"auto": AutoSettings(experts=(*config.auto.experts, "lstm"))})
        hourly, daily = errors(past, ready_engine(past, config, WARMUP), 0)
    elif config.model in ("persistence", "auto"):
        hourly, daily = errors(past, Engine(config), 0)
    else:
        started_s = time.process_time()
        trained = train(past, config, config.model, WARMUP)
        facts = {"validation": [fit.error for fit in trained.fits], "CPU s": (time.process_time() - started_s) / 2}
        # A network reads only the last 30 days, so the walk may start there.
        first = loads.start_s // 3600 + WARMUP - 1
        engine = Engine(config, {config.model: replace(trained, from_slot=first)})
        hourly, daily = errors(past, engine, WARMUP - PAST_DAYS * 24)
    actual, squares = measured_series(loads)[1][WARMUP:], hourly**2
    cv = 100 / np.nanmean(actual, 0)
    usual = np.where(squares <= np.nanquantile(squares, 0.97, axis=0), squares, np.nan)
    figures = {
        "hour RMSE": np.nanmean(squares, 0) ** 0.5,
        "MAPE": 100 * np.nanmean(abs(hourly / actual), 0),
        "CV": cv * np.nanmean(squares, 0) ** 0.5,
        "RMSLE": np.nanmean(np.log1p(hourly / (1 + actual)) ** 2, 0) ** 0.5,
        "CV, first week": cv * np.nanmean(squares[:168], 0) ** 0.5,
        "CV, best 97%": cv * np.nanmean(usual, 0) ** 0.5,
        "day RMSE": np.nanmean(np.nanmean(daily**2, 1) ** 0.5, 0),
        "median day": np.nanmedian(np.nanmean(daily**2, 1) ** 0.5, 0),
    }
    return pd.DataFrame(figures | facts, loads.meters)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("load", type=Path)
    parser.add_argument("--only", action="append", choices=PARTS)
    given = parser.parse_args()
    torch.set_num_threads(1)
    common = {"timezone": "America/New_York"}
    past = read(given.load, Config.model_validate(common))
    for part in given.only or PARTS:
        configs = {name: Config.model_validate(common | {"model": name, "network": keys}) for name, keys in PARTS[part]}
        table = pd.concat({name: rows(past, config) for name, config in configs.items()}).swaplevel()
        print(f"{part}\n{table.sort_index(level=0, sort_remaining=False).round(3).to_string()}")
        if len(configs) > 1 and "validation" in table:
            print("chosen on validation:", *table.groupby(level=0)["validation"].idxmin())
        print(flush=True)


if __name__ == "__main__":
    main()
