"""Negative power that a device has sent as an unsigned number, which is then just below a power of two."""

import numpy as np
from numpy.typing import NDArray

# The ranges of 16 to 32 bits, counted in units from 10 W to 1 mW. A real load is as likely as those under 50 kW.
_RANGES_KW = sorted(
    kw for bits in (16, 23, 24, 31, 32) for per_kw in (100, 1e3, 1e4, 1e5, 1e6) if (kw := 2**bits / per_kw) > 50
)
_PEAKS = 20


def is_unsigned(kw: float, peak_kw: float) -> bool:
    """Whether this is far beyond the peak, and short of a range by no more than such a meter may export."""
    range_kw = next((range_kw for range_kw in _RANGES_KW if kw < range_kw), None)
    if range_kw is None or kw <= _PEAKS * peak_kw:
        return False
    if range_kw > 1000:
        return range_kw - kw <= min(max(15.0, 4 * peak_kw), range_kw / 50) and (peak_kw > 0 or range_kw > 4000)
    return peak_kw > 0 and range_kw - kw <= min(max(1.0, 2 * peak_kw), range_kw / 16)


def without_unsigned(kw: NDArray[np.float64]) -> NDArray[np.float64]:
    """A whole series with NaN for such values, or the same array if it has none."""
    highest = float(np.fmax.reduce(kw, initial=0))
    if not highest > 50 or not is_unsigned(highest, highest / (2 * _PEAKS)):
        return kw
    high = kw > highest * 0.9
    peak_kw = float(np.fmax.reduce(np.abs(kw[~high]), initial=0))
    is_wrong = peak_kw > 0 and all(is_unsigned(float(value), peak_kw) for value in (highest, kw[high].min()))
    return np.where(high, np.nan, kw) if is_wrong else kw
