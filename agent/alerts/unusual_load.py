"""Load that is far outside its band for a while.

The band of the last 24 hours is half that of the forecast from before them, which knows the weather and the inputs, and
half that of the same hours on earlier days of their type, which does not take a fault for a new habit. Each hour scores
by how many widths it lies beyond, up to a cap, so that it takes six hours and no spike can do it (a CUSUM).
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...connectors.domain.forecasts import COLUMNS
from ...connectors.domain.grid import DAY_S
from .hours import HOUR_S, Hours, Issued, Values, quantiles
from .hysteresis import Cases, Sign, still
from .words import local, power

_BAND = [COLUMNS.index(name) for name in ("q10", "q50", "q90")]
_LEARNING_H = 5 * 24
_OF_LEVEL, _OF_MEAN, _LEAST_KW = 0.03, 0.01, 0.002  # what a width has beside the spread
_FAR = {1: 1.5, -1: 1.6}  # in widths, above and below
_MOST_AN_HOUR, _ENOUGH = 1.5, 8.5
_ALONE = 0.4  # of that, by each of the two bands alone
_CALM, _CALM_H = 0.75, 3  # within so many widths for so long, it is over
_NEW_HABIT_S = 7 * DAY_S

Spans = Mapping[str, Sequence[tuple[int, int]]]  # by meter: the start and end of its earlier alerts


class _Band(NamedTuple):
    """Each is (meter, hour) kW, and NaN where too little is known."""

    middle: Values
    spread: Values
    least: Values  # what a width has at any hour

    def of(self, rows: NDArray[np.int64]) -> "_Band":
        return _Band(*(values[rows] for values in self))

    def widths(self, kw: Values) -> Values:
        widths: Values = (kw - self.middle) / (self.spread + _OF_LEVEL * np.abs(self.middle) + self.least)
        return widths


def unusual_load(hours: Hours, cases: Cases, over: Spans, issued: Issued) -> Iterator[Sign]:
    kw, is_free = hours.kw[:, -24:], np.array([meter not in cases for meter in hours.meters], bool)
    earlier = _earlier(hours, cases, over)
    usual, extremes = _usual_band(earlier, hours.is_off)
    widths = usual.widths(kw)

    for row in np.flatnonzero(~is_free).tolist():
        case = cases[hours.meters[row]]
        # An hour in which so much is usual anyway says nothing of whether the cause has ended.
        side = case.memo["side"]
        is_out = (side * widths[row] > _CALM) | (side * (kw[row] - case.memo["halfway_kw"]) > 0)
        if is_out[-_CALM_H:].any() and hours.end_s[row] - case.start_s < _NEW_HABIT_S:
            yield still(case)

    is_free &= (earlier == earlier).sum(1) >= _LEARNING_H
    for side, far in _FAR.items():
        is_record = side * (kw - extremes[side]) > 0  # an appliance runs for hours now and then
        rows = np.flatnonzero(is_free & (_score(widths, is_record, side)[0] >= _ALONE * _ENOUGH))
        if not len(rows):
            continue
        expected = _forecast_band(hours, rows, issued, usual.of(rows))
        band = _Band(*((one + other) / 2 for one, other in zip(expected, usual.of(rows), strict=True)))
        is_out = side * band.widths(kw[rows]) > far
        score, lengths = _score(band.widths(kw[rows]), is_record[rows], side)
        is_surprise = _score(expected.widths(kw[rows]), is_record[rows], side)[0] >= _ALONE * _ENOUGH
        for index in np.flatnonzero(is_surprise & (score >= _ENOUGH) & is_out[:, -1]).tolist():
            row, chosen = rows[index], is_out[index] & (np.arange(24) >= 24 - lengths[index])
            load_kw, middle_kw = float(kw[row, chosen].mean()), float(band.middle[index, chosen].mean())
            start_s = int(hours.end_s[row] - HOUR_S * lengths[index])
            text = (
                f"Its load has been far {'above' if side > 0 else 'below'} its band since "
                f"{local(hours.grid, start_s)}: {power(load_kw)}, where {power(middle_kw)} was expected."
            )
            is_free[row] = False
            yield Sign(hours.meters[row], start_s, text, {"side": side, "halfway_kw": (load_kw + middle_kw) / 2})


def _earlier(hours: Hours, cases: Cases, over: Spans) -> Values:
    """The days before the last. What has had an alert is not usual, unless it lasted until it became so."""
    earlier, length = hours.kw[:, :-24].copy(), hours.kw.shape[1]
    for row, meter in enumerate(hours.meters):
        if meter in cases or meter in over:
            spans = [span for span in over.get(meter, ()) if span[1] - span[0] < _NEW_HABIT_S]
            for span in [*spans, *([(cases[meter].start_s, hours.end_s[row])] if meter in cases else [])]:
                begin, end = (max(0, length - (hours.end_s[row] - time_s) // HOUR_S) for time_s in span)
                earlier[row, begin:end] = np.nan
    return earlier


def _usual_band(earlier: Values, is_off: NDArray[np.bool_]) -> tuple[_Band, dict[int, Values]]:
    """It takes two days of the type. Also gives the highest and the lowest of them."""
    days, off = (one.reshape(len(earlier), -1, 24).swapaxes(1, 2) for one in (earlier, is_off))
    alike = np.where(off[..., :-1] == off[..., -1:], days, np.float32(np.nan)).copy()
    (lowest, low, middle, high, highest), count = quantiles(alike, (0, 0.25, 0.5, 0.75, 1))
    middle[count < 2] = np.nan
    spread = ((high - low) * (count + 1) / np.maximum(count - 1, 1)).astype(np.float32)  # few days span too little
    before, after = (np.fmax(np.roll(spread, shift, 1), spread / 2) for shift in (1, -1))
    mean = np.fmax(np.abs(earlier), 0).sum(1, keepdims=True) / (earlier == earlier).sum(1, keepdims=True).clip(min=1)
    least = (_OF_MEAN * mean + _LEAST_KW).astype(np.float32)
    return _Band(middle, ((before + spread + after) / 3).astype(np.float32), least), {1: highest, -1: lowest}


def _forecast_band(hours: Hours, rows: NDArray[np.int64], issued: Issued, usual: _Band) -> _Band:
    """The usual band stands in where no forecast reached."""
    band, hour = _Band(usual.middle.copy(), usual.spread.copy(), usual.least), HOUR_S // hours.grid.step_s
    for index, row in enumerate(rows.tolist()):
        if (kw := issued(hours.meters[row], int(hours.end_s[row]) - DAY_S)) is not None:
            reach = min(len(kw) // hour, 24)
            low, middle, high = kw[: reach * hour, _BAND].reshape(reach, hour, 3).mean(1).T
            band.middle[index, :reach], band.spread[index, :reach] = middle, (high - low) / 2
    return band


def _score(widths: Values, is_record: NDArray[np.bool_], side: int) -> tuple[Values, NDArray[np.int64]]:
    """That of the best run of hours up to the last, and its length."""
    gains = (side * np.nan_to_num(widths) - _FAR[side]).clip(-_MOST_AN_HOUR, _MOST_AN_HOUR * is_record)
    sums = gains[:, ::-1].cumsum(1)
    return sums.max(1), 1 + sums.argmax(1)
