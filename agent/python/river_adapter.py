"""Any of our models as a river forecaster."""

import math
from datetime import datetime
from typing import Any

import numpy as np
from river.time_series.base import Forecaster

from ...connectors.domain.errors import InputError
from ...connectors.domain.slots import Closing, Quality, SlotLoads
from ..config.forecasting import Forecasting
from ..config.section import validated
from ..engine.engine import Engine


class RiverForecaster(Forecaster):
    """One meter, fed one load in kW for each consecutive slot, so that river's evaluation can drive it.

    `start` is the time of the first load, which places weekends and holidays; without an offset it is local time.
    NaN or None is a slot that was not measured. river's exogenous features are ignored.
    """

    def __init__(
        self,
        model: str = "auto",
        *,
        start: str | datetime = "2024-01-08",
        step: str = "1h",
        horizon: str = "24h",
        timezone: str = "UTC",
    ) -> None:
        self.model, self.start, self.step, self.horizon, self.timezone = model, start, step, horizon, timezone
        settings = validated(Forecasting, {"model": model, "step": step, "horizon": horizon, "timezone": timezone})
        try:
            first = start if isinstance(start, datetime) else datetime.fromisoformat(str(start))
        except ValueError:
            raise InputError(f"start: {start!r} is not a time: write it like 2026-03-02 10:00") from None
        self._start_s = settings.grid.floor(first.replace(tzinfo=first.tzinfo or settings.grid.zone).timestamp())
        self._step_s = settings.step_s
        self._engine = Engine(settings)
        self._means = [0.0] * settings.leads

    def learn_one(self, y: float | None, x: dict[Any, Any] | None = None) -> None:
        kw = np.array([math.nan if y is None else y], float)
        loads = SlotLoads(self._start_s, ["meter"], kw, np.array([Quality.MEASURED], np.uint8))
        forecasts = self._engine.step(Closing(loads))
        self._start_s += self._step_s
        if forecasts.meters:
            self._means = forecasts.kw[0, :, 0].tolist()

    def forecast(self, horizon: int, xs: list[dict[Any, Any]] | None = None) -> list[float]:
        if horizon > len(self._means):
            raise InputError(f"{horizon} slots are more than the horizon of {self.horizon}")
        return self._means[:horizon]
