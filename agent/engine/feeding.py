"""Past slots and their weather, handed to an engine."""

from collections.abc import Iterable, Iterator

from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import DAY_S
from ...connectors.domain.readings import WeatherReading
from ...connectors.domain.slots import Closing
from .engine import Engine

_WEATHER_AHEAD_S = 4 * DAY_S  # more than any model sees


def feed(engine: Engine, closings: Iterable[Closing], weather: Iterable[WeatherReading]) -> Iterator[Forecasts]:
    """Step through past slots, with the weather as a perfect forecast. Both come in order of time."""
    readings = iter(weather)
    upcoming = next(readings, None)
    for closing in closings:
        while upcoming is not None and upcoming.time_s <= closing.loads.start_s + _WEATHER_AHEAD_S:
            engine.add_weather(upcoming)
            upcoming = next(readings, None)
        yield engine.step(closing)
    while upcoming is not None:
        engine.add_weather(upcoming)
        upcoming = next(readings, None)
