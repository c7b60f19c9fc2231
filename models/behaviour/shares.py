"""The share of time that devices are in use, from their loads: Eq. 3 of Zhang et al. 2024."""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

_FINE_S = 300  # in a slot this short, a device is taken to be either on or off
_ON = 0.2  # of the way from standby to full use
_LEAST_SWING_KW = 0.002
_LEAST_SWING = 0.05  # of the full load


def use_share(kw: Values, step_s: int) -> Values:
    """ΣΔT / (n ΔT₀) for each slot of (socket, slot) loads, over the sockets that were measured. NaN if none was.

    A lone meter is a circuit of many devices, so it is never taken to be just on or off.
    """
    shares = np.array([_time_in_use(socket, is_switch=step_s <= _FINE_S and len(kw) > 1) for socket in kw])
    count = np.isfinite(shares).sum(0)
    return np.where(count > 0, np.nansum(shares, 0) / count.clip(min=1), np.nan)


def _time_in_use(kw: Values, *, is_switch: bool) -> Values:
    """A device that is on for part of a slot has a load that far between its standby and its full use."""
    known = kw[np.isfinite(kw)]
    if not known.size:
        return kw
    standby, peak = np.quantile(known, [0.05, 0.995])
    full = np.quantile(known[known >= standby + _ON * (peak - standby)], 0.9)
    if full - standby <= max(_LEAST_SWING_KW, _LEAST_SWING * abs(full)):  # always on, or never
        share = np.full(len(kw), float(full > _LEAST_SWING_KW))
    else:
        share = ((kw - standby) / (full - standby)).clip(0, 1)
    return np.where(np.isfinite(kw), share > _ON if is_switch else share, np.nan)
