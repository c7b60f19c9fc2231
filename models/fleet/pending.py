"""Past forecasts, kept until their slots are measured. Only a few leads are kept, which bounds the memory."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.spec import Spec
from ..core.state import Arrays, Stateful, flagged
from ..core.window import Window

_KEY_HOURS = (1, 2, 4, 10, 24, 48, 96, 168)
_SHELF_DAYS = 8
_NOTICING_DAYS = 2


def key_leads(spec: Spec) -> list[int]:
    """The leads that stand for all others: the next slot, and then ever further apart."""
    leads = {1, max(spec.hour // 3, 1), *(hours * spec.hour for hours in _KEY_HOURS)}
    return sorted({min(lead, spec.leads) for lead in leads})


class _Shelved(NamedTuple):
    """What was forecast for one slot of some meters, whose loads are late."""

    keys: NDArray[np.int64]  # -1 once the load has come
    entries: Tensor
    found: Tensor


class Pending(Stateful):
    """One ring for each key lead, as long as that lead plus two hours.

    Forecasts whose loads take longer move to a shelf for up to eight days, so a prompt fleet pays nothing for them.
    """

    def __init__(self, spec: Spec, width: int) -> None:
        super().__init__(spec)
        self.leads = np.array(key_leads(spec))
        self._width = width
        self._shelf: dict[int, list[_Shelved]] = {}
        self._lengths = self.leads + spec.late
        self._offsets = self._lengths.cumsum() - self._lengths
        self.index = torch.as_tensor(self.leads - 1, device=spec.device)
        position = np.log(np.arange(1, spec.leads + 1))
        shares = [np.interp(position, np.log(self.leads), row) for row in np.eye(len(self.leads))]
        self._shares = torch.tensor(np.array(shares).T, dtype=torch.float32, device=spec.device)

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        size = int(self._lengths.sum())
        return {
            "entries": torch.zeros(len(meters), size, self._width),
            "target": torch.full((len(meters), size), -(2**31), dtype=torch.int32),
        }

    def write(self, window: Window, entries: Tensor) -> None:
        """Keep (meter, key lead, width) values about the forecast that is issued now."""
        targets = window.slot + self.leads
        places = window.tensor(self._offsets + targets % self._lengths)
        self.rows["entries"][window.rows, places] = entries
        self.rows["target"][window.rows, places] = window.tensor(targets.astype(np.int32))
        rows = window.once("overdue", lambda: flagged(~window.measured[:, -self.spec.late]))
        if len(rows := rows[window.gap[rows] < _SHELF_DAYS * self.spec.day]):
            index, slot = window.tensor(rows), window.slot + 1 - self.spec.late
            kept = (values[index] for values in self._read_ring(window, slot))
            self._shelf.setdefault(slot, []).append(_Shelved(window.keys[rows], *kept))
        for slot in [slot for slot in self._shelf if slot < window.slot - _SHELF_DAYS * self.spec.day]:
            del self._shelf[slot]

    def lessons(self, window: Window) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each slot to learn from: the (meter, key lead, width) entries, which of them count, and the loads."""
        for age, load, mask in window.lessons(_SHELF_DAYS * self.spec.day + 1):
            if age < self.spec.late:
                entries, found = self._read_ring(window, window.slot - age)
                found &= mask[:, None]
            elif window.slot - age in self._shelf:
                entries, found = self._unshelve(window, age)
            else:
                continue
            yield entries, found & self.teach(window, age + self.leads), load

    def teach(self, window: Window, ages: NDArray[np.int64]) -> Tensor:
        """(meter, age): whether forecasts so many slots old do. Those from before a step of scale was seen do not."""
        since = window.rescaled.age[:, None]
        return window.tensor((since == 0) | (since > ages + _NOTICING_DAYS * self.spec.day))

    def pack(self) -> Arrays:
        slots = [slot for slot, some in self._shelf.items() for _ in some]
        shelved = [*itertools.chain(*self._shelf.values())]
        if not shelved:
            return {}
        keys = np.concatenate([one.keys for one in shelved])
        arrays = {
            "shelf_slots": np.repeat(slots, [len(one.keys) for one in shelved]),
            "shelf_keys": keys,
            "shelf_entries": torch.cat([one.entries for one in shelved]).cpu().numpy(),
            "shelf_found": torch.cat([one.found for one in shelved]).cpu().numpy(),
        }
        return {name: array[keys >= 0] for name, array in arrays.items()}

    def unpack(self, saved: Mapping[str, NDArray[Any]]) -> None:
        self._shelf = {}
        for slot in np.unique(saved.get("shelf_slots", [])).tolist():
            keys, *rest = (saved[f"shelf_{name}"][saved["shelf_slots"] == slot] for name in _Shelved._fields)
            self._shelf[slot] = [_Shelved(keys, *(torch.as_tensor(array, device=self.spec.device) for array in rest))]

    def _read_ring(self, window: Window, slot: int) -> tuple[Tensor, Tensor]:
        places = window.tensor(self._offsets + slot % self._lengths)
        return self.rows["entries"][window.rows, places], self.rows["target"][window.rows, places] == slot

    def _unshelve(self, window: Window, age: int) -> tuple[Tensor, Tensor]:
        slot, rows = window.slot - age, np.flatnonzero(window.fresh[:, age])
        entries = window.last.new_zeros(len(window.meters), len(self.leads), self._width)
        found = torch.zeros_like(entries[..., 0], dtype=torch.bool)
        for shelved in self._shelf[slot]:
            _, here, there = np.intersect1d(window.keys[rows], shelved.keys, return_indices=True)
            if len(here):
                to, of = window.tensor(rows[here]), window.tensor(there)
                entries[to], found[to], shelved.keys[there] = shelved.entries[of], shelved.found[of], -1
        self._shelf[slot] = [shelved for shelved in self._shelf[slot] if (shelved.keys >= 0).any()]
        if not self._shelf[slot]:
            del self._shelf[slot]
        return entries, found

    def spread(self, values: Tensor) -> Tensor:
        """Interpolate (meter, key lead, column) to (meter, lead, column)."""
        return (values.transpose(1, 2) @ self._shares.T).transpose(1, 2)
