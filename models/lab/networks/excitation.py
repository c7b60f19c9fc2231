"""CNN, squeeze and excitation, and LSTM (Zhang et al. 2026, Appendix A.1)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from ...core.recipe import Recipe
from .base import Convolution, Layers, Network, Shape, head

_FILTERS = 64
_EXCITATION = 128


class CnnLstmAttention(Network):
    """The attention weighs the convolution's channels, where that of `lstm-attention` weighs positions."""

    defaults: ClassVar[Mapping[str, Any]] = {"units": (32,), "activation": "tanh"}

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self.convolution = Convolution(len(shape.channels), _FILTERS)
        self.excitation = nn.Sequential(
            nn.Linear(_FILTERS, _EXCITATION), nn.ReLU(), nn.Linear(_EXCITATION, _FILTERS), nn.Sigmoid()
        )
        self.layers = Layers(_FILTERS, shape.units)
        self.head = head(self.layers.width, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        maps = self.convolution(x)
        output: Tensor = self.head(self.layers(maps * self.excitation(maps.mean(1, keepdim=True)))[1])
        return output
