"""Meters whose messages are often of no use."""

import math
from collections.abc import Mapping
from typing import Any

from ...connectors.domain.grid import DAY_S
from .hysteresis import Cases, Sign, still

# The reasons for a rejection that point to a fault, and not to a redelivery or a restart.
CAUSES = {
    "malformed": "are not in the expected format",
    "too_big": "are too large",
    "too_deep": "are nested too deeply",
    "bad_id": "have a topic that is no meter's id",
    "no_reading": "hold no reading",
    "bad_value": "hold something other than a number",
    "no_value": "have no value",
    "bad_time": "have no usable time",
    "ahead": "are stamped in the future",
    "too_large": "are above max_kw",
    "spike": "are too high to be true",
    "dip": "make its counter fall",
}
_OFTEN, _MOST = 5, 8  # of a score that fades over a day
_ONE_HICCUP, _BURST = 3, 10  # in a slot, so many count 1 each, and beyond that it takes so many more to count 1
_OVER_S = 12 * 3600

Totals = Mapping[str, Mapping[str, tuple[int, float]]]  # by meter and reason: how many ever, and the time of the last


def unreadable(
    totals: Totals, before: Mapping[str, Any], cases: Cases, step_s: int, now_s: int
) -> tuple[list[Sign], dict[str, Any]]:
    """Also gives the notes to be passed as `before` next time. The meter "" has what belongs to no meter."""
    signs, notes = [], {}
    for meter, reasons in totals.items():
        counts = {reason: count for reason, (count, _) in reasons.items()}
        old = {reason: count for reason, (count, last_s) in reasons.items() if last_s < now_s - DAY_S}
        note = before.get(meter) or {"counts": old, "score": 0.0, "at_s": 0, "since_s": 0}
        news = {reason: count - note["counts"].get(reason, 0) for reason, count in counts.items()}
        case, is_often = cases.get(meter), False
        if more := sum(count for count in news.values() if count > 0):
            score = note["score"] * math.exp(-max(0, now_s - note["at_s"]) / DAY_S)
            since_s = note["since_s"] if score > 0.5 else now_s - step_s
            score = min(score + min(more, _ONE_HICCUP) + more / _BURST, _MOST)
            note, is_often = {"score": score, "at_s": now_s, "since_s": since_s}, score >= _OFTEN
        if case and now_s - note["at_s"] < _OVER_S:
            signs.append(still(case))
        elif case:
            note = {**note, "score": 0.0}
        elif is_often:
            whose = "Its readings" if meter else "Messages that belong to no meter"
            cause = CAUSES[max(news, key=news.__getitem__)]
            signs.append(Sign(meter, note["since_s"], f"{whose} often cannot be used: they {cause}."))
        notes[meter] = {**note, "counts": counts}
    return signs, notes
