"""Catching a network that gives nearly the same day whatever it is shown (Markovic et al. §5.1)."""

from torch import Tensor, nn

from ..networks.descent import outputs
from ..networks.samples import Samples

_LEAST_SHARE = 0.1


def is_saturated(network: nn.Module, samples: Samples) -> bool:
    """Whether its forecasts vary from sample to sample by under a tenth as much as the loads do.

    A one-step network gives a change, and no change can be the right answer, so it is not judged.
    """
    if samples.y.shape[1] == 1:
        return False
    return _spread(outputs(network, samples), samples.weight) < _LEAST_SHARE * _spread(samples.y, samples.weight)


def _spread(values: Tensor, weight: Tensor) -> float:
    mean = (weight * values).sum(0) / weight.sum(0).clamp(min=1)
    return float((weight * (values - mean).square()).sum().sqrt())
