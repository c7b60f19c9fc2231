"""§3.2 and §4.5 of Chitalia et al. 2020, on their school: history, weather error, season, fine data and gap filling.

python benchmarks/sensitivity.py FOLDER [--only gaps] [--model lstm]

FOLDER has enernoc.csv.gz, enernoc-5min.csv.gz and enernoc.weather.csv.gz.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from metercast.agent import backtest
from metercast.agent.config import Config
from metercast.agent.lab.training.filling import fill_gaps
from metercast.agent.past.walk import read_past
from metercast.connectors.domain.slots import Quality
from metercast.connectors.files.options import FileOptions

ZONE = "America/New_York"
# Four months, of which the last week is scored. The first two are the paper's.
SEASONS = (("2012-03-01", "2012-06-30"), ("2012-07-01", "2012-10-31"), ("2012-09-01", "2012-12-22"))
GAP_HOURS = (1, 6, 24, 168)
CUT_SHARE = 0.1


def school(path: Path) -> pd.Series:
    table = pd.read_csv(path, index_col=0)
    return table["school"].set_axis(pd.to_datetime(table.index, utc=True).tz_convert(ZONE))


def scores(folder: Path, model: str, load: pd.Series, warmup: str = "329d", **options) -> pd.DataFrame:
    weather = folder / "enernoc.weather.csv.gz"
    result = backtest(load, weather=weather, model=model, warmup=warmup, timezone=ZONE, horizon="1h", **options)
    return result.scores.filter(["history", "weather_error", "season", "count", "cv", "rmse", "mape", "gain"])


def history(folder: Path, model: str) -> pd.DataFrame:
    return scores(folder, model, school(folder / "enernoc.csv.gz"), history="30d,60d,90d,120d,180d,all")


def weather(folder: Path, model: str) -> pd.DataFrame:
    return scores(folder, model, school(folder / "enernoc.csv.gz"), weather_error="0,5,10,15", by_season=True)


def seasons(folder: Path, model: str) -> pd.DataFrame:
    load, tables = school(folder / "enernoc.csv.gz"), {}
    for first, last in SEASONS:
        part = load[first:last]
        tables[f"{first} to {last}"] = scores(folder, model, part, f"{len(part) - 168}h")
    return pd.concat(tables).droplevel(1)


def resolution(folder: Path, model: str) -> pd.DataFrame:
    load = school(folder / "enernoc-5min.csv.gz")
    tables = {step: scores(folder, model, load, step=step, score_step="1h") for step in ("1h", "15m")}
    return pd.concat(tables).droplevel(1)


def gaps(folder: Path, model: str) -> pd.DataFrame:
    """RMSE in kW on a tenth of the slots, cut out in gaps of one length at random places."""
    config, rows = Config.model_validate({"timezone": ZONE}), []
    files = folder / "enernoc.csv.gz", folder / "enernoc.weather.csv.gz"
    past = read_past(*files, None, config, FileOptions(), lambda text: None)
    loads, count = past.loads, len(past.loads.kw)
    times = pd.to_datetime(loads.starts_s, unit="s", utc=True).tz_convert(ZONE)
    truth = np.where(loads.quality == Quality.MEASURED, loads.kw, np.nan)
    for hours in GAP_HOURS:
        places, cut = np.arange(1, count - hours, hours + 1), np.zeros((count, 1), bool)
        for start in np.random.default_rng(0).choice(places, round(CUT_SHARE * count / hours), replace=False):
            cut[start : start + hours] = True
        left = pd.DataFrame(np.where(cut, np.nan, truth), columns=list(loads.meters))
        quality = np.where(left.isna(), Quality.UNKNOWN, Quality.MEASURED).astype(np.uint8)
        holed = replace(past, loads=replace(loads, kw=left.to_numpy(), quality=quality))
        fills = {
            "network": fill_gaps(holed, config, lambda text: None).loads.kw,
            "without weather": fill_gaps(replace(holed, weather=None), config, lambda text: None).loads.kw,
            "linear": left.interpolate().to_numpy(),
            "time of week": left.groupby(np.asarray(times.day_of_week * 24 + times.hour)).transform("mean").to_numpy(),
        }
        errors = {name: np.sqrt(np.nanmean((kw - truth)[cut[:, 0]] ** 2, axis=0)) for name, kw in fills.items()}
        rows.append(pd.DataFrame({"hours": hours, **errors}, list(loads.meters)))
    return pd.concat(rows).sort_index(ascending=False, kind="stable")


def main() -> None:
    parts = {part.__name__: part for part in (history, weather, seasons, resolution, gaps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", default="lstm")
    parser.add_argument("--only", action="append", choices=parts)
    given = parser.parse_args()
    torch.set_num_threads(1)
    for name in given.only or parts:
        began = time.process_time()
        table = parts[name](given.folder, given.model)
        print(f"{name} ({time.process_time() - began:.0f} CPU-seconds)\n{table.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
