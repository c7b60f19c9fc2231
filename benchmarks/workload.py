"""A simulated fleet for the benchmarks of the models, and a clock that other processes disturb little."""

import statistics
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from metercast.agent.config.forecasting import Forecasting
from metercast.agent.engine.engine import Engine
from metercast.connectors.domain.readings import WeatherReading
from metercast.connectors.domain.slots import Closing, Quality, SlotLoads

START_S = 1_767_571_200  # a Monday


class Workload:
    """An engine, and hourly loads with daily habits and weather."""

    def __init__(self, meters: int, **settings: object) -> None:
        self.engine = Engine(Forecasting.model_validate({"device": "cpu", **settings}))
        self.names = [f"meter-{number:05}" for number in range(meters)]
        self.hour = 0
        self._random = np.random.default_rng(0)
        self._size, self._peak = self._random.lognormal(0, 1, meters), self._random.uniform(6, 21, meters)
        for hour in range(72):
            self._add_weather(hour)

    def loads(self) -> SlotLoads:
        habit = 0.3 + np.exp(-(((self.hour % 24 - self._peak) / 3) ** 2))
        kw = self._size * habit * self._random.lognormal(0, 0.3, len(self.names))
        self._add_weather(self.hour + 72)
        self.hour += 1
        return SlotLoads(START_S + 3600 * (self.hour - 1), self.names, kw, np.full(len(kw), Quality.MEASURED, np.uint8))

    def skip(self, hours: int) -> NDArray[np.float64]:
        """Hand over many hours in one closing, and return them as (hour, meter)."""
        slots = [self.loads() for _ in range(hours)]
        self.engine.step(Closing(slots[-1], corrections=slots[:-1]))
        return np.array([slot.kw for slot in slots])

    def step(self) -> float:
        """CPU seconds a meter for the next slot."""
        closing = Closing(self.loads())
        return cpu_seconds(lambda: self.engine.step(closing)) / len(self.names)

    def _add_weather(self, hour: int) -> None:
        celsius = 8 + 4 * np.sin(hour * np.pi / 12) + 4 * np.sin(hour / 50)
        self.engine.add_weather(WeatherReading("default", START_S + 3600 * hour, (celsius, 70, 3, 100)))


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def medians_us(*measures: Callable[[], float], rounds: int = 24) -> list[float]:
    """Take the measures in turn, so that each meets the same machine."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [1e6 * statistics.median(column) for column in zip(*results, strict=True)]
