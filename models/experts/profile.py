"""Running averages by local time of week."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.contract import Forecast, Model
from ..core.window import Window

_HOLIDAY, _OPEN, _CLOSED, _ANY = 7, 8, 9, 10  # kinds of day, after the seven weekdays
# For a day's own weekday, its type (open or closed) and any day: how many of them the average remembers.
_MEMORY_DAYS = (10.0, 14.0, 10.0)
_TYPE_AS_DAYS = 4.0  # a weekday's own average is drawn towards its type's as if by this many more days
_ANY_AS_DAYS = 1.0


class Profile(Model):
    """The usual load at this time on this weekday, leaning on days of the same type while such weekdays are few.

    It remembers months, which no other expert does, and ignores what happened an hour ago.
    """

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        shape = (len(meters), (_ANY + 1) * self.spec.day)  # (meter, kind of day and slot of day)
        return {"mean": torch.zeros(shape), "count": torch.zeros(shape)}

    def learn(self, window: Window) -> None:
        means, counts = self.rows["mean"][window.rows], self.rows["count"][window.rows]
        memory = window.tensor(np.array(_MEMORY_DAYS, np.float32))
        for age, load, mask in window.lessons():
            column = self.spec.past - 1 - age
            cells = self._cells(window, slice(column, column + 1))[:, 0]
            count = (counts[:, cells] + mask[:, None]).minimum(memory)
            counts[:, cells] = count
            means[:, cells] = means[:, cells].lerp(load[:, None], mask[:, None] / count.clamp(min=1))

    def forecast(self, window: Window) -> Forecast:
        cells = self._cells(window, slice(self.spec.past, self.spec.past + self.spec.leads))
        means, counts = (self.rows[name][window.rows].index_select(1, cells.flatten()) for name in ("mean", "count"))
        (weekday, day_type, any_day), (weekdays, day_types, any_days) = means.chunk(3, 1), counts.chunk(3, 1)
        usual = torch.where(any_days > 0, any_day, window.week[0][:, None])
        usual = usual.lerp(day_type, day_types / (day_types + _ANY_AS_DAYS))
        return Forecast(usual.lerp(weekday, weekdays / (weekdays + _TYPE_AS_DAYS)))

    def _cells(self, window: Window, columns: slice) -> Tensor:
        """For each of these slots, its (weekday, type of day, any day) cells."""
        day, slot_of_day = np.divmod(window.around.local_slot[columns], self.spec.day)
        weekday = np.where(window.around.holiday[columns], _HOLIDAY, day % 7)
        day_type = np.where(window.around.closed[columns], _CLOSED, _OPEN)
        return window.tensor(np.stack([weekday, day_type, np.full_like(day, _ANY)]) * self.spec.day + slot_of_day)
