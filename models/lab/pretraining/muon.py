"""Muon (Jordan et al. 2024). torch's own works in bfloat16, which most processors take a hundred times as long for."""

import torch
from torch import Tensor

_MOMENTUM = 0.95


@torch.no_grad()
def step(weight: Tensor, momentum: Tensor, rate: float, decay: float) -> None:
    """Move a matrix against its running gradient, equally far in each of that gradient's directions."""
    assert weight.grad is not None
    move = weight.grad.lerp(momentum.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
    is_tall = move.shape[0] > move.shape[1]
    move = (move.T if is_tall else move) / (move.norm() + 1e-12)
    for _ in range(5):  # Newton-Schulz steps, which bring all singular values near 1
        gram = move @ move.T
        move = torch.addmm(move, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), move, beta=3.4445)
    as_adam = 0.2 * max(move.shape) ** 0.5
    weight.mul_(1 - rate * decay).sub_(move.T if is_tall else move, alpha=rate * as_adam)
