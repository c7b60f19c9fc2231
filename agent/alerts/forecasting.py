"""Forecasts that do worse than no model at all, and experts that fail."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.forecasts import Forecasts
from .hysteresis import Cases, Sign, still
from .words import power

_WORSE, _STILL_WORSE = 1.25, 1.05  # the error, over that of repeating the last slot
_NEGLIGIBLE, _NEGLIGIBLE_KW = 0.03, 0.002  # an error, as a share of the load and by itself


def poor_forecast(forecasts: Forecasts, has_learned: NDArray[np.bool_], cases: Cases) -> Iterator[Sign]:
    if "rmse" not in forecasts.reasons:
        return
    own, naive = forecasts.reasons["rmse"], forecasts.reasons["rmse_persistence"]
    rows = np.flatnonzero(has_learned & (own > _STILL_WORSE * naive))
    matters = own[rows] > np.maximum(_NEGLIGIBLE * np.abs(forecasts.kw[rows, :, 0]).mean(1), _NEGLIGIBLE_KW)
    for row in rows[matters].tolist():
        case = cases.get(meter := forecasts.meters[row])
        if case and (case.opened_s is not None or own[row] > _WORSE * naive[row]):
            yield still(case)
        elif own[row] > _WORSE * naive[row]:
            text = (
                f"Over about a week, its forecast for the next slot has been off by {power(own[row])} (RMSE). "
                f"Repeating the last slot would have been off by only {power(naive[row])}."
            )
            yield Sign(meter, forecasts.start_s, text)


def expert_failing(forecasts: Forecasts) -> Iterator[Sign]:
    for name, fault in forecasts.faults.items():
        who = f"Working out {name.removeprefix('the ')}" if name.startswith("the ") else f"The expert {name}"
        yield Sign("", forecasts.start_s, f"{who} {fault.rstrip('.')}.", subject=name)
