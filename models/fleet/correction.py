"""What other series add to a forecast from loads alone, for the meters on which that has been shown to help."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.spec import Spec
from ..core.state import Arrays, Description, Stateful
from ..core.window import Window
from .pending import Pending

_SIGNS = 4
_MEMORY_DAYS = 28
_LEAST_T, _FULL_T = 1.5, 2.5


class Proposal(NamedTuple):
    shift: Tensor  # (meter, lead) kW to add
    entries: Tensor  # (meter, key lead, the correction in full and then the signs)


class Correction(Stateful):
    """A ridge regression of a forecast's errors on four signs of something unusual, by meter and key lead.

    Each correction is first only noted and scored. It is applied once a t-test says that it lowers the squared error.
    """

    prior_slots = 24  # the ridge weighs as much as so many slots in which the signs told nothing

    def __init__(self, spec: Spec, leads: int) -> None:
        super().__init__(spec)
        self._leads = leads
        # An entry is the forecast without the correction, the correction, and the signs.
        self._pending = self.parts["ledger"] = Pending(replace(spec, leads=leads), width=2 + _SIGNS)

    def applies(self, window: Window) -> bool:
        """Whether any of the meters has what it reads."""
        raise NotImplementedError

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        """(meter, lead or 1, sign). Unknown is 0."""
        raise NotImplementedError

    def describe(self) -> Description:
        return {**super().describe(), "leads": self._leads}

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        keys = (len(meters), len(self._pending.leads))
        return {  # decaying sums
            "products": torch.zeros(*keys, _SIGNS, _SIGNS + 1),  # of each sign with the others, and with the error
            "benefit": torch.zeros(*keys, 3),  # 1, the squared error that was saved, and the square of that
        }

    def learn(self, window: Window) -> None:
        products, benefit = (self.rows[name][window.rows] for name in ("products", "benefit"))
        for entries, found, load in self._pending.lessons(window) if self.applies(window) else ():
            signs = entries[..., 2:]
            counts = (found & (signs != 0).any(-1)).float()[..., None]
            # In deviations of the load, so that the fourth power stays within a float32.
            unit = window.week[1][:, None, None]
            error = (load[:, None, None] - entries[..., :1]).nan_to_num().clamp(-10 * unit, 10 * unit)
            saved = ((error / unit).square() - ((error - entries[..., 1:2]) / unit).square()).clamp(-100, 100)
            kept = 1 - counts / (_MEMORY_DAYS * self.spec.day)
            benefit.mul_(kept).addcmul_(counts, torch.cat([torch.ones_like(saved), saved, saved.square()], -1))
            terms = signs[..., None] * torch.cat([signs, error], -1)[..., None, :]
            products.mul_(kept[..., None]).addcmul_(counts[..., None], terms)

    def propose(self, window: Window, mean: Tensor) -> Proposal:
        products = self.rows["products"][window.rows]
        count, saved, squared = self.rows["benefit"][window.rows].unbind(-1)
        squares = products[..., :_SIGNS]
        ridge = squares.diagonal(dim1=-2, dim2=-1) * (0.01 + self.prior_slots / count[..., None].clamp(min=1)) + 1e-6
        weights = torch.linalg.solve_ex(squares + ridge.diag_embed(), products[..., _SIGNS:]).result[..., 0]
        weights = weights.nan_to_num(0, 0, 0)
        trust = ((saved / (squared.sqrt() + 1e-12) - _LEAST_T) / (_FULL_T - _LEAST_T)).clamp(0, 1)
        signs = self.signs(window, mean).expand(-1, self._leads, -1)
        shift = (self._pending.spread(trust[..., None] * weights) * signs).sum(-1)
        kept = signs[:, self._pending.index]
        entries = torch.cat([(weights * kept).sum(-1, keepdim=True), kept], -1)
        return Proposal(torch.nn.functional.pad(shift, (0, self.spec.leads - self._leads)), entries)

    def remember(self, window: Window, without: Tensor, proposal: Proposal) -> None:
        """`without` is the (meter, lead) mean that was issued, less this correction's shift."""
        self._pending.write(window, torch.cat([without[:, self._pending.index, None], proposal.entries], -1))


class Sensing(Correction):
    """Occupancy and CO₂ above the last week's at this time, now and a slot ago. They say little beyond four hours."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, min(spec.leads, 4 * spec.hour))

    def applies(self, window: Window) -> bool:
        return window.around.sensor is not None and bool(window.around.sensor[:, :2].any())

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        spec, rows = window.spec, np.arange(len(window.meters))[:, None, None]
        columns = spec.past - 1 - np.arange(2)[:, None] - spec.day * np.arange(1 + 7)
        people, co2_ppm = (window.tensor(window.around.sensed(kind, rows, columns)) for kind in (0, 1))
        values = torch.cat([people.log1p(), co2_ppm.log()], 1)
        return (values[..., 0] - values[..., 1:].nanmean(-1)).nan_to_num(0, 0, 0)[:, None]


class Effect(Correction):
    """One input, such as a price, against its median at that time of day over two weeks.

    The signs are how far it will be above that and below it, which need not act alike; how far it has been off on
    average, which the experts have taken for the meter's habit; and how far it is off now.
    """

    prior_slots = 4

    def __init__(self, spec: Spec, name: str) -> None:
        super().__init__(spec, spec.leads)
        self._name = name

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        return {"unit": np.zeros(len(meters))}  # any, but always the same, and such that squares fit a float32

    def applies(self, window: Window) -> bool:
        return self._name in window.around.inputs and bool(window.around.inputs[self._name].row.any())

    def learn(self, window: Window) -> None:
        unit = self.notes["unit"][window.rows]
        if not unit.all():
            values, row = window.around.inputs[self._name]
            unit[:] = np.where(unit > 0, unit, np.nan_to_num(np.abs(values)).max(1)[row])
        super().learn(window)

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        spec, (values, row) = window.spec, window.around.inputs[self._name]
        series, row = np.unique(row, return_inverse=True)
        columns = np.arange(spec.past - 1, spec.past + spec.leads)
        days_back = (columns - spec.past) // spec.day + 1 + np.arange(14)[:, None]
        earlier, closed = columns - spec.day * np.maximum(days_back, 1), window.around.closed
        values = values[series]
        past = np.where(closed[earlier] == closed[columns], values[:, earlier], np.nan)
        usual, average = _median_and_mean(past, values[:, earlier])
        off = values[:, columns] - usual
        signs = np.stack(np.broadcast_arrays(off.clip(min=0), off.clip(max=0), average - usual, off[:, :1]), -1)
        level = (mean.abs() / (window.week[0].abs() + window.week[1])[:, None]).clamp(max=3)
        unit = window.tensor(self.notes["unit"][window.rows].astype(np.float32))[:, None, None]
        scaled = (window.tensor(signs[:, 1:].astype(np.float32))[window.tensor(row)] / unit).nan_to_num(0, 0, 0)
        return scaled.clamp(-1e6, 1e6) * level[..., None]


def _median_and_mean(values: NDArray[np.floating], otherwise: NDArray[np.floating]) -> tuple[NDArray[np.floating], ...]:
    """Over the days of (series, day, slot) values that are known, or where none is, over those of `otherwise`."""
    ranked = np.sort(np.where(np.isnan(values).all(1, keepdims=True), otherwise, values), 1)
    count = (ranked == ranked).sum(1, keepdims=True)
    middle = np.take_along_axis(ranked, np.concatenate([(count - 1).clip(min=0) // 2, count // 2], 1), 1)
    return middle.mean(1), np.nansum(ranked, 1) / count[:, 0].clip(min=1)
