"""Taming freak loads: a glitch that passed metering, or a one-off event that will not return."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

REACH = 2.0  # how far beyond the usual extremes a load may lie, in multiples of the usual range


def tame(load: Tensor, day: int) -> Tensor:
    """Clamp (meter, slot) loads to what two or three of the days support.

    An excursion that has lasted two slots and is still going on may be a new level, and is left alone.
    """
    high, low = _usual_peak(load.nan_to_num(-torch.inf), day), -_usual_peak(load.nan_to_num(torch.inf).neg_(), day)
    span = torch.maximum(high - low, torch.maximum(high.abs(), low.abs()))
    is_judged = span.isfinite() & (span > 0)
    floor = torch.where(is_judged, low - REACH * span, -torch.inf)[:, None]
    ceiling = torch.where(is_judged, high + REACH * span, torch.inf)[:, None]
    tamed = load.maximum(floor).minimum(ceiling)  # three times as fast as `clamp`

    recent = load[:, -2 * day :].flip(1)
    ongoing = ((recent > ceiling) | (recent < floor)).float().cumprod(1) > 0
    kept = (ongoing & ongoing[:, 1:2]).flip(1)
    tamed[:, -2 * day :] = torch.where(kept, load[:, -2 * day :], tamed[:, -2 * day :])
    return tamed


def _usual_peak(load: Tensor, day: int) -> Tensor:
    """Of daily peaks, the third highest; the second highest while there are under ten days."""
    peaks = max_pool1d(load[:, None], day)[:, 0]
    top = peaks.topk(3, dim=1).values
    return torch.where(peaks.isfinite().sum(1) >= 10, top[:, 2], top[:, 1])
