"""A night's base load that has risen.

It is the night's lowest hour, which late evenings and early mornings do not move. A night is that part of any 24 hours,
so three nights are over three days after a rise, whenever that came.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...connectors.domain.grid import DAY_S
from .hours import HOUR_S, Hours, Values, quantiles
from .hysteresis import Cases, Sign, still
from .words import power

_NIGHTS, _EARLIER_NIGHTS, _FEWEST_EARLIER = 3, 14, 4
_FEWEST_HOURS = 3  # of a night that counts
_LEAST_KW = 0.005
_CALM_NIGHTS = 2  # with under half the least rise, it is over
_NEW_HABIT_S = 28 * DAY_S


class _Night(NamedTuple):
    from_h: int  # on the local clock
    until_h: int
    rise: float  # the least, as a share of the usual base load
    spreads: float  # and in distances between the earlier nights' quartiles


# The second finds what a timer runs for a part of the night, where nights are very much alike.
_RULES = (_Night(0, 6, 0.29, 0.5), _Night(1, 5, 0.35, 4))


def base_load(hours: Hours, cases: Cases) -> Iterator[Sign]:
    signs: dict[int, Sign] = {}
    for rule, night in enumerate(_RULES):
        bases = _bases(hours, night)
        (low, usual, high), count = quantiles(bases[:, :-_NIGHTS], (0.25, 0.5, 0.75))
        margin = np.maximum(np.maximum(night.rise * np.abs(usual), night.spreads * (high - low)), _LEAST_KW)
        lowest, highest = bases[:, -_NIGHTS:].min(1), np.fmax.reduce(bases[:, -_CALM_NIGHTS:], 1)
        has_risen = (count >= _FEWEST_EARLIER) & (lowest > usual + margin)
        for row in hours.rows_with(has_risen, cases):
            case = cases.get(meter := hours.meters[row])
            if row in signs or (case and case.memo["rule"] != rule):
                continue
            if has_risen[row] and (
                not case or lowest[row] - case.memo["kw"] > max(night.rise * case.memo["kw"], margin[row])
            ):
                kw, usual_kw = float(np.median(bases[row, -_NIGHTS:])), float(usual[row])
                text = f"Its base load has risen from {power(usual_kw)} to {power(kw)}, for three nights in a row."
                first = int((hours.clock[row, -24 * _NIGHTS :] < night.until_h).argmax())
                start_s = int(hours.end_s[row]) - _NIGHTS * DAY_S + first * HOUR_S
                memo = {"rule": rule, "kw": kw, "calm_kw": usual_kw + float(margin[row]) / 2}
                signs[row] = Sign(meter, start_s, text, memo, is_new=True)
            elif case and hours.end_s[row] - case.start_s < _NEW_HABIT_S and highest[row] > case.memo["calm_kw"]:
                signs[row] = still(case)
    return iter(signs.values())


def _bases(hours: Hours, night: _Night) -> Values:
    """(meter, night), the newest last."""
    kw, clock = (one[:, -24 * (_NIGHTS + _EARLIER_NIGHTS) :] for one in (hours.kw, hours.clock))
    counts = ((clock >= night.from_h) & (clock < night.until_h) & (kw == kw)).reshape(len(kw), -1, 24)
    lowest = np.where(counts, kw.reshape(counts.shape), np.float32(np.inf)).min(2)
    return np.where(counts.sum(2) >= _FEWEST_HOURS, lowest, np.float32(np.nan))
