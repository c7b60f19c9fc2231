"""`--fill-gaps`. A fill rests on what came after it, so no backtest may use one."""

from dataclasses import replace

import numpy as np

from ....connectors.domain.errors import listed
from ....connectors.domain.grid import DAY_S
from ....connectors.domain.slots import Quality
from ....connectors.files.options import Note
from ....models.lab.training.gaps import METERS_A_NETWORK, estimate
from ...config.forecasting import Forecasting
from ...config.section import format_duration
from ...engine.specs import spec_of
from ...past.walk import Past
from .series import to_series

LEAST_DAYS = 14


def fill_gaps(past: Past, settings: Forecasting, note: Note) -> Past:
    """Estimate the unknown slots between each meter's first and last measured one. No other slot changes."""
    loads, step_s = past.loads, past.loads.grid.step_s
    measured = loads.quality == Quality.MEASURED
    inside = np.logical_or.accumulate(measured) & np.logical_or.accumulate(measured[::-1])[::-1]
    gaps = inside & (loads.quality == Quality.UNKNOWN)
    has_gaps, has_enough = gaps.any(0), measured.sum(0) * step_s >= LEAST_DAYS * DAY_S
    if short := [loads.meters[column] for column in np.flatnonzero(has_gaps & ~has_enough).tolist()]:
        note(f"gaps are left in {listed(short)}: filling needs {LEAST_DAYS} days of measured slots")
    if not has_gaps.any():
        note("there is no gap to fill")
    columns = np.flatnonzero(has_gaps & has_enough)
    if not len(columns):
        return past

    gaps &= has_enough
    meters = repr(loads.meters[columns[0]]) if len(columns) == 1 else f"{len(columns):,} meters"
    note(f"filling {int(gaps.sum()):,} slots of {format_duration(step_s)} in {meters}, as `estimated`")
    settings = settings.model_copy(update={"step_s": step_s, "timezone": loads.grid.timezone})
    series, _ = to_series(past, settings, spec_of(settings, with_trained=False), len(loads.kw), filled=False)
    kw, quality = loads.kw.copy(), loads.quality.copy()
    for first in range(0, len(columns), METERS_A_NETWORK):
        some = columns[first : first + METERS_A_NETWORK]
        kw[:, some] = np.where(gaps[:, some], estimate(series.select(some)).T, kw[:, some])
    quality[gaps] = Quality.ESTIMATED
    return replace(past, loads=replace(loads, kw=kw, quality=quality))
