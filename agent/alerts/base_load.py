"""A night's base load that has risen.

It is the mean of a night's two lowest hours, which late evenings and a fridge's cycle hardly move. A night is that part
of any 24 hours, so three nights are over three days after a rise, whenever that came.
"""

from collections.abc import Iterator

import numpy as np

from ...connectors.domain.grid import DAY_S
from .hours import HOUR_S, Hours, quantiles
from .hysteresis import Cases, Sign, still
from .words import power

_NIGHT = range(5)  # on the local clock
_NIGHTS, _EARLIER_NIGHTS, _FEWEST_EARLIER = 3, 14, 4
_RISE, _OF_SPREAD, _LEAST_KW = 0.25, 0.5, 0.005  # it must pass all three
_CALM_NIGHTS = 2  # with under half the least rise, it is over
_NEW_HABIT_S = 28 * DAY_S


def base_load(hours: Hours, cases: Cases) -> Iterator[Sign]:
    recent = np.s_[:, -24 * (_NIGHTS + _EARLIER_NIGHTS) :]
    is_night = (hours.clock[recent] >= _NIGHT.start) & (hours.clock[recent] < _NIGHT.stop)
    nights = np.where(is_night, hours.kw[recent], np.float32(np.nan)).reshape(len(is_night), -1, 24)
    ordered = np.sort(nights)
    bases = np.where(np.isnan(ordered[..., 2]), np.nan, ordered[..., :2].mean(-1))
    (low, usual, high), count = quantiles(bases[:, :-_NIGHTS], (0.25, 0.5, 0.75))
    margin = np.maximum(np.maximum(_RISE * np.abs(usual), _OF_SPREAD * (high - low)), _LEAST_KW)
    lowest = bases[:, -_NIGHTS:].min(1)
    has_risen = (count >= _FEWEST_EARLIER) & (lowest > usual + margin)

    for row, meter in enumerate(hours.meters):
        case, end_s = cases.get(meter), int(hours.end_s[row])
        if has_risen[row] and (not case or lowest[row] > case.memo["kw"] + max(_RISE * case.memo["kw"], margin[row])):
            kw, usual_kw = float(np.median(bases[row, -_NIGHTS:])), float(usual[row])
            text = (
                f"Its base load at night has risen from {power(usual_kw)} to {power(kw)}, for three nights in a row. "
                f"Around the clock, that is {24 * (kw - usual_kw):,.{0 if kw - usual_kw > 0.4 else 1}f} kWh more a day."
            )
            start_s = end_s - _NIGHTS * DAY_S + HOUR_S * int(is_night[row, -24 * _NIGHTS :].argmax())
            memo = {"kw": kw, "calm_kw": usual_kw + float(margin[row]) / 2}
            yield Sign(meter, start_s, text, memo, is_new=True)
        elif case and end_s - case.start_s < _NEW_HABIT_S and (bases[row, -_CALM_NIGHTS:] > case.memo["calm_kw"]).any():
            yield still(case)
