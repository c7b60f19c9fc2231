"""A history, as the networks are trained on it."""

from collections.abc import Sequence

import numpy as np
import torch

from ....models.core.spec import Spec
from ....models.core.spikes import tame
from ....models.core.window import Surroundings
from ....models.lab.series import Series
from ...config.forecasting import Forecasting
from ...engine.calendar import Calendar
from ...engine.sensors import Sensors
from ...past.series import measured_series
from ...past.walk import Past, sensor_means
from .weather import weather_by_slot


def to_series(past: Past, settings: Forecasting, spec: Spec, slots: int, *, filled: bool) -> tuple[Series, list[str]]:
    """The first slots of the meters and their groups, and the names of these. `filled` lets estimates into windows."""
    loads = past.loads
    names, kw = measured_series(loads)
    kw = kw[:slots].T
    measured = np.isfinite(kw)
    if filled:
        kw[: len(loads.meters)] = loads.kw[:slots].T
    load = torch.as_tensor(kw, dtype=torch.float32, device=spec.device)
    margin = 3 * spec.day  # `tame` judges by three days
    load = tame(torch.nn.functional.pad(load, (margin, 0), value=torch.nan), spec.day)[:, margin:]

    around = surroundings_of(past, settings, names, slots, spec.ahead)
    return Series(spec, load, torch.as_tensor(measured, device=spec.device), around), names


def surroundings_of(past: Past, settings: Forecasting, ids: Sequence[str], slots: int, ahead: int) -> Surroundings:
    """Those of these meters, groups or zones in the first slots. The calendar and weather reach `ahead` beyond them."""
    start_s, grid = past.loads.start_s, past.loads.grid
    calendar = Calendar(settings).slots((start_s - grid.phase_s) // grid.step_s, slots + ahead)
    weather = weather_by_slot(past.weather, start_s, grid.step_s, slots + ahead)
    sensors = Sensors(slots)
    for column, means in sensor_means(past.sensors, past.loads).items():
        if 0 <= column < slots:
            sensors.write(column, means)
    return Surroundings(*calendar, weather, np.zeros(len(ids), np.int64), *sensors.resolve(ids))
