"""Telling from a month of loads whether a meter is solar panels, or has some behind it."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

_DAYS = 6  # so that there is a day off among them, on which an office's sockets are dark and panels are not
_FAINT = 0.02  # of the highest load: an inverter's own use at night

# Nine in ten of the training roofs' months are within these, and hardly any of a simulated workplace's.
_MISSHAPEN, _OFF_SHARE = 0.13, 0.6


class Role(IntEnum):
    LOAD = 0
    PV = 1
    PV_NEGATIVE = -1  # what they give is counted as export
    NET = 2


def candidates(kw: NDArray[np.float32]) -> NDArray[np.int64]:
    """The rows of (meter, slot) loads that are worth a closer look."""
    size = np.abs(kw)
    faint = _FAINT * np.fmax.reduce(size, 1, keepdims=True)
    return np.flatnonzero((kw < -faint).any(1) | ((size <= faint).sum(1) > 0.15 * (kw == kw).sum(1)))


def role_of(kw: NDArray[np.float64], hours: NDArray[np.float64], closed: NDArray[np.bool_], day: int) -> Role:
    """`hours` is each slot's middle on the local clock, `closed` marks days off, and a day has `day` slots."""
    known = ~np.isnan(kw)
    if known.sum() < _DAYS * day * 0.9:
        return Role.LOAD
    sign = sign_of(kw)
    is_hump = _is_panels(sign * kw.reshape(-1, day), hours[-day:], is_export=sign < 0)
    if is_hump and (sign < 0 or _ignores_days_off(kw, closed & known, ~closed & known, day)):
        return Role(sign)
    exported = np.nan_to_num(-kw).clip(min=0)
    days = (exported.reshape(-1, day).max(1) > _FAINT * np.nanmax(np.abs(kw))).sum()
    return Role.NET if days >= 3 and exported[(hours > 7) & (hours < 19)].sum() > 0.9 * exported.sum() else Role.LOAD


def sign_of(kw: NDArray[np.float64]) -> int:
    """That of what panels give. Until they have given anything, an inverter's own use must not decide."""
    return -1 if np.nansum(kw) < 0 and np.nanmin(kw) < -0.02 else 1


def _ignores_days_off(kw: NDArray[np.float64], off: NDArray[np.bool_], working: NDArray[np.bool_], day: int) -> bool:
    """An office's day is a hump too, and to take it for panels costs far more than to miss some."""
    return bool(min(off.sum(), working.sum()) > day / 2 and kw[off].mean() > _OFF_SHARE * kw[working].mean())


def _is_panels(kw: NDArray[np.float64], hours: NDArray[np.float64], *, is_export: bool) -> bool:
    """(day, time): dark every night, and lit around noon.

    What is not export could be a load on a timer, so it must also be a hump that rises gently and comes nearly daily.
    """
    counts = (~np.isnan(kw)).sum(0)
    usual = np.nansum(kw, 0) / counts.clip(min=1)
    if not counts.all() or (top := usual.max()) <= 0 or usual.min() < -2 * _FAINT * top:
        return False
    order = np.argsort(hours)
    usual, hours, brightest = usual[order], hours[order], np.nanmax(kw, 0)[order]
    lit = np.flatnonzero(usual > _FAINT * top)
    hump, first, last = usual[lit[0] : lit[-1] + 1], hours[lit[0]], hours[lit[-1]]
    if not (4 <= last - first <= 19 and 10 <= (first + last) / 2 <= 15):
        return False
    is_night = (hours < first - 1.5) | (hours > last + 1.5)
    if (brightest[is_night] > 5 * _FAINT * top).any():
        return False
    if is_export:
        return bool(np.nanmin(kw) > -5 * _FAINT * top)
    ideal = np.sin(np.pi * (np.arange(len(hump)) + 0.5) / len(hump)) ** 1.5
    daily = np.nansum(kw[(~np.isnan(kw)).mean(1) > 0.9], 1)
    return bool(
        len(daily)
        and np.abs(hump / top - ideal).mean() < _MISSHAPEN
        and max(hump[0], hump[-1]) < 0.45 * top
        and (daily > _FAINT / 4 * daily.max()).mean() > 0.86
    )
