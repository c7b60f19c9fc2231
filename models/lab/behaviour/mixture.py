"""Model B of Markovic et al. 2021, §4.1."""

import torch
from torch import Tensor

from .durations import DurationModel

_ROUNDS = 30
_LEAST_DEVIATION = 0.002  # of the peak, so that a component cannot shrink to a point


class GaussianMixture(DurationModel):
    """In each state, the load's fraction of its peak is a mixture of two Gaussians: 2 shares, 2 means, 2 deviations."""

    parameters = 6

    def fit(self, fractions: Tensor, weights: Tensor) -> Tensor:
        """Expectation-maximisation, from a split at the mean."""
        x, weights = fractions[..., None, :], weights[..., None, :]
        is_high = x > (weights * x).sum(-1, True)
        belongs = torch.cat([~is_high, is_high], -2).float()  # (..., component, point)
        for _ in range(_ROUNDS):
            own = weights * belongs
            share = own.sum(-1, True).clamp(min=1e-12)
            mean = (own * x).sum(-1, True) / share
            squares = (x - mean).square()
            deviation = ((own * squares).sum(-1, True) / share).sqrt().clamp(min=_LEAST_DEVIATION)
            odds = ((share / deviation).log() - squares / (2 * deviation.square())).diff(dim=-2).clamp(-30, 30)
            belongs = torch.cat([-odds, odds], -2).sigmoid()
        return torch.cat([share, mean, deviation], -2)[..., 0]

    def mean(self, law: Tensor) -> Tensor:
        shares, means, _ = law.chunk(3, -1)
        return (shares * means).sum(-1)

    def atoms(self, law: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        shares, means, deviations = law[..., None].chunk(3, -2)
        atoms = means + deviations * 2**0.5 * (2 * levels - 1).erfinv()
        return atoms.flatten(-2), (shares / len(levels)).expand_as(atoms).flatten(-2)
