"""A history, as the networks are trained on it."""

import numpy as np
import torch

from ...models.spec import Spec
from ...models.spikes import tame
from ...models.training.series import Series
from ...models.window import Surroundings
from ..backtesting.scores import measured_series
from ..backtesting.walk import Past, sensor_means
from ..calendar import Calendar
from ..config.forecasting import Forecasting
from ..sensors import Sensors
from ..weather import Weather, readings_of


def to_series(past: Past, settings: Forecasting, spec: Spec, slots: int, *, filled: bool) -> tuple[Series, list[str]]:
    """The first slots of the meters and their groups, and the names of these. `filled` lets estimates into windows."""
    loads, grid = past.loads, past.loads.grid
    names, kw = measured_series(loads)
    kw = kw[:slots].T
    measured = np.isfinite(kw)
    if filled:
        kw[: len(loads.meters)] = loads.kw[:slots].T
    load = torch.as_tensor(kw, dtype=torch.float32, device=spec.device)
    margin = 3 * spec.day  # `tame` judges by three days
    load = tame(torch.nn.functional.pad(load, (margin, 0), value=torch.nan), spec.day)[:, margin:]

    weather, count = Weather(), slots + spec.ahead
    middles_s = loads.start_s + (np.arange(count) + 0.5) * grid.step_s
    for reading in readings_of(past.weather):
        if reading.time_s < middles_s[-1]:
            weather.add(reading)
    calendar = Calendar(settings).slots((loads.start_s - grid.phase_s) // grid.step_s, count)
    sensors = Sensors(slots)
    for column, means in sensor_means(past.sensors, loads).items():
        if 0 <= column < slots:
            sensors.write(column, means)
    stations = np.zeros(len(names), np.int64)
    around = Surroundings(*calendar, weather.resample(middles_s)[1], stations, *sensors.resolve(names))
    return Series(spec, load, torch.as_tensor(measured, device=spec.device), around), names
