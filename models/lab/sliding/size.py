"""The length of a meter's window, from the Lomb-Scargle periodogram, which takes gaps as they are."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lombscargle

CYCLES = 7
SHORTEST_H, USUAL_H, LONGEST_H = 3 * 24, 7 * 24, 14 * 24
_SPAN_H = 28 * 24
_PERIODS_H = _SPAN_H / np.arange(4, _SPAN_H // 4 + 1)  # a week down to four hours, as finely as the span resolves
_FALSE_ALARM = 0.01


def window_slots(kw: NDArray[np.float64], hour: int) -> int:
    """Seven cycles of the strongest period, or the nearest whole number of them that lasts from 3 to 14 days.

    `kw` is (slot,), NaN where unknown, with `hour` slots an hour. Without a period, the window is a week.
    """
    period_h = _strongest_period_h(kw[-min(_SPAN_H, len(kw) // hour) * hour :].reshape(-1, hour))
    if period_h is None:
        return USUAL_H * hour
    cycles = np.clip(CYCLES, np.ceil(SHORTEST_H / period_h), LONGEST_H // period_h)
    return round(float(cycles * period_h * hour))


def _strongest_period_h(by_hour: NDArray[np.float64]) -> float | None:
    """Among those that the history holds twice. None where white noise could well have given as high a peak."""
    hours = np.flatnonzero(~np.isnan(by_hour).all(1))
    kw = np.nanmean(by_hour[hours], 1)
    if len(hours) < 24 or np.ptp(kw) == 0:
        return None
    periods_h = _PERIODS_H[np.ptp(hours) + 1 >= 2 * _PERIODS_H]
    explained = lombscargle(hours.astype(float), kw - kw.mean(), 2 * np.pi / periods_h, normalize=True)
    chance = len(periods_h) * max(1 - explained.max(), 0) ** ((len(hours) - 3) / 2)
    return float(periods_h[explained.argmax()]) if chance < _FALSE_ALARM else None
