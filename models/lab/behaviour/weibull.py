"""Model A of Markovic et al. 2021, §4.1."""

import math

import torch
from torch import Tensor

from .durations import DurationModel

_LEAST_FRACTION = 0.002  # a load of 0 has no likelihood
_SHAPES = (0.5, 2000.0)  # below, the mean would rest on a tail far beyond the peak; above is a constant load
_HALVINGS = 14


class Weibull(DurationModel):
    """In each state, the load's fraction of its peak has a Weibull distribution: [shape, scale].

    The paper takes the coefficients of another building and does not give them. These are of maximum likelihood.
    """

    parameters = 2

    def fit(self, fractions: Tensor, weights: Tensor) -> Tensor:
        logs, log_weights = fractions.clamp(min=_LEAST_FRACTION).log(), weights.log()
        centre = (weights * logs).sum(-1, True)
        logs = logs - centre
        low, high = map(math.log, _SHAPES)
        shape = torch.full_like(centre, math.exp((low + high) / 2))
        for halving in range(_HALVINGS):  # the likelihood equation rises with the shape, so bisection finds its root
            excess = ((shape * logs + log_weights).softmax(-1) * logs).sum(-1, True) - 1 / shape
            shape = shape * (-excess.sign() * (high - low) / 2 ** (halving + 2)).exp()
        scale = (centre + (shape * logs + log_weights).logsumexp(-1, True) / shape).exp()
        return torch.cat([shape, scale], -1)

    def mean(self, law: Tensor) -> Tensor:
        shape, scale = law.unbind(-1)
        return scale * (1 + 1 / shape).lgamma().exp()

    def atoms(self, law: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        shape, scale = law.chunk(2, -1)
        atoms = scale * (-(-levels).log1p()) ** (1 / shape)
        return atoms, torch.full_like(atoms, 1 / len(levels))
