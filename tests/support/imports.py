"""Simulated history, `metercast import` in this process, and an agent that is fed by hand."""

from contextlib import closing, contextmanager

import numpy as np
import pandas as pd
from agents import HOUR, T0, delivered, results
from typer.testing import CliRunner

from metercast.agent.cli import build_app
from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store


def simulated(hours, meters=("house",), step_s=HOUR, start_s=T0, seed=0):
    """kW, with a peak at 18:00."""
    times_s = start_s + np.arange(0, hours * HOUR, step_s)
    noise = np.random.default_rng(seed).uniform(0, 0.5, (len(times_s), len(meters)))
    kw = noise + np.where(times_s // HOUR % 24 == 18, 5, 1)[:, None]
    return pd.DataFrame(kw.round(4), pd.to_datetime(times_s, unit="s", utc=True).rename("time"), meters)


class Site:
    def __init__(self, folder, tables="", **keys):
        folder.mkdir(exist_ok=True)
        self.folder, self.state, self.config_file = folder, folder / "state", folder / "metercast.toml"
        keys = {"model": "profile", "clock": "event", "horizon": "3h"} | keys
        self.config_file.write_text("".join(f'{key} = "{value}"\n' for key, value in keys.items()) + tables)
        self.config = load_config(self.config_file)

    def write(self, frame, name="history.csv", unit=" (kW)"):
        frame.add_suffix(unit).to_csv(self.folder / name)
        return self.folder / name

    def load(self, frame, *flags):
        return run_import(self.write(frame), "-c", self.config_file, *flags)

    @contextmanager
    def agent(self):
        with closing(open_store(self.config, ["sink"])) as store:
            issued = []
            yield Core(self.config, store, issued.append), issued

    def live(self, frame):
        """Send the loads as they would have come, and return the forecasts."""
        step_s = self.config.step_s
        messages = [
            delivered(
                f"metercast/in/{meter}",
                {"ts": stamp.timestamp() + step_s, "energy_kwh": kw * step_s / HOUR, "seconds": step_s},
            )
            for stamp, row in frame.iterrows()
            for meter, kw in row.dropna().items()
        ]
        tick = {"ts": frame.index[-1].timestamp() + step_s + 61, "energy_kwh": None}
        with self.agent() as (core, issued):
            core.accept([*messages, delivered(f"metercast/in/{frame.columns[0]}", tick)], lambda: None)
        return issued

    def everything(self):
        with self.agent() as (core, _):
            arrays, meta = core.memory.snapshot()
        return results(self.state), {name: array.tobytes() for name, array in arrays.items()}, repr(meta)


def run_import(*arguments):
    """Returns all that it printed."""
    return CliRunner().invoke(build_app(), ["import", *map(str, arguments)], catch_exceptions=False).output
