"""Noticing a model that has run away for a meter, and starting it afresh."""

import logging

import torch
from torch import Tensor

from ..core.contract import Forecast, Model
from ..core.state import flagged
from ..core.window import Window

log = logging.getLogger(__name__)

_NAMED = 5


def has_diverged(window: Window, forecast: Forecast) -> Tensor:
    """(meter,): where a forecast is not finite, or a thousand times larger than any load of the window."""
    low, high = window.bounds
    size = forecast.mean.abs().amax(1)
    if forecast.quantiles is not None:
        size = size + 0 * forecast.quantiles[..., -1].sum(1)
    return ~(size <= 1000 * torch.maximum(low.abs(), high.abs()).clamp(min=0.1))


def restart(model: Model, name: str, window: Window, diverged: Tensor) -> None:
    rows = flagged(diverged)
    if len(rows):
        meters = [window.meters[row] for row in rows.tolist()]
        others = f" and {len(meters) - _NAMED} more" if len(meters) > _NAMED else ""
        log.warning("%s diverged and starts afresh for %s%s", name, ", ".join(map(repr, meters[:_NAMED])), others)
        model.reset(window.rows.start + rows, meters)
