"""The window folded into days on the local clock, and averages over them that respect the calendar."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core.window import Window

DAYS = 28


class Average(NamedTuple):
    """How much each day counts towards the usual load of another."""

    memory_days: float
    other_type: float  # the weight of a closed day for an open one, and the reverse
    other_weekday: float
    later: float  # the weight of days after the one described; a short memory is only judged fairly on earlier ones


ANY_DAY = Average(20, 1, 1, 1)
SAME_TYPE = Average(16, 0.03, 1, 1)
SAME_WEEKDAY = Average(28, 0.02, 0.02, 1)
RECENT = Average(2.5, 1, 1, 0.001)
RECENT_SAME_TYPE = Average(3, 0.003, 1, 0.001)
LAST_SAME_TYPE = Average(0.5, 1e-7, 1, 1e-7)


class Days:
    """A folded tensor is (row, slot, meter). Row DAYS - 1 holds the 24 hours up to now, and row DAYS the next 24.

    So a column is one local time of day, also across a clock change, and local midnight cuts every row at one place.
    """

    def __init__(self, window: Window, leads: NDArray[np.int64]) -> None:
        self._window = window
        spec, around = window.spec, window.around
        next_local = around.local_slot[spec.past - 1] + 1
        ever_later = np.maximum.accumulate(around.local_slot)

        def column_of(local: NDArray[np.int64]) -> NDArray[np.int64]:
            return np.searchsorted(ever_later, local).clip(max=len(ever_later) - 1)

        self.targets = (around.local_slot[spec.past + leads] - next_local).clip(min=0)
        self.coming = np.arange(DAYS, DAYS + self.targets.max() // spec.day + 1)
        self.columns = column_of(next_local + np.arange(-DAYS * spec.day, len(self.coming) * spec.day))
        self._midnight = spec.day - next_local % spec.day
        dates = next_local // spec.day + np.arange(-DAYS, len(self.coming)) + np.array([[0], [1]])
        self.closed = around.closed[column_of(dates * spec.day)]  # (before or after midnight, row)
        self._weekday = np.where(around.holiday[column_of(dates * spec.day)], 7, dates % 7)

    def fold(self, load: Tensor) -> Tensor:
        """From (meter, past) to a new (row, slot, meter) tensor."""
        columns = self.columns[: DAYS * self._window.spec.day].clip(max=load.shape[1] - 1)
        if (np.diff(columns) == 1).all():
            folded = load[:, columns[0] : columns[-1] + 1].T.clone(memory_format=torch.contiguous_format)
        else:
            folded = load.T[self._window.tensor(columns)]
        return torch.unflatten(folded, 0, (DAYS, -1))

    def weights(self, averages: list[Average], rows: NDArray[np.int64]) -> Tensor:
        """(before or after midnight, average and row, past row). No row counts towards itself."""
        memory, other_type, other_weekday, later = np.array(averages).T[:, :, None, None]
        earlier_by = rows[:, None] - np.arange(DAYS)
        distance = np.abs(np.minimum(rows, DAYS)[:, None] - np.arange(DAYS))
        weights = np.exp(-distance / memory) * np.where(earlier_by > 0, 1, later) * (earlier_by != 0)
        for kinds, other in ((self.closed, other_type), (self._weekday, other_weekday)):
            weights = weights * np.where(kinds[:, None, rows, None] == kinds[:, None, None, :DAYS], 1, other)
        weights = weights / weights.max(-1, keepdims=True)
        return self._window.tensor(np.where(weights > 1e-9, weights, 0).reshape(2, -1, DAYS).astype(np.float32))

    def likeness(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """(past row, lead): whether that row's slot is on a day of the target's type, and on its weekday."""
        row, slot = np.divmod(self.targets, self._window.spec.day)
        side = (slot >= self._midnight).astype(int)
        of_type, of_weekday = (of[side, DAYS + row] == of[side, :DAYS].T for of in (self.closed, self._weekday))
        return of_type, of_weekday

    def total(self, weights: Tensor, folded: Tensor) -> Tensor:
        """Weighted sums over the past rows, as (average and row, slot, meter)."""
        flat, cut = folded.flatten(1), self._midnight * folded.shape[2]
        sums = flat.new_empty(weights.shape[1], flat.shape[1])
        torch.mm(weights[0], flat[:, :cut], out=sums[:, :cut])
        torch.mm(weights[1], flat[:, cut:], out=sums[:, cut:])
        return torch.unflatten(sums, 1, folded.shape[1:])

    def at_leads(self, coming: Tensor) -> Tensor:
        """From (..., coming row, slot, meter) to (..., lead, meter)."""
        flat = coming.flatten(-3, -2)
        if (self.targets == np.arange(len(self.targets))).all():
            return flat[..., : len(self.targets), :]
        return flat.index_select(-2, self._window.tensor(self.targets))

    def daily_at_leads(self, daily: Tensor) -> Tensor:
        """From (..., slot, meter), the same on every coming row, to (..., lead, meter)."""
        slots = self.targets % daily.shape[-2]
        if (slots == np.arange(len(slots))).all():
            return daily[..., : len(slots), :]
        return daily.index_select(-2, self._window.tensor(slots))
