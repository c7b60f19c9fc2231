"""What a windowed network is, and the layers that several have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from ...core.recipe import Recipe
from .descent import Descent
from .samples import Samples

_ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "softmax": partial(nn.Softmax, dim=-1),
    "softplus": nn.Softplus,
    "softsign": nn.Softsign,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "hard_sigmoid": nn.Hardsigmoid,
}


@dataclass(frozen=True)
class Shape:
    channels: tuple[str, ...]  # the input that each belongs to
    window: int
    outputs: int
    units: tuple[int, ...]  # of each recurrent layer
    choices: tuple[str, ...] = ()  # those of a saved network


class Network(nn.Module):
    """Maps (sample, position, channel) windows to (sample, output) loads, both scaled."""

    defaults: ClassVar[Mapping[str, Any]] = {}  # where its recipe differs from the usual

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__()
        self.choices = shape.choices  # what `fit` decided about the architecture

    def fit(self, descent: Descent, training: Samples, validation: Samples) -> float:
        """Train, and give the mean squared error on `validation`."""
        return descent.run(self, training, validation)


class Layers(nn.ModuleList):
    """Stacked LSTMs of different sizes."""

    def __init__(self, features: int, units: Sequence[int], both_ways: bool = False) -> None:
        super().__init__()
        self.width = features
        for size in units:
            self.append(nn.LSTM(self.width, size, batch_first=True, bidirectional=both_ways))
            self.width = size * (1 + both_ways)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The top layer's states at all positions, and its last state in each direction, side by side."""
        for layer in self:
            x, (last, _) = layer(x)
        return x, torch.cat(last.unbind(), -1)


class Convolution(nn.Conv1d):
    """Filters of three slots, ReLU, and max pooling by two, on (sample, position, channel)."""

    def __init__(self, channels: int, filters: int) -> None:
        super().__init__(channels, filters, 3)

    def forward(self, input: Tensor) -> Tensor:
        maps: Tensor = max_pool1d(super().forward(pad(input.mT, (2, 0))).relu(), 2, ceil_mode=True)
        return maps.mT


def head(features: int, outputs: int, activation: str) -> Callable[[Tensor], Tensor]:
    """y = g(h), and then a linear map. That starts near 0, so that a new network is close to persistence."""
    linear = nn.Linear(features, outputs)
    with torch.no_grad():
        linear.weight.mul_(0.1)
        squash = _ACTIVATIONS[activation]()
        linear.bias.copy_(-linear.weight @ squash(torch.zeros(features)))
    return nn.Sequential(squash, linear)
