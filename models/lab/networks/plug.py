"""The day-ahead network for plug loads (Markovic et al. §5.2)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from ...core.recipe import Recipe
from .base import Layers, Network, Shape, head

_DENSE = 100


class PlugLstm(Network):
    """A day of load and occupancy in, the horizon out. It has no clock, and one network serves every desk."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "inputs": ("load", "occupancy"),
        "window": None,
        "strategy": "direct",
        "units": (50, 50, 50),
        "activation": "relu",
        "learning_rate": 0.01,
        "gradient_clip": 0.1,
        "pooled": True,
    }

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self.layers = Layers(len(shape.channels), shape.units)
        self.dense = nn.Linear(self.layers.width, _DENSE)
        self.head = head(_DENSE, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        output: Tensor = self.head(self.dense(self.layers(x)[1]))
        return output
