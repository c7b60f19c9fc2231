"""Running averages by local time of week."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.contract import Forecast, Model
from ..core.window import Surroundings, Window

_HOLIDAY, _OPEN, _CLOSED, _ANY = 7, 8, 9, 10  # kinds of day, after the seven weekdays
# For a day's own weekday, its type (open or closed) and any day: how many of them the average remembers.
_MEMORY_DAYS = (10.0, 14.0, 10.0)
_TYPE_AS_DAYS = 4.0  # a weekday's own average is drawn towards its type's as if by this many more days
_ANY_AS_DAYS = 1.0


class Profile(Model):
    """The usual load at this time on this weekday, leaning on days of the same type while such weekdays are few.

    It remembers months, which no other expert does, and ignores what happened an hour ago.
    """

    is_lasting = True

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        shape = (len(meters), (_ANY + 1) * self.spec.day)  # (meter, kind of day and slot of day)
        return {"mean": torch.zeros(shape), "count": torch.zeros(shape)}

    def learn(self, window: Window) -> None:
        means, counts = self.rows["mean"][window.rows], self.rows["count"][window.rows]
        memory = window.tensor(np.array(_MEMORY_DAYS, np.float32))
        for age, load, mask in window.lessons():
            column = self.spec.past - 1 - age
            cells = self._cells(window.around, slice(column, column + 1))[:, 0]
            count = (counts[:, cells] + mask[:, None]).minimum(memory)
            counts[:, cells] = count
            means[:, cells] = means[:, cells].lerp(load[:, None], mask[:, None] / count.clamp(min=1))
        if len(window.stepped):
            self._start_over(window, window.tensor(window.stepped), memory)

    def _start_over(self, window: Window, rows: Tensor, memory: Tensor) -> None:
        """From the window alone, which is on the present scale."""
        cells, known = self._cells(window.around, slice(self.spec.past)), window.measured[rows]
        values = torch.stack([torch.where(known, window.load[rows], 0), known.float()]).repeat(1, 1, len(cells))
        sums, counts = values.new_zeros(2, len(rows), self.rows["mean"].shape[1]).index_add_(2, cells.flatten(), values)
        self.rows["mean"][window.rows][rows] = sums / counts.clamp(min=1)
        most = torch.zeros_like(counts[0]).index_put_((cells,), memory[:, None])
        self.rows["count"][window.rows][rows] = counts.minimum(most)

    def unlearn(self, around: Surroundings, age: int, rows: Tensor, kw: Tensor) -> None:
        """Take out the share that the load still has in each of its averages."""
        cells = self._cells(around, slice(self.spec.past - 1 - age, self.spec.past))
        later = (cells[:, 1:] == cells[:, :1]).sum(1)
        places = rows[:, None], cells[:, 0]
        mean, count = self.rows["mean"][places], self.rows["count"][places]
        is_full = count >= torch.tensor(_MEMORY_DAYS, device=count.device)
        share = torch.where(is_full, (1 - 1 / count) ** later, 1) / count.clamp(min=1)
        self.rows["mean"][places] = torch.where(count > 1, (mean - share * kw[:, None]) / (1 - share), mean)
        self.rows["count"][places] = (count - 1).clamp(min=0)

    def forecast(self, window: Window) -> Forecast:
        cells = self._cells(window.around, slice(self.spec.past, self.spec.past + self.spec.leads))
        means, counts = (self.rows[name][window.rows].index_select(1, cells.flatten()) for name in ("mean", "count"))
        (weekday, day_type, any_day), (weekdays, day_types, any_days) = means.chunk(3, 1), counts.chunk(3, 1)
        usual = torch.where(any_days > 0, any_day, window.week[0][:, None])
        usual = usual.lerp(day_type, day_types / (day_types + _ANY_AS_DAYS))
        return Forecast(usual.lerp(weekday, weekdays / (weekdays + _TYPE_AS_DAYS)))

    def _cells(self, around: Surroundings, columns: slice) -> Tensor:
        """For each of these slots, its (weekday, type of day, any day) cells."""
        day, slot_of_day = np.divmod(around.local_slot[columns], self.spec.day)
        weekday = np.where(around.holiday[columns], _HOLIDAY, day % 7)
        day_type = np.where(around.closed[columns], _CLOSED, _OPEN)
        cells = np.stack([weekday, day_type, np.full_like(day, _ANY)]) * self.spec.day + slot_of_day
        return torch.as_tensor(cells, device=self.spec.device)
