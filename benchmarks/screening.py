"""How well does screening foretell the next-hour error of `auto`?

    python benchmarks/screening.py LOAD... --timezone Z

Each file holds four weeks. All four are screened, and `auto` is scored on the last three.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from accuracy import forecast, read

from metercast.agent.config import Config
from metercast.agent.lab.screening import screen_loads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--timezone", required=True)
    given = parser.parse_args()
    torch.set_num_threads(1)
    config = Config.model_validate({"timezone": given.timezone, "horizon": "1h"})
    for path in given.files:
        past = read(path, config)
        kw, figures = past.loads.kw, screen_loads(past.loads).loc[list(past.loads.meters)]
        rmse, persistence = (
            np.nanmean(e[168:] ** 2, 0) ** 0.5 for e in (kw - forecast(past, config)[0], np.diff(kw, axis=0))
        )
        miss = 100 * (figures["expected_cv"] / (100 * rmse / np.abs(np.nanmean(kw[168:], 0))) - 1).abs()
        is_right = figures["network_worthwhile"] == (rmse < 0.9 * persistence)
        print(
            f"{path}: expected_cv is off by {miss.median():.0f}% (median) and {miss.quantile(0.9):.0f}% (q90);", end=" "
        )
        print(f"network_worthwhile is right for {is_right.sum()} of {is_right.count()}")


if __name__ == "__main__":
    main()
