"""What reconciliation does to each level of a file whose ids are paths.

python benchmarks/groups.py LOAD --timezone Z [--step 30m]
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from accuracy import read

from metercast.agent.backtesting.scores import Scores
from metercast.agent.config import Config
from metercast.agent.engine.engine import Engine
from metercast.agent.engine.groups import Groups
from metercast.agent.past.walk import walk
from metercast.connectors.domain.forecasts import Forecasts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("load", type=Path)
    parser.add_argument("--timezone", required=True)
    parser.add_argument("--step", default="1h")
    given = parser.parse_args()
    torch.set_num_threads(1)
    config = Config.model_validate({"timezone": given.timezone, "step": given.step})
    past, before, reconcile = read(given.load, config), [], Groups.reconcile
    own, reconciled, worst_kw = Scores(past.loads), Scores(past.loads), 0.0

    def keep_a_copy(groups: Groups, kw: np.ndarray, floor: np.ndarray) -> None:
        before[:] = [kw[groups.active]]
        reconcile(groups, kw, floor)

    with mock.patch.object(Groups, "reconcile", keep_a_copy):
        for closed, issued in enumerate(walk(past, Engine(config)), start=1):
            if closed >= 7 * config.leads:
                own.add(Forecasts(**vars(issued) | {"kw": before[0]}))
                reconciled.add(issued)
                means = pd.DataFrame(issued.kw[..., 0], issued.meters)
                sums = means.groupby([meter.rpartition("/")[0] for meter in issued.meters]).sum().drop("")
                worst_kw = max(worst_kw, (sums - means.loc[sums.index]).abs().max(axis=None))

    table = reconciled.table()
    table["rmse change %"] = 100 * (table["rmse"] / own.table()["rmse"] - 1)
    by_level = table.groupby([table["meter"].str.count("/").rename("depth"), "leads"], sort=False)
    columns = {"meter": "count", "rmse change %": ["mean", "max"], "gain": "median", "coverage": ["min", "max"]}
    print(by_level.agg(columns).round(1).to_string())
    print(f"a group's mean is never further than {worst_kw:.2g} kW from the sum of its members'")


if __name__ == "__main__":
    main()
