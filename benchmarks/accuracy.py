"""Score models on folders of measured loads, as docs/accuracy.md describes.

    python benchmarks/accuracy.py FOLDER... --timezone Z [--model NAME]... [--without EXPERT]... [--step 1h]

A folder holds load files, each with an optional X.weather.csv.gz beside X.csv.gz. One load file will do too.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.agent.past.walk import Past, read_past, walk
from metercast.connectors.domain.slots import Quality
from metercast.connectors.files.options import FileOptions
from metercast.models.core.spec import LEVELS


def read(path: Path, config: Config) -> Past:
    weather = path.with_name(path.name.replace(".csv", ".weather.csv"))
    return read_past(path, weather if weather.exists() else None, None, config, FileOptions(), lambda note: None)


def forecast(past: Past, config: Config) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's (slot, meter) mean at lead 1, and its (slot, meter, column) forecast from the start of its day."""
    column_of, day = {meter: column for column, meter in enumerate(past.loads.meters)}, config.leads
    slots, meters = past.loads.kw.shape
    next_slot, next_day = np.full((slots + 1, meters), np.nan), np.full((slots + day, meters, 1 + len(LEVELS)), np.nan)
    for first, issued in enumerate(walk(past, Engine(config)), start=1):
        columns = [column_of[meter] for meter in issued.meters if meter in column_of]
        kw = issued.kw[[meter in column_of for meter in issued.meters]]
        next_slot[first, columns] = kw[:, 0, 0]
        if first % day == 0:
            next_day[first : first + day, columns] = kw.swapaxes(0, 1)
    return next_slot[:slots], next_day[:slots]


def percent_below(loss: np.ndarray, reference: np.ndarray, root: float = 1) -> np.ndarray:
    known = ~np.isnan(loss + reference)
    with np.errstate(invalid="ignore", divide="ignore"):
        return 100 - 100 * (loss.sum(0, where=known) / reference.sum(0, where=known)) ** (1 / root)


def pinball(actual: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    excess = actual[..., None] - quantiles
    return (excess * (np.array(LEVELS) - (excess < 0))).mean(-1)


def figures(past: Past, config: Config) -> pd.DataFrame:
    """A row for each meter."""
    next_slot, next_day = forecast(past, config)
    actual, day = np.where(past.loads.quality == Quality.MEASURED, past.loads.kw, np.nan), config.leads
    held = pd.DataFrame(actual).ffill().bfill()
    week = np.stack([held.shift(back * day) for back in range(1, 8)], -1)
    error, naive_error = (actual - next_slot) ** 2, (actual - held.shift(1).to_numpy()) ** 2
    second_day, scored = slice(day, 2 * day), slice(7 * day, None)
    actual, next_day, week = actual[scored], next_day[scored], week[scored]
    week_quantiles = np.moveaxis(np.quantile(week, LEVELS, axis=-1), 0, -1)
    is_inside = (next_day[..., 2] <= actual.astype(np.float32)) & (actual.astype(np.float32) <= next_day[..., 6])
    last_tenth = slice(-(len(past.loads.kw) // 10 // day) * day, None)
    day_errors = ((actual - next_day[..., 0]) ** 2)[: len(actual) // day * day].reshape(-1, day, actual.shape[1])
    day_errors = day_errors[-(len(past.loads.kw) // 10 // day) :]
    return pd.DataFrame(
        {
            "next": percent_below(error[scored], naive_error[scored], root=2),
            "day": percent_below((actual - next_day[..., 0]) ** 2, (actual - week.mean(-1)) ** 2, root=2),
            "pinball": percent_below(pinball(actual, next_day[..., 1:]), pinball(actual, week_quantiles)),
            "coverage": 100 * is_inside.sum(0) / (~np.isnan(actual)).sum(0),
            "next, 2nd day": percent_below(error[second_day], naive_error[second_day], root=2),
            "last tenth CV": 100 * np.nanmean(error[last_tenth], 0) ** 0.5 / np.nanmean(actual[last_tenth], 0),
            "last tenth day kW": np.nanmean(np.nanmean(day_errors, 1) ** 0.5, 0),  # the mean over days
            "the same, pooled": np.nanmean(day_errors, (0, 1)) ** 0.5,
        },
        past.loads.meters,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", type=Path, nargs="+")
    parser.add_argument("--timezone", required=True)
    parser.add_argument("--step", default="1h")
    parser.add_argument("--model", action="append", default=[])
    parser.add_argument("--without", action="append", default=[], help="score `auto` without these experts: a,b")
    parser.add_argument("--each", action="store_true", help="print each meter, and not the median")
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # a figure that is undefined for a meter is NaN
    common = {"timezone": given.timezone, "step": given.step}
    base = Config.model_validate(common)
    choices = {model: {"model": model} for model in given.model}
    for left_out in given.without:
        experts = [expert for expert in base.auto.experts if expert not in left_out.split(",")]
        choices[f"without {left_out}"] = {"auto": {"experts": experts}}

    for suite in given.suites:
        paths = [path for path in sorted(suite.glob("*.csv*")) if ".weather." not in path.name] or [suite]
        pasts, rows = [read(path, base) for path in paths], {}
        for name, settings in (choices or {"auto": {}}).items():
            meters = pd.concat(figures(past, Config.model_validate(common | settings)) for past in pasts)
            summary = meters.median().to_frame("median").T.assign(wins=100 * (meters["next"] > 0).mean())
            rows[name] = meters if given.each else summary
        print(f"{suite.name}\n{pd.concat(rows).round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
