"""How well totals, chances of passing a limit, promises and day-ahead bids do on files of measured hourly loads.

Each file's first week is the warm-up, and `X.weather.csv.gz` is used beside `X.csv.gz`. The figures are over all files.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from metercast.agent import Backtest, backtest
from metercast.agent.market.imbalance import total
from metercast.connectors.domain.forecasts import QUANTILES

LEVELS = np.array([int(name[1:]) / 100 for name in QUANTILES])
BIDS = {"shortage_price": 3, "surplus_price": 1, "gate_closure": "12:00"}


def pinball(actual: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    error = actual[:, None] - quantiles
    return np.maximum(LEVELS * error, (LEVELS - 1) * error).mean(1)


def at_midnight(table: pd.DataFrame) -> pd.DataFrame:
    whole = (table["issued"] == table["start"]) & (table["end"] - table["start"] == "24h")
    return table[whole].set_index(["start", "meter"])


def by_day(loads: pd.DataFrame, result: Backtest, limit_kw: pd.Series) -> pd.DataFrame:
    """For each meter and day without a gap: the losses of the forecast at its midnight, and of the week before."""
    days, filled = (frame.resample("24h", origin="start") for frame in (loads, loads.ffill().bfill()))
    totals, peaks = at_midnight(result.totals), at_midnight(result.peaks)
    index = peaks.index.intersection(days.count().stack().loc[lambda count: count == 24].index)
    table = pd.DataFrame(index=index)
    for name, quantity, how in (("energy", "energy_kwh", "sum"), ("peak", "peak_kw", "max")):
        actual, quantiles = days.agg(how).stack()[index].to_numpy(), totals[totals["quantity"] == quantity].loc[index]
        week = np.column_stack([filled.agg(how).shift(back).stack()[index] for back in range(1, 8)])
        table[name] = pinball(actual, quantiles[list(QUANTILES)].to_numpy())
        table[f"{name}_week"] = pinball(actual, np.quantile(week, LEVELS, axis=1).T)
        table[f"{name}_inside"] = (quantiles["q10"] <= actual) & (actual <= quantiles["q90"])
    limit = limit_kw[index.get_level_values(1)].to_numpy()
    table["passed"], table["week"] = actual > limit, (week > limit[:, None]).mean(1)
    return table.assign(chance=peaks["limit_chance"]).rename_axis(["start", "meter"]).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="kWh an hour, a column for each meter, from a midnight")
    parser.add_argument("--timezone", required=True)
    options = parser.parse_args()
    days, costs = [], []
    for path in (path for path in options.files if ".weather" not in path.name):
        loads, weather = pd.read_csv(path, index_col=0), path.with_name(path.name.replace(".csv", ".weather.csv"))
        loads.index = pd.to_datetime(loads.index, utc=True)
        limit_kw = loads.quantile(0.95)
        settings = {"timezone": options.timezone, "horizon": "38h", "bids": BIDS, "limit_kw": limit_kw.to_dict()}
        result = backtest(loads, weather=weather if weather.exists() else None, **settings)
        days.append(by_day(loads, result, limit_kw).assign(file=path.name))
        costs.append(result.imbalance)
    table = pd.concat(days)
    meters = table.groupby(["file", "meter"]).mean(numeric_only=True)
    for name in ("energy", "peak"):
        gain = 100 * (1 - meters[name] / meters[f"{name}_week"]).median()
        print(f"{name}: loss {gain:.1f}% below last week's, {100 * meters[f'{name}_inside'].mean():.1f}% in q10-q90")
    brier = [((table[name] - table["passed"]) ** 2).mean() for name in ("chance", "week")]
    print("limit at each meter's 95th percentile: Brier score {:.3f}, last week's frequency {:.3f}".format(*brier))
    for chance in (0.1, 0.5, 0.9):
        passed = table["passed"][(table["chance"] - chance).abs() <= 0.0501]
        print(
            f"  of {len(passed)} days given {chance - 0.05:.0%} to {chance + 0.05:.0%}, {passed.mean():.1%} passed it"
        )
    for (_, leads), row in total(pd.concat(costs)).iterrows():
        print(
            f"{leads}: promises held {row['held_at_least']:.1f}% (at least) and {row['held_at_most']:.1f}% (at most); "
            f"bids cost {row['saving_mean']:.1f}% less than the mean, {row['saving_yesterday']:.1f}% than yesterday"
        )


if __name__ == "__main__":
    main()
