"""Load that is far outside its band for a while.

The band of the last 24 hours is half that of the forecast from before them, which knows the weather and the inputs, and
half that of the same hours on earlier days of their type, which does not take a fault for a new habit. Each hour scores
by how many widths it lies beyond, up to a cap, so that it takes six hours and no spike can do it (a CUSUM).
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.forecasts import COLUMNS
from ...connectors.domain.grid import DAY_S
from .hours import HOUR_S, Hours, Issued, Values, quantiles
from .hysteresis import Cases, Sign, still
from .words import local, power

_QUARTILES = [COLUMNS.index(name) for name in ("q25", "q50", "q75")]
_LEARNING_H = 5 * 24
_OF_LEVEL, _OF_MEAN, _LEAST_KW = 0.14, 0.02, 0.002  # what a width has beside the distance between the quartiles
_FAR = {1: 1.1, -1: 1.5}  # in widths, above and below
_MOST_AN_HOUR, _ENOUGH = 1.5, 8.5
_ALONE = 0.4  # of that, by each of the two bands alone
_CALM, _CALM_H = 0.75, 3  # within so many widths for so long, it is over
_NEW_HABIT_S = 14 * DAY_S


def unusual_load(hours: Hours, cases: Cases, issued: Issued) -> Iterator[Sign]:
    earlier, kw = hours.kw[:, :-24].copy(), hours.kw[:, -24:]
    for row, meter in enumerate(hours.meters):
        if case := cases.get(meter):
            earlier[row, max(0, hours.kw.shape[1] - (hours.end_s[row] - case.start_s) // HOUR_S) :] = np.nan
    known = (earlier == earlier).sum(1)
    least = (_OF_MEAN * np.nansum(np.abs(earlier), 1) / np.maximum(known, 1) + _LEAST_KW).astype(np.float32)[:, None]
    usual, spread = _usual_band(earlier, hours.is_off)
    widths = _widths(kw, usual, spread, least)

    for row, meter in enumerate(hours.meters):
        if (case := cases.get(meter)) and hours.end_s[row] - case.start_s < _NEW_HABIT_S:
            # An hour in which so much is usual anyway says nothing of whether the cause has ended.
            side, halfway_kw = case.memo["side"], case.memo["halfway_kw"]
            if ((side * widths[row] > _CALM) | (side * (kw[row] - halfway_kw) > 0))[-_CALM_H:].any():
                yield still(case)

    for side in _FAR:
        rows = np.flatnonzero((known >= _LEARNING_H) & (_score(widths, side)[0] >= _ALONE * _ENOUGH))
        rows = rows[[hours.meters[row] not in cases for row in rows]] if len(rows) else rows
        expected, own_spread = _forecast_band(hours, rows, issued, usual[rows], spread[rows])
        middle = (expected + usual[rows]) / 2
        beyond = _widths(kw[rows], middle, (own_spread + spread[rows]) / 2, least[rows])
        score, lengths = _score(beyond, side)
        is_surprise = _score(_widths(kw[rows], expected, own_spread, least[rows]), side)[0] >= _ALONE * _ENOUGH
        for index in np.flatnonzero(is_surprise & (score >= _ENOUGH) & (side * beyond[:, -1] > _FAR[side])).tolist():
            row, is_out = rows[index], (side * beyond[index] > _FAR[side]) & (np.arange(24) >= 24 - lengths[index])
            load_kw, usual_kw = float(kw[row, is_out].mean()), float(middle[index, is_out].mean())
            start_s = int(hours.end_s[row] - HOUR_S * lengths[index])
            text = (
                f"Its load has been far {'above' if side > 0 else 'below'} its band since {local(hours.grid, start_s)}: "
                f"{power(load_kw)}, where {power(usual_kw)} was expected."
            )
            yield Sign(hours.meters[row], start_s, text, {"side": side, "halfway_kw": (load_kw + usual_kw) / 2})


def _usual_band(earlier: Values, is_off: NDArray[np.bool_]) -> tuple[Values, Values]:
    """The (meter, hour) median, and the distance between the quartiles. NaN with fewer than two days of the type."""
    days, off = (one.reshape(len(earlier), -1, 24).swapaxes(1, 2) for one in (earlier, is_off))
    alike = np.where(off[..., :-1] == off[..., -1:], days, np.float32(np.nan)).copy()
    (low, usual, high), count = quantiles(alike, (0.25, 0.5, 0.75))
    usual[count < 2] = np.nan
    spread = ((high - low) * (count + 1) / np.maximum(count - 1, 1)).astype(np.float32)  # few days span too little
    before, after = (np.fmax(np.roll(spread, shift, 1), spread / 2) for shift in (1, -1))
    return usual, (before + spread + after) / 3


def _forecast_band(
    hours: Hours, rows: NDArray[np.int64], issued: Issued, usual: Values, spread: Values
) -> tuple[Values, Values]:
    """The usual band stands in where no forecast reached."""
    expected, spread, hour = usual.copy(), spread.copy(), HOUR_S // hours.grid.step_s
    for index, row in enumerate(rows.tolist()):
        if (kw := issued(hours.meters[row], int(hours.end_s[row]) - DAY_S)) is not None:
            reach = min(len(kw) // hour, 24)
            low, middle, high = kw[: reach * hour, _QUARTILES].reshape(reach, hour, 3).mean(1).T
            expected[index, :reach], spread[index, :reach] = middle, high - low
    return expected, spread


def _widths(kw: Values, middle: Values, spread: Values, least: Values) -> Values:
    widths: Values = (kw - middle) / (spread + _OF_LEVEL * np.abs(middle) + least)
    return widths


def _score(widths: Values, side: int) -> tuple[Values, NDArray[np.int64]]:
    """That of the best run of hours up to the last, and its length."""
    gains = (side * np.nan_to_num(widths) - _FAR[side]).clip(-_MOST_AN_HOUR, _MOST_AN_HOUR)
    sums = gains[:, ::-1].cumsum(1)
    return sums.max(1), 1 + sums.argmax(1)
