"""The arithmetic that tells one fault of a counter from another."""

import math
from collections.abc import Sequence

Point = Sequence[float]  # time in seconds, kWh

SOCKET_KW = 3.0  # may be drawn between two samples of power on any meter
_BINARY_WRAPS_KWH = tuple(2.0**bits / per_kwh for bits in (16, 24, 31, 32) for per_kwh in (1, 10, 100, 1e3, 6e4, 3.6e6))


def rate_kw(before: Point, after: Point) -> float:
    """The load between two readings. Over less than a minute, a counter's last digit would look like a huge one."""
    return (after[1] - before[1]) * 3600 / max(after[0] - before[0], 60.0)


def alike(one: float, other: float, factor: float) -> bool:
    return one > 0 and other > 0 and one <= factor * other and other <= factor * one


def is_last_digit(kwh: float) -> bool:
    """Whether a step is 1, 0.1, 0.01, ... kWh."""
    return 1e-6 < kwh < 1.5 and abs(kwh / 10 ** round(math.log10(kwh)) - 1) < 1e-3


def rollover_kwh(before: Point, after: Point, usual_kw: float) -> float | None:
    """The energy between two readings if the counter ran out of digits or bits between them."""
    if before[1] < 50 or not 0 <= after[1] < before[1] / 2:
        return None
    for wrap_kwh in (10.0 ** math.ceil(math.log10(before[1]) + 1e-12), *_BINARY_WRAPS_KWH):
        unwrapped = (after[0], after[1] + wrap_kwh)
        most_kw = usual_kw * (10 if before[1] > 0.999 * wrap_kwh else 2)
        if 0.9 * wrap_kwh <= before[1] <= wrap_kwh and rate_kw(before, unwrapped) <= most_kw:
            return unwrapped[1] - before[1]
    return None


def scale_factor(before: Point, after: Point, before_kw: float, after_kw: float, limit_kw: float) -> float | None:
    """The power of ten by which the counter's unit changed between two readings, if it did.

    The total must carry on in the new unit. Unless that is beyond chance, the load must also fit the new unit better
    than the old one.
    """
    if before[1] <= 0 or after[1] <= 0:
        return None
    exponent = round(math.log10(after[1]) - math.log10(before[1]))
    if not 1 <= abs(exponent) <= 6:
        return None
    if exponent < 0 and rate_kw((before[0], 0.0), after) <= 10 * after_kw:
        return None  # the total is no more than what may have been used since a reset
    factor = 10.0**exponent
    rescaled = (after[0], after[1] / factor)
    if not 0.999 <= rescaled[1] / before[1] < (1.5 if exponent < 2 else 4):
        return None
    if rate_kw(before, rescaled) > 10 * max(before_kw, after_kw / factor):
        return None
    if rescaled[1] < 1.01 * before[1] and abs(rate_kw(before, after)) > limit_kw:
        return factor
    fits = after_kw > 0 and (before_kw <= 0 or (math.log10(after_kw) - math.log10(before_kw)) / exponent >= 0.5)
    return factor if fits else None
