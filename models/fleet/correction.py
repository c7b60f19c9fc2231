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

_MEMORY_DAYS = 28
_LEAST_T, _FULL_T = 1.5, 2.5


class Proposal(NamedTuple):
    shift: Tensor  # (meter, lead) kW to add
    entries: Tensor  # (meter, key lead, the correction in full and then the signs)


class Correction(Stateful):
    """A ridge regression of a forecast's errors on a few signs of something unusual, by meter and key lead.

    Each correction is first only noted and scored. It is applied once a t-test says that it lowers the squared error.
    """

    count: int  # of the signs

    def __init__(self, spec: Spec, leads: int) -> None:
        super().__init__(spec)
        self._leads = leads
        # An entry is the forecast without the correction, the correction, and the signs.
        self._pending = self.parts["ledger"] = Pending(replace(spec, leads=leads), width=2 + self.count)

    def applies(self, window: Window) -> bool:
        """Whether any of the meters has what it reads."""
        raise NotImplementedError

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        """(meter, lead or 1, sign). Unknown is 0."""
        raise NotImplementedError

    def ridge(self, window: Window, squares: Tensor, signs: Tensor) -> Tensor:
        """(meter, key lead, sign), like the sums of the signs' `squares`."""
        raise NotImplementedError

    def describe(self) -> Description:
        return {**super().describe(), "leads": self._leads}

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        keys = (len(meters), len(self._pending.leads))
        return {  # decaying sums
            "products": torch.zeros(
                *keys, self.count, self.count + 1
            ),  # of each sign with the others, and with the error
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
        _, saved, squared = self.rows["benefit"][window.rows].unbind(-1)
        squares = products[..., : self.count]
        signs = self.signs(window, mean).expand(-1, self._leads, -1)
        ridge = self.ridge(window, squares.diagonal(dim1=-2, dim2=-1), signs) + 1e-6
        weights = torch.linalg.solve_ex(squares + ridge.diag_embed(), products[..., self.count :]).result[..., 0]
        weights = weights.nan_to_num(0, 0, 0)
        trust = ((saved / (squared.sqrt() + 1e-12) - _LEAST_T) / (_FULL_T - _LEAST_T)).clamp(0, 1)
        shift = (self._pending.spread(trust[..., None] * weights) * signs).sum(-1)
        kept = signs[:, self._pending.index]
        entries = torch.cat([(weights * kept).sum(-1, keepdim=True), kept], -1)
        return Proposal(torch.nn.functional.pad(shift, (0, self.spec.leads - self._leads)), entries)

    def remember(self, window: Window, without: Tensor, proposal: Proposal) -> None:
        """`without` is the (meter, lead) mean that was issued, less this correction's shift."""
        self._pending.write(window, torch.cat([without[:, self._pending.index, None], proposal.entries], -1))


class Sensing(Correction):
    """Occupancy and CO₂ above the last week's at this time, now and a slot ago. They say little beyond four hours."""

    count = 4

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, min(spec.leads, 4 * spec.hour))

    def applies(self, window: Window) -> bool:
        return window.around.sensor is not None and bool(window.around.sensor[:, :2].any())

    def ridge(self, window: Window, squares: Tensor, signs: Tensor) -> Tensor:
        """As much as 24 slots in which the signs told nothing."""
        return squares * (0.01 + 24 / self.rows["benefit"][window.rows, :, :1].clamp(min=1))

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        spec, rows = window.spec, np.arange(len(window.meters))[:, None, None]
        columns = spec.past - 1 - np.arange(2)[:, None] - spec.day * np.arange(1 + 7)
        people, co2_ppm = (window.tensor(window.around.sensed(kind, rows, columns)) for kind in (0, 1))
        values = torch.cat([people.log1p(), co2_ppm.log()], 1)
        return (values[..., 0] - values[..., 1:].nanmean(-1)).nan_to_num(0, 0, 0)[:, None]


class Effect(Correction):
    """One input, such as a price, against its median at that time on such days over four weeks.

    Above the median and below it need not act alike, so each has four signs: how far off the input will be; the same
    times the share of the day before in which it was off too, since a response tires; how far it has been off on
    average, which the experts have taken for the meter's habit; and how far it is off now.
    """

    count = 8

    def __init__(self, spec: Spec, name: str) -> None:
        super().__init__(spec, spec.leads)
        self._name = name

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        return super().new_rows(meters) | {"largest": torch.zeros(len(meters), self.count)}  # square; it decays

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

    def ridge(self, window: Window, squares: Tensor, signs: Tensor) -> Tensor:
        """As much as three slots of each sign's largest size, so that small values say little about a large one."""
        return 0.01 * squares + 3 * self.rows["largest"][window.rows].maximum(signs.square().amax(1))[:, None]

    def remember(self, window: Window, without: Tensor, proposal: Proposal) -> None:
        super().remember(window, without, proposal)
        largest = self.rows["largest"][window.rows].mul_(1 - 1 / (_MEMORY_DAYS * self.spec.day))
        torch.maximum(largest, proposal.entries[..., 1:].square().amax(1), out=largest)

    def signs(self, window: Window, mean: Tensor) -> Tensor:
        values, row = window.around.inputs[self._name]
        series, row = np.unique(row, return_inverse=True)
        signs = window.tensor(_signs_of(values[series], window.around.closed, self.spec))[window.tensor(row)]
        unit = window.tensor(self.notes["unit"][window.rows].astype(np.float32))[:, None, None]
        level = (mean.abs() / (window.week[0].abs() + window.week[1])[:, None]).clamp(max=3)
        return (signs / unit).nan_to_num(0, 0, 0).clamp(-1e6, 1e6) * level[..., None]


def _signs_of(values: NDArray[np.float32], closed: NDArray[np.bool_], spec: Spec) -> NDArray[np.float32]:
    """(series, lead, sign) from (series, time)."""
    columns = np.arange(spec.past - spec.day, spec.past + spec.leads)
    earlier = columns - spec.day * (np.maximum((columns - spec.past) // spec.day, 0) + 1 + np.arange(28)[:, None])
    past = values[:, earlier]
    alike = np.where(closed[earlier] == closed[columns], past, np.nan)
    ranked = np.sort(np.where((alike == alike).sum(1, keepdims=True) < 3, past, alike), 1)
    known = (ranked == ranked).sum(1, keepdims=True)
    usual = np.take_along_axis(ranked, np.concatenate([(known - 1).clip(min=0) // 2, known // 2], 1), 1).mean(1)
    off, was_off = np.nan_to_num(values[:, columns] - usual), (past - usual[:, None])[:, :14, spec.day :]
    days, signs = (was_off == was_off).sum(1).clip(min=1), []
    for side in (np.maximum, np.minimum):
        slots = np.cumsum(side(off, 0) != 0, 1)
        share = (slots[:, spec.day - 1 : -1] - np.pad(slots, ((0, 0), (1, 0)))[:, : spec.leads]) / spec.day
        ahead, now = side(off[:, spec.day :], 0), side(off[:, spec.day - 1, None], 0)
        signs += [ahead, ahead * share, np.nansum(side(was_off, 0), 1) / days, np.broadcast_to(now, ahead.shape)]
    return np.stack(signs, -1, dtype=np.float32)
