"""What totals add to the time from a slot's close until SQLite, Mosquitto and InfluxDB have everything. Linux only.

One agent of capacity.py closes slots with and without them in turn. They are the first hours of a day, when the rest of
the day is longest.
"""

import argparse
import os
import signal
import statistics
import tempfile
from pathlib import Path

from capacity import INFLUXDB_CACHE, METERCAST, MIDNIGHT_S, InfluxDB, Mosquitto, Rig, make_agent, row
from estate import Estate

# Each SIGUSR2 takes the engine's stage of totals away, or puts it back.
SWITCH = """
import signal
def switch(*_, other=[lambda engine, forecasts: forecasts]):
    from metercast.agent.engine.engine import Engine
    Engine._with_totals, other[0] = other[0], Engine._with_totals
signal.signal(signal.SIGUSR2, switch)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=10_000)
    parser.add_argument("--pairs", type=int, default=4)
    options = parser.parse_args()
    METERCAST[-1] = SWITCH + METERCAST[-1]
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.1f}")
    row("closing", "SQLite", "all", "ingest", "closing", "InfluxDB", "Mosquitto")
    with tempfile.TemporaryDirectory() as name:
        folder, costs = Path(name), {True: [], False: []}
        influx = InfluxDB(folder / "influxdb")
        influx.config_file.write_text(influx.config_file.read_text().replace("[data]", f"[data]\n{INFLUXDB_CACHE}"))
        with Mosquitto(folder / "mosquitto", large_queues=True) as broker, influx:
            estate = Estate(options.meters, 3600, changed_s=MIDNIGHT_S)
            rig = Rig(estate, make_agent(folder, broker, influx, "event"), broker, influx)
            with rig.running(30, MIDNIGHT_S):
                rig.close("creating the series")
                is_on = True
                for number in range(2 * options.pairs):
                    if number % 2:  # with, without, without, with: a drift falls on both alike
                        rig.agent.process.send_signal(signal.SIGUSR2)
                        is_on = not is_on
                    _, all_s, _, *cpu_s = rig.close("with totals" if is_on else "without")
                    costs[is_on].append((all_s, sum(cpu_s)))
    for column, what in enumerate(("seconds until all is stored", "CPU-seconds of the three programs")):
        with_, without = (statistics.median(one[column] for one in costs[is_on]) for is_on in (True, False))
        print(f"median {what}: {with_:.2f} with totals and {without:.2f} without, {with_ / without - 1:+.1%}")


if __name__ == "__main__":
    main()
