"""LSTM and BiLSTM: plain, with attention, behind a convolution, and as encoder and decoder (Chitalia et al. §2.3)."""

import torch
from torch import Tensor, nn

from ...core.recipe import Recipe
from .base import Convolution, Layers, Network, Shape, head

_FILTERS = 32


class Lstm(Network):
    both_ways = False

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self.layers = Layers(len(shape.channels), shape.units, self.both_ways)
        self.head = head(self.layers.width, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        output: Tensor = self.head(self.layers(x)[1])
        return output


class BiLstm(Lstm):
    """It reads the window in both directions. The window ends at the time of issue, so neither sees a later load."""

    both_ways = True


class LstmAttention(Network):
    both_ways = False

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self.layers = Layers(len(shape.channels), shape.units, self.both_ways)
        self.score = nn.Linear(self.layers.width, self.layers.width, bias=False)  # f(h_i, h_t) = h_i · W h_t
        self.head = head(2 * self.layers.width, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        states, last = self.layers(x)
        weights = (states * self.score(last)[:, None]).sum(-1, keepdim=True).softmax(1)  # Eq. 2b
        context = (weights * states).sum(1)  # Eq. 2a
        output: Tensor = self.head(torch.cat([context, last], -1))
        return output


class BiLstmAttention(LstmAttention):
    both_ways = True


class CnnLstm(Network):
    both_ways = False

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self.convolution = Convolution(len(shape.channels), _FILTERS)
        self.layers = Layers(_FILTERS, shape.units, self.both_ways)
        self.head = head(self.layers.width, shape.outputs, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        output: Tensor = self.head(self.layers(self.convolution(x))[1])
        return output


class CnnBiLstm(CnnLstm):
    both_ways = True


class EncoderDecoder(Network):
    """The encoder's last state is the context: the decoder starts from it, and reads it again for every output."""

    def __init__(self, shape: Shape, recipe: Recipe) -> None:
        super().__init__(shape, recipe)
        self._outputs = shape.outputs
        self.encoder = Layers(len(shape.channels), shape.units)
        self.decoder = nn.LSTM(self.encoder.width, self.encoder.width, batch_first=True)
        self.head = head(self.encoder.width, 1, recipe.activation)

    def forward(self, x: Tensor) -> Tensor:
        context = self.encoder(x)[1][None]
        states, _ = self.decoder(context.transpose(0, 1).expand(-1, self._outputs, -1), (context, 0 * context))
        output: Tensor = self.head(states)[..., 0]
        return output
