"""What the checks for alerts add to a closing: simulated meters with 30 days of loads, under the default model.

python benchmarks/alerts_cost.py [--meters 10000] [--step 1h]
"""

import argparse
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import torch

from metercast.agent.config import load_config
from metercast.agent.service import alerting
from metercast.agent.service.folders import open_store
from metercast.agent.service.memory import Memory
from metercast.agent.service.results import store_results
from metercast.agent.service.tally import Tally
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads
from metercast.connectors.store.alerts import alerts_of

START_S = 1_772_409_600


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--meters", type=int, default=10_000)
    parser.add_argument("--step", default="1h")
    given = parser.parse_args()
    torch.set_num_threads(1)
    names, random = [f"site-{n // 100}/m{n}" for n in range(given.meters)], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(None, state_dir=Path(folder), step=given.step)
        memory, step_s = Memory(config), config.step_s
        engine, spec = memory.engine, memory.engine.spec

        def loads(slot: int) -> SlotLoads:
            kw = (1.3 + np.sin(2 * np.pi * slot / spec.day)) * random.lognormal(0, 0.3, len(names))
            kw[::50] += 6 * (slot > spec.past - spec.day // 2)  # one in fifty has had a fault for half a day
            return SlotLoads(START_S + slot * step_s, names, kw, np.full(len(names), Quality.MEASURED, np.uint8))

        engine.fleet.admit(names)
        rows = np.arange(len(names))
        for slot in range(spec.past):
            engine.fleet.history.advance(START_S // step_s + slot)
            engine.fleet.history.write(START_S // step_s + slot, rows, loads(slot).kw, rows >= 0)
            engine.fleet.history.end_lessons()
        engine.fleet.history.notes["seen"][:] = 0  # its errors are those of a few slots, and not yet to be judged
        spent_s = np.zeros(2)
        with closing(open_store(config, ["mqtt"])) as store:
            for slot in range(spec.past, spec.past + 1 + max(3, spec.hour)):
                closed, began_s = Closing(loads(slot)), time.process_time()
                forecasts = engine.step(closed)
                with store.database.transaction():
                    store_results(config, store, Tally(), closed, forecasts)
                    stored_s = time.process_time()
                    alerting.review(config, store, memory, forecasts)
                if slot > spec.past:
                    spent_s += stored_s - began_s, time.process_time() - stored_s
            with store.database.connection() as sql:
                count = len(alerts_of(sql))
    closing_s, checks_s = spent_s / max(3, spec.hour)
    print(
        f"forecasting and storing {closing_s:.3f} s, alerts {checks_s:.3f} s: {checks_s / closing_s:.0%}; {count} open"
    )


if __name__ == "__main__":
    main()
