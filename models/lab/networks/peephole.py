"""ConvLSTM with peepholes, over a window that is folded into frames (Chitalia et al. §2.3.6)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...core.recipe import Recipe
from .base import Network, Shape, head

_FRAMES = 3


class PeepholeLayer(nn.Module):
    """Eq. 4 on (sample, frame, position, channel). Each gate convolves three neighbouring positions."""

    def __init__(self, channels: int, filters: int, positions: int) -> None:
        super().__init__()
        self.from_input = nn.Linear(3 * channels, 4 * filters)  # the gates f, i, c and o
        self.from_state = nn.Linear(3 * filters, 4 * filters, bias=False)
        self.peepholes = nn.Parameter(torch.zeros(3, positions, filters))  # of f, i and o

    def forward(self, frames: Tensor) -> Tensor:
        states: list[Tensor] = []
        peep_forget, peep_input, peep_output = self.peepholes
        cell = torch.zeros_like(peep_forget)
        for driven in self.from_input(_neighbours(frames)).unbind(1):
            gates = driven + self.from_state(_neighbours(states[-1])) if states else driven
            forget, admit, candidate, show = gates.chunk(4, -1)
            kept = (forget + peep_forget * cell).sigmoid() * cell
            cell = kept + (admit + peep_input * cell).sigmoid() * candidate.tanh()
            states.append((show + peep_output * cell).sigmoid() * cell.tanh())
        return torch.stack(states, 1)


def _neighbours(x: Tensor) -> Tensor:
    """A linear map of this is a convolution, and at these sizes quicker than `conv1d`."""
    padded = pad(x, (0, 0, 1, 1))
    return torch.cat([padded[..., :-2, :], x, padded[..., 2:, :]], -1)


class SeqConvLstm(Network):
    directions = 1

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self._positions = -(-shape.window // _FRAMES)
        self.layers = nn.ModuleList()
        channels = len(shape.channels)
        for filters in shape.units:
            self.layers.extend(PeepholeLayer(channels, filters, self._positions) for _ in range(self.directions))
            channels = filters * self.directions
        self.head = head(channels * self._positions, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        frames = pad(x, (0, 0, -x.shape[1] % self._positions, 0)).unflatten(1, (-1, self._positions))
        for first in range(0, len(self.layers), self.directions):
            passes = [self.layers[first](frames)]
            if self.directions == 2:
                passes.append(self.layers[first + 1](frames.flip(1)))
            frames = torch.cat([passes[0], *(backward.flip(1) for backward in passes[1:])], -1)
        return self.head(torch.cat([states[:, -1] for states in passes], -1).flatten(1))


class SeqConvBiLstm(SeqConvLstm):
    directions = 2
