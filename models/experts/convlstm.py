"""One ConvLSTM for each meter, stacked, each with its own Adam state (Li et al. 2021, Eq. 3 and Table 2)."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, pad

from ..core.spec import Spec, seeded
from ..core.state import Stateful

INPUTS = 6
FILTERS = 36
DENSE = 4
POSITIONS = INPUTS - 1  # where a 1×2 kernel fits
LEAK = 0.05  # a dense unit that never fires would otherwise never learn again
OUTPUT_BIAS = 3.0
RATE, BETAS, EPSILON = 1e-3, (0.9, 0.999), 1e-8


class ConvLstmStack(Stateful):
    """A meter's weights are one row, so one Adam step serves them all, and no meter can affect another."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        # Without an earlier slot there is nothing to forget and no state to convolve.
        gates = 4 if spec.unroll > 1 else 3
        self.shapes = {
            "kernel": (gates * FILTERS, 3),  # input, output, candidate and forget gates; two taps and a bias
            **({"recurrent": (gates * FILTERS, 2 * FILTERS)} if spec.unroll > 1 else {}),
            "dense": (DENSE, FILTERS * POSITIONS),
            "dense_bias": (DENSE, 1),
            "output": (DENSE, 1),
            "output_bias": (1, 1),
        }
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        noise = np.empty((len(meters), sum(self._sizes)), np.float32)
        for row, meter in enumerate(meters):
            noise[row] = seeded("convlstm", meter).uniform(-1, 1, noise.shape[1])
        weights = torch.from_numpy(noise)
        layers = self.layers(weights)
        layers["dense"].mul_((FILTERS * POSITIONS) ** -0.5)
        layers["dense_bias"].fill_(1.0)
        layers["output"].sign_().mul_(0.5)
        layers["output_bias"].copy_(OUTPUT_BIAS - layers["output"].sum(1, keepdim=True))
        if "recurrent" in layers:
            layers["recurrent"].mul_((2 * FILTERS) ** -0.5)
        zeros = torch.zeros_like(weights)
        return {"weights": weights, "momentum": zeros, "variance": zeros.clone(), "steps": torch.zeros(len(meters), 1)}

    def layers(self, weights: Tensor) -> dict[str, Tensor]:
        """Views of (meter, weight) rows, by layer."""
        pieces = zip(self.shapes.items(), weights.split(self._sizes, 1), strict=True)
        return {name: piece.unflatten(1, shape) for (name, shape), piece in pieces}

    def predict(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """From (meter, sample, unroll, input) to (meter, sample)."""
        layers = self.layers(weights)
        hidden = cell = None
        for frame in inputs.permute(2, 0, 3, 1):  # (meter, input, sample)
            taps = torch.stack([frame[:, :-1], frame[:, 1:], torch.ones_like(frame[:, 1:])], 1).flatten(2)
            gates = torch.bmm(layers["kernel"], taps)  # (meter, gate and filter, position and sample)
            if hidden is not None:
                right = pad(hidden[..., frame.shape[2] :], (0, frame.shape[2]))
                gates = torch.baddbmm(gates, layers["recurrent"], torch.cat([hidden, right], 1))
            input_gate, output_gate, candidate, *forget_gate = gates.split(FILTERS, 1)
            update = input_gate.sigmoid() * candidate.relu()
            cell = update if cell is None else update + forget_gate[0].sigmoid() * cell
            hidden = output_gate.sigmoid() * cell  # the cell is never negative, so its ReLU is the identity
        assert hidden is not None
        flat = hidden.reshape(len(weights), FILTERS * POSITIONS, -1)
        dense = leaky_relu(torch.baddbmm(layers["dense_bias"], layers["dense"], flat), LEAK)
        return leaky_relu((layers["output"] * dense).sum(1) + layers["output_bias"][:, 0], LEAK)

    def update(self, state: dict[str, Tensor], inputs: Tensor, target: Tensor, mask: Tensor) -> None:
        """One Adam step on the mean squared error of the (meter, sample) pairs in `mask`, changing `state` in place.

        A meter with no such pair is left exactly as it was.
        """
        count = mask.sum(1, keepdim=True)
        with torch.enable_grad():
            weights = state["weights"].detach().requires_grad_()
            output = self.predict(weights, inputs)
            slope = torch.where(mask, 2 * (output.detach() - target) / count, 0)
            # Passing `slope` as `grad_outputs` gives the same, but makes torch import SymPy.
            (gradient,) = torch.autograd.grad((output * slope).sum(), weights)
        gradient.add_(1e-16)  # keeps idle weights' moments out of the subnormal range, where processors crawl
        active = (count > 0).float()
        steps = state["steps"].add_(active).clamp(min=1)
        state["momentum"].lerp_(gradient, active * (1 - BETAS[0]))
        state["variance"].lerp_(gradient.square_(), active * (1 - BETAS[1]))
        settled = (1 - BETAS[1] ** steps).sqrt()
        denominator = torch.sqrt(state["variance"], out=gradient).add_(EPSILON * settled)
        direction = torch.div(state["momentum"], denominator, out=gradient)
        state["weights"].addcmul_(direction, -RATE * active * settled / (1 - BETAS[0] ** steps))
