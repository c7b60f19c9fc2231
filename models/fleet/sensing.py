"""What occupancy and CO₂ add to a forecast from loads alone, for the meters on which that has been shown to help."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.spec import Spec
from ..core.state import Description, Stateful
from ..core.window import Window
from .pending import Pending

_HOURS = 4  # beyond this, today's sensors say little
_SIGNS = 4
_USUAL_DAYS = 7
_MEMORY_DAYS = 28
_PRIOR_SLOTS = 24  # the ridge weighs as much as so many slots in which the sensors told nothing
_LEAST_T, _FULL_T = 1.5, 2.5


class Sensing(Stateful):
    """A ridge regression of a forecast's errors on how unusual the sensors were when it was issued.

    Each correction is first only noted and scored. It is applied once a t-test says that it lowers the squared error.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._leads = min(spec.leads, _HOURS * spec.hour)
        # An entry is the plain forecast, its correction, and the signs.
        self._pending = self.parts["ledger"] = Pending(replace(spec, leads=self._leads), width=2 + _SIGNS)

    def describe(self) -> Description:
        return {**super().describe(), "leads": self._leads}

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        keys = (len(meters), len(self._pending.leads))
        return {  # decaying sums
            "products": torch.zeros(*keys, _SIGNS, _SIGNS + 1),  # of each sign with the others, and with the error
            "benefit": torch.zeros(*keys, 3),  # 1, the squared error that was saved, and the square of that
        }

    def learn(self, window: Window) -> None:
        if not _has_sensors(window):
            return
        products, benefit = (self.rows[name][window.rows] for name in ("products", "benefit"))
        for age, load, mask in window.lessons():
            entries, found = self._pending.read(window, age)
            signs = entries[..., 2:]
            counts = (found & mask[:, None] & (signs != 0).any(-1)).float()[..., None]
            # In deviations of the load, so that the fourth power stays within a float32.
            unit = window.week[1][:, None, None]
            error = (load[:, None, None] - entries[..., :1]).nan_to_num().clamp(-10 * unit, 10 * unit)
            saved = ((error / unit).square() - ((error - entries[..., 1:2]) / unit).square()).clamp(-100, 100)
            kept = 1 - counts / (_MEMORY_DAYS * self.spec.day)
            benefit.mul_(kept).addcmul_(counts, torch.cat([torch.ones_like(saved), saved, saved.square()], -1))
            terms = signs[..., None] * torch.cat([signs, error], -1)[..., None, :]
            products.mul_(kept[..., None]).addcmul_(counts[..., None], terms)

    def propose(self, window: Window, mean: Tensor) -> Tensor | None:
        """The entries about this (meter, lead) forecast, or None if none of the meters has a sensor."""
        if not _has_sensors(window):
            return None
        products, count = self.rows["products"][window.rows], self.rows["benefit"][window.rows, :, :1]
        squares = products[..., :_SIGNS]
        ridge = squares.diagonal(dim1=-2, dim2=-1) * (0.01 + _PRIOR_SLOTS / count.clamp(min=1)) + 1e-6
        weights = torch.linalg.solve_ex(squares + ridge.diag_embed(), products[..., _SIGNS:]).result[..., 0]
        signs = _signs(window)[:, None].expand_as(weights)
        correction = (weights * signs).sum(-1, keepdim=True).nan_to_num(0, 0, 0)
        return torch.cat([mean[:, self._pending.index, None], correction, signs], -1)

    def shift(self, window: Window, entries: Tensor) -> Tensor:
        """The (meter, lead) kW to add."""
        _, saved, squares = self.rows["benefit"][window.rows].unbind(-1)
        trust = ((saved / (squares.sqrt() + 1e-12) - _LEAST_T) / (_FULL_T - _LEAST_T)).clamp(0, 1)
        near = self._pending.spread((trust * entries[..., 1])[..., None])[..., 0]
        return torch.nn.functional.pad(near, (0, self.spec.leads - self._leads))

    def remember(self, window: Window, entries: Tensor) -> None:
        self._pending.write(window, entries)


def _has_sensors(window: Window) -> bool:
    return window.around.sensor is not None and bool(window.around.sensor[:, :2].any())


def _signs(window: Window) -> Tensor:
    """(meter, sign): occupancy and CO₂ above the last week's at this time, now and a slot ago. Unknown is 0."""
    spec, rows = window.spec, np.arange(len(window.meters))[:, None, None]
    columns = spec.past - 1 - np.arange(2)[:, None] - spec.day * np.arange(1 + _USUAL_DAYS)
    people, co2_ppm = (window.tensor(window.around.sensed(kind, rows, columns)) for kind in (0, 1))
    values = torch.cat([people.log1p(), co2_ppm.log()], 1)
    return (values[..., 0] - values[..., 1:].nanmean(-1)).nan_to_num(0, 0, 0)
