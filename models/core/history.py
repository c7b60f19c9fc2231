"""The fleet's recent loads, which all models share."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .spec import Spec
from .state import Arrays, Stateful
from .window import Surroundings, Window

_NEVER = np.iinfo(np.int64).min // 2
_LARGEST_KW = 1e12  # squares of loads must fit a float32


class History(Stateful):
    """The last `spec.past` slots. They slide along a buffer that is a day longer, so most slots move no data."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._position = np.array([_NEVER, 0])  # the newest slot, and the column where the window begins
        self.whole["position"] = self._position

    @property
    def slot(self) -> int | None:
        return None if self._position[0] == _NEVER else int(self._position[0])

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        shape = (len(meters), self.spec.past + self.spec.day)
        return {"load": torch.full(shape, torch.nan), "measured": torch.zeros(shape, dtype=torch.bool)}

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        count = len(meters)
        return {
            "last": np.zeros(count, np.float32),
            "last_slot": np.full(count, _NEVER),
            "first_slot": np.full(count, -_NEVER),
            "seen": np.zeros(count, np.int64),
            "fresh": np.zeros((count, self.spec.late), bool),
            "taught": np.zeros((count, self.spec.late), bool),
        }

    def advance(self, slot: int) -> None:
        """Make `slot` the newest slot. It and any skipped ones start out unknown."""
        newest, begin = self._position.tolist()
        if slot <= newest:
            raise ValueError(f"slot {slot} is not after slot {newest}")
        self._position[:] = slot, begin + slot - newest
        if self._position[1] > self.spec.day:
            self.rewind()
        shift = min(slot - newest, self.spec.late)
        self.notes["taught"][:] = np.roll(self.notes["taught"], shift, axis=1)
        self.notes["taught"][:, :shift] = False
        self.notes["fresh"][:] = False

    def rewind(self) -> None:
        """Move the window to the start of the buffer."""
        for name, blank in (("load", torch.nan), ("measured", False)):
            kept = self.rows[name][:, min(int(self._position[1]), self.spec.past + self.spec.day) :].clone()
            self.rows[name].fill_(blank)[:, : kept.shape[1]] = kept
        self._position[1] = 0

    def write(self, slot: int, rows: NDArray[np.int64], kw: NDArray[np.float64], measured: NDArray[np.bool_]) -> None:
        """Set or correct one slot of some meters. A slot becomes a lesson once, when it is first measured."""
        newest, begin = self._position.tolist()
        age = newest - slot
        if not 0 <= age < self.spec.past:
            return
        known = np.abs(kw) < _LARGEST_KW
        load = np.where(known, kw, np.nan).astype(np.float32)
        measured = measured & known
        index, column = torch.as_tensor(rows, device=self.spec.device), begin + self.spec.past - 1 - age
        self.rows["load"][index, column] = torch.as_tensor(load, device=self.spec.device)
        self.rows["measured"][index, column] = torch.as_tensor(measured, device=self.spec.device)

        notes = self.notes
        is_newest = known & (notes["last_slot"][rows] <= slot)
        notes["last"][rows[is_newest]] = load[is_newest]
        notes["last_slot"][rows[is_newest]] = slot
        notes["first_slot"][rows[known]] = np.minimum(notes["first_slot"][rows[known]], slot)
        if age < self.spec.late:
            lessons = rows[measured & ~notes["taught"][rows, age]]
            notes["fresh"][rows[~measured], age] = False
            notes["fresh"][lessons, age] = notes["taught"][lessons, age] = True
            notes["seen"][lessons] += 1

    def read(
        self, rows: NDArray[np.int64], columns: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """Some of the window's loads, and which of them are measured, on the host."""
        kw, measured = (self.rows[name][self._places(rows, columns)].cpu().numpy() for name in ("load", "measured"))
        return kw.astype(float), measured

    def rewrite(self, rows: NDArray[np.int64], columns: NDArray[np.int64], kw: NDArray[np.float64]) -> None:
        """Replace some of the window's loads, without making lessons of them."""
        load = torch.as_tensor(kw, dtype=torch.float32, device=self.spec.device)
        self.rows["load"][self._places(rows, columns)] = load
        self.rows["measured"][self._places(rows, columns)] &= load == load

    def _places(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> tuple[Tensor, ...]:
        indexes = rows[:, None], self._position[1] + columns
        return tuple(torch.as_tensor(index, device=self.spec.device) for index in indexes)

    def window(self, meters: Sequence[str], around: Surroundings) -> Window:
        newest, begin = self._position.tolist()
        rows, columns = slice(0, len(meters)), slice(begin, begin + self.spec.past)
        return Window(
            spec=self.spec,
            slot=newest,
            rows=rows,
            meters=meters,
            raw=self.rows["load"][rows, columns],
            measured=self.rows["measured"][rows, columns],
            last=torch.tensor(self.notes["last"][rows], device=self.spec.device),
            fresh=self.notes["fresh"][rows],
            lifetime=np.maximum(newest - self.notes["first_slot"][rows] + 1, 0),
            seen=self.notes["seen"][rows],
            around=around,
        )
