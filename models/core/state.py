"""State whose first axis is the meter: joining, leaving, saving and loading, written once."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .spec import Spec

Arrays = dict[str, NDArray[Any]]


class Stateful:
    """Holds its state in four dicts, and nowhere else.

    `rows` (device) and `notes` (host) have one row a meter. `whole` belongs to the fleet. `parts` nest.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.rows: dict[str, Tensor] = {}
        self.notes: Arrays = {}
        self.whole: dict[str, Tensor | NDArray[Any]] = {}
        self.parts: dict[str, Stateful] = {}

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        """The `rows` of meters that know nothing yet."""
        return {}

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        """The `notes` of meters that know nothing yet."""
        return {}

    def arrange(self, joining: Sequence[str], order: NDArray[np.int64]) -> None:
        """Append rows for the joining meters, then keep the rows `order`, in that order."""
        index = torch.as_tensor(order, device=self.spec.device)
        for name, new in self.new_rows(joining).items():
            new = new.to(self.spec.device)
            self.rows[name] = (torch.cat([self.rows[name], new]) if name in self.rows else new)[index]
        for name, note in self.new_notes(joining).items():
            self.notes[name] = (np.concatenate([self.notes[name], note]) if name in self.notes else note)[order]
        for part in self.parts.values():
            part.arrange(joining, order)

    def reset(self, rows: NDArray[np.int64], meters: Sequence[str]) -> None:
        """Make the meters in these rows forget everything."""
        for name, new in self.new_rows(meters).items():
            self.rows[name][torch.as_tensor(rows, device=self.spec.device)] = new.to(self.spec.device)
        for name, note in self.new_notes(meters).items():
            self.notes[name][rows] = note
        for part in self.parts.values():
            part.reset(rows, meters)

    def adopt(self, donor: Self, donor_rows: NDArray[np.int64], rows: NDArray[np.int64]) -> None:
        """Give the meters in these rows the state of some of a twin's. What belongs to the whole fleet stays."""
        source, target = (torch.as_tensor(index, device=self.spec.device) for index in (donor_rows, rows))
        for name, values in self.rows.items():
            values[target] = donor.rows[name][source]
        for name, notes in self.notes.items():
            notes[rows] = donor.notes[name][donor_rows]
        for name, part in self.parts.items():
            part.adopt(donor.parts[name], donor_rows, rows)

    def entries(self) -> dict[str, Tensor | NDArray[Any]]:
        """All state by dotted name, not copied."""
        nested = {f"{key}.{name}": v for key, part in self.parts.items() for name, v in part.entries().items()}
        return {**self.rows, **self.notes, **self.whole, **nested}

    def save(self, *, copy: bool = True) -> Arrays:
        """Without `copy`, the arrays hold only until the state next changes."""
        entries = self.entries().items()
        return {name: np.array(_on_host(value), order="C", copy=copy or None) for name, value in entries}

    def load(self, saved: Mapping[str, NDArray[Any]]) -> None:
        """Take over what `save` gave. The meters must already be arranged as they were then."""
        entries = self.entries()
        for name, value in entries.items():
            if name not in saved or saved[name].shape != tuple(value.shape):
                raise ValueError(f"the saved state has no {name!r} of shape {tuple(value.shape)}")
        for name, value in entries.items():
            if isinstance(value, Tensor):
                value.copy_(torch.from_numpy(np.array(saved[name])))
            else:
                value[...] = saved[name]


def _on_host(value: Tensor | NDArray[Any]) -> NDArray[Any]:
    return value.detach().cpu().numpy() if isinstance(value, Tensor) else value


def flagged(mask: Tensor) -> NDArray[np.int64]:
    """The rows where a (meter,) mask is set, on the host. The `meta` device holds no values, so none is set there."""
    return np.empty(0, np.int64) if mask.is_meta else np.flatnonzero(mask.cpu().numpy())
