"""What a network learns from, and its loss."""

from dataclasses import dataclass, fields

from torch import Tensor


@dataclass(frozen=True)
class Samples:
    x: Tensor  # (sample, position, channel)
    y: Tensor  # (sample, output), scaled
    weight: Tensor  # (sample, output): 0 where the load was not measured

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor | slice) -> "Samples":
        return Samples(*(getattr(self, field.name)[index] for field in fields(self)))

    def error(self, output: Tensor) -> Tensor:
        """The mean squared error."""
        return (self.weight * (output - self.y).square()).sum() / self.weight.sum().clamp(min=1e-9)

    def loss(self, output: Tensor) -> Tensor:
        return self.error(output)
