"""Feeds the compose stack a simulated building: its last eight days at once, and then each slot as it ends.

Usage: python demo.py CONFIG
"""

import itertools
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from metercast.agent.cli.demo.simulator import START_S, Building
from metercast.agent.config import Config, load_config
from metercast.agent.engine.engine import Engine
from metercast.agent.past.replay import WeatherRow, messages
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.grid import DAY_S
from metercast.connectors.domain.ids import DEFAULT_SITE
from metercast.connectors.domain.readings import WeatherReading
from metercast.connectors.domain.slots import Closing, SlotLoads
from metercast.connectors.mqtt.pacing import Timed
from metercast.connectors.mqtt.publisher import Publisher
from metercast.connectors.sinks.influxdb import InfluxSink

PAST_S = 8 * DAY_S
WEEK_S = 7 * DAY_S


class Simulation:
    """The building, moved by whole weeks to the present."""

    def __init__(self, config: Config, now_s: float) -> None:
        self._config, self._open_s = config, config.grid.floor(now_s)
        self._building = Building(step_s=config.step_s)
        self._shift_s = (self._open_s - PAST_S - START_S) // WEEK_S * WEEK_S + config.grid.phase_s

    def messages(self) -> Iterator[Timed]:
        """Without end."""
        return messages(self._slots(), self._weather(), self._config)

    def past_results(self) -> Iterator[Batch]:
        """What the agent would have issued in the last two days. It issues nothing itself until the next slot ends."""
        engine = Engine(self._config)
        for time_s, values in itertools.takewhile(lambda row: row[0] < self._open_s + 4 * DAY_S, self._weather()):
            engine.add_weather(WeatherReading(DEFAULT_SITE, time_s, tuple(values)))
        for loads in itertools.takewhile(lambda loads: loads.start_s < self._open_s, self._slots()):
            closed = Closing(loads)
            forecasts = engine.step(closed)
            if loads.start_s >= self._open_s - 2 * DAY_S:
                yield Batch.of(closed, forecasts)

    def _slots(self) -> Iterator[SlotLoads]:
        moved = (replace(loads, start_s=loads.start_s + self._shift_s) for loads in self._building.slots())
        return itertools.dropwhile(lambda loads: loads.start_s < self._open_s - PAST_S, moved)

    def _weather(self) -> Iterator[WeatherRow]:
        return ((time_s + self._shift_s, values) for time_s, values in self._building.weather())


def main(config: Config) -> None:
    simulation = Simulation(config, time.time())
    if config.influxdb:
        with closing(InfluxSink(config.influxdb.settings)) as sink:
            sink.connect()
            points = sum(sink.write(batch).accepted for batch in simulation.past_results())
        print(f"Wrote {points:,} points of a simulated past to InfluxDB.", flush=True)
    print("Publishing simulated meters under demo/.", flush=True)
    with closing(Publisher(config.mqtt.settings)) as publisher:
        publisher.connect()
        for message in simulation.messages():
            time.sleep(max(0.0, message.time_s - time.time()))
            publisher.publish(message.topic, message.payload)


if __name__ == "__main__":
    main(load_config(Path(sys.argv[1])))
