"""How far a forecast may go beyond what a meter has done, whatever the experts say."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.state import Stateful
from ..core.window import Window

_ENOUGH_DAYS = 7  # of measurements, for the window alone to say what a meter can do
_STRAY_SLOTS, _STRAY_SHARE = 2, 0.01  # so few negative loads, so small beside the highest, are noise and not export


class Limits(Stateful):
    """The extremes of the window. Through a long silence, and a week beyond it, those from before count too."""

    is_worth_relearning, is_lasting = False, True

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        return {"low": torch.full((len(meters),), torch.nan), "high": torch.full((len(meters),), torch.nan)}

    def learn(self, window: Window) -> None:
        self.rows["low"][window.rows], self.rows["high"][window.rows] = self._extremes(window)

    def largest(self, window: Window) -> Tensor:
        """(meter,): the size of the largest load."""
        low, high = self._extremes(window)
        return torch.maximum(low.abs(), high.abs())

    def bounds(self, window: Window) -> tuple[Tensor, Tensor]:
        """The (meter,) floor and ceiling. The floor is 0 unless the meter exports."""
        low, high = self._extremes(window)
        exports = (low < -_STRAY_SHARE * high) | (torch.count_nonzero(window.raw < 0, 1) > _STRAY_SLOTS)
        floor = torch.where(exports, 3 * low.clamp(max=0), 0)
        return floor, high + 2 * torch.maximum(high - low, self.largest(window))

    def _extremes(self, window: Window) -> tuple[Tensor, Tensor]:
        def work_out() -> tuple[Tensor, Tensor]:
            (low, high), spec = window.bounds, self.spec
            is_thin = window.known < _ENOUGH_DAYS * spec.day
            remembers = is_thin & window.tensor(window.lifetime > spec.past)
            lower, higher = low.fmin(self.rows["low"][window.rows]), high.fmax(self.rows["high"][window.rows])
            return torch.where(remembers, lower, low), torch.where(remembers, higher, high)

        return window.once("extremes", work_out)
