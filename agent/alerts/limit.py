"""A limit that is likely to be passed on some day of the forecast."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import Grid
from ...connectors.domain.totals import limit_chances, with_totals
from .hysteresis import Cases, Sign
from .words import local, power

_LIKELY, _STILL_LIKELY = 0.5, 0.3
_FIGURES = ("limit_chance", "peak_lead", "peak_q50")


def limit(forecasts: Forecasts, grid: Grid, cases: Cases) -> Iterator[Sign]:
    """It names the first day on which that is likely, or else the one that keeps it open."""
    # Paths cost time, and a day's chance is hardly more than the sum of its slots'.
    if not (rows := [row for row, chances in limit_chances(forecasts).items() if chances.sum() > _STILL_LIKELY / 3]):
        return
    days = _by_day(forecasts, grid, rows)
    for row, (chances, leads, peaks_kw) in zip(rows, days.swapaxes(0, 1), strict=True):
        meter, day = forecasts.meters[row], int(np.minimum(chances, _LIKELY).argmax())
        if chances[day] >= (_STILL_LIKELY if meter in cases else _LIKELY):
            chance = "over 90%" if chances[day] > 0.95 else f"about {min(round(float(chances[day]), 1), 0.9):.0%}"
            text = (
                f"Its load may pass its limit of {power(forecasts.traits['limit_kw'][row])}: the chance is {chance}. "
                f"That day's peak is expected on {local(grid, forecasts.start_s + (leads[day] - 1) * grid.step_s)}, "
                f"at about {power(peaks_kw[day])}."
            )
            yield Sign(meter, forecasts.start_s, text)


def _by_day(forecasts: Forecasts, grid: Grid, rows: list[int]) -> NDArray[np.float64]:
    """(figure, row, day). Totals leave out the day in which the horizon ends, but a warning for it cannot wait."""
    totals, end_s = forecasts.totals, forecasts.start_s + forecasts.kw.shape[1] * forecasts.step_s
    parts = [np.array([totals.of(name)[rows] for name in _FIGURES], float)] if totals else []
    if (from_s := totals.windows[-1][1] if totals and totals.windows else forecasts.start_s) < end_s:
        traits = {name: values[rows] for name, values in forecasts.traits.items()}
        own = replace(forecasts, meters=[forecasts.meters[row] for row in rows], kw=forecasts.kw[rows], traits=traits)
        if rest := with_totals(own, grid, from_s, end_s).totals:
            parts.append(np.array([rest.of(name) for name in _FIGURES], float))
    return np.concatenate(parts, 2)
