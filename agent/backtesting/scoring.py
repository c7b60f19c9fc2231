"""The scores of one variant of a study: by season, on longer slots, and on the slots that all variants forecast."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...connectors.domain.cities import city_of
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import Grid
from ...connectors.domain.slots import LoadTable, Quality
from ..past.series import measured_series
from ..past.walk import Past
from .scores import Scores
from .study import WHOLE, Study

_TROPIC = 23.44  # degrees
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_NORTHERN = ("winter", "spring", "summer", "autumn")


class Scoring:
    def __init__(self, past: Past, study: Study, warmup: int) -> None:
        loads = past.loads
        self._step_s = loads.grid.step_s
        self._loads = _coarsened(loads, study.score_step_s) if study.score_step_s else loads
        self._by_season = study.by_season
        seasons = _seasons_of(self._loads) if study.by_season else None
        self._scores = Scores(self._loads, seasons, past.delay_s, past.portfolios)
        starts = study.starts(warmup, self._step_s).values()
        self._joins_s = _late_joins_s(past, max(starts), warmup) if len(starts) > 1 else {}

    def add(self, forecasts: Forecasts) -> None:
        grid, meters, kw = self._loads.grid, forecasts.meters, forecasts.kw
        if grid.floor(forecasts.start_s) != forecasts.start_s:
            return
        if grid.step_s != self._step_s:
            parts = grid.step_s // self._step_s
            kw = kw.reshape(len(kw), kw.shape[1] // parts, parts, kw.shape[2]).mean(2)
        if self._joins_s:
            rows = [row for row, meter in enumerate(meters) if self._joins_s.get(meter, -np.inf) <= forecasts.start_s]
            meters, kw = [meters[row] for row in rows], kw[rows]
        self._scores.add(replace(forecasts, step_s=grid.step_s, meters=meters, kw=kw))

    def table(self) -> pd.DataFrame:
        table = self._scores.table()
        if self._by_season:
            tables = {WHOLE: table} | {season: self._scores.table(season) for season in self._scores.seasons}
            table = pd.concat(tables, names=["season"]).reset_index("season").reset_index(drop=True)
        if self._loads.grid.step_s != self._step_s:
            table[["pinball", "coverage"]] = np.nan  # the mean of quantiles is no quantile of the mean
        return table


def _coarsened(loads: LoadTable, step_s: int) -> LoadTable:
    """A longer slot of the local clock is measured where all of its parts are."""
    grid, parts = Grid(step_s, loads.grid.timezone), step_s // loads.grid.step_s
    start_s = grid.floor(loads.start_s)
    before = (loads.start_s - start_s) // loads.grid.step_s
    kw = np.where(loads.quality == Quality.MEASURED, loads.kw, np.nan)
    kw = np.pad(kw, ((before, -(before + len(kw)) % parts), (0, 0)), constant_values=np.nan)
    kw = kw.reshape(-1, parts, len(loads.meters)).mean(1)
    quality = np.where(np.isnan(kw), Quality.UNKNOWN, Quality.MEASURED).astype(np.uint8)
    return LoadTable(grid, start_s, loads.meters, kw, quality)


def _late_joins_s(past: Past, start: int, warmup: int) -> dict[str, float]:
    """When an engine that begins at slot `start` first forecasts each series that is silent until the warm-up ends."""
    loads = past.loads
    series, kw = measured_series(loads, past.portfolios)
    known = np.isfinite(kw[start:])
    ends = np.where(known.any(0), start + known.argmax(0) + 1, np.inf)
    return {
        name: loads.start_s + end * loads.grid.step_s for name, end in zip(series, ends, strict=True) if end > warmup
    }


def _seasons_of(loads: LoadTable) -> NDArray[np.object_]:
    """(slot,) names, by the zone's latitude. The tropics, and a zone without a place such as UTC, get months."""
    times = pd.to_datetime(loads.starts_s, unit="s", utc=True).tz_convert(loads.grid.zone)
    city, names = city_of(loads.grid.timezone), list(_MONTHS)
    if city and abs(city.latitude) > _TROPIC:
        shift = 0 if city.latitude > 0 else 2
        names = [_NORTHERN[(month // 3 + shift) % 4] for month in range(1, 13)]
    return np.array(names, object)[times.month - 1]
