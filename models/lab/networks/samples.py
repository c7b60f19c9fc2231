"""What a network learns from, and its loss."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Samples:
    x: Tensor  # (sample, position, channel)
    y: Tensor  # (sample, output), scaled
    weight: Tensor  # (sample, output): 0 where the load was not measured
    # (sample, output, [offset, slope]): the thermal model's residual is offset + slope × the network's output.
    physics: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor | slice) -> "Samples":
        physics = None if self.physics is None else self.physics[index]
        return Samples(self.x[index], self.y[index], self.weight[index], physics)

    def error(self, output: Tensor) -> Tensor:
        """The mean squared error."""
        return self._mean_square(output - self.y)

    def loss(self, output: Tensor) -> Tensor:
        """Zhang et al. 2026, Eq. 1, but for a constant factor."""
        if self.physics is None:
            return self.error(output)
        return self.error(output) + self._mean_square(self.physics[..., 0] + self.physics[..., 1] * output)

    def _mean_square(self, values: Tensor) -> Tensor:
        return (self.weight * values.square()).sum() / self.weight.sum().clamp(min=1e-9)
