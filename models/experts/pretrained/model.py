"""The shared network as two models: frozen as it was pretrained, and learning online."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...core.contract import Forecast, Model
from ...core.spec import LEVELS, Spec, seeded
from ...core.state import Description, Outdated
from ...core.window import Window
from .features import Features, features
from .network import Hidden, choose_leads, loss, read_out
from .weights import SHIPPED, read

_WIDENING = 1.03  # its 80% band holds 78.5% of the loads of homes that it was not trained on
_KEPT = 1024  # forecasts that are kept to learn from
_KEPT_AN_HOUR = 16
_LEADS_KEPT = 6
_BATCH = 64
_RATE = 1e-4
_MEMORY_HOURS = 14 * 24
_LARGEST_TUNING = 10  # its steps cannot add up to so much


class FrozenShared(Model):
    """One network for all meters, which gives the mean and the quantiles of every lead at once.

    It has no state of its own: all that it knows of a meter is the last four weeks.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.network, self.digest = read(spec.shared_weights or SHIPPED)
        self.network.to(spec.device)

    def forecast(self, window: Window) -> Forecast:
        found, hidden = self._digest(window)
        kw = torch.addcmul(found.base, found.unit, read_out(*self._head(), hidden))
        quantiles = torch.lerp(kw[1 + LEVELS.index(0.5)], kw[1:], _WIDENING)
        return Forecast(kw[0].T, quantiles.permute(2, 1, 0))

    def _head(self) -> tuple[Tensor, Tensor]:
        return self.network.head.weight, self.network.head.bias

    def _digest(self, window: Window) -> tuple[Features, Hidden]:
        """All but the last layer, which both copies have in common."""

        def work_out() -> tuple[Features, Hidden]:
            _ = window.week, window.bounds  # other models use these too, where gradients are on
            with torch.inference_mode():
                found = features(window, self.network.inputs)
                return found, self.network.hidden(found)

        return window.once("shared", work_out)


class Shared(FrozenShared):
    """The same network, with its last layer tuned once an hour on a sample of its fleet's past forecasts.

    The tuning fades within weeks unless new errors sustain it, so years of it cannot carry the network away.
    """

    version = 2
    is_worth_relearning = False  # untuned, it is as good as the frozen copy

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        outputs, width = self.network.head.weight.shape
        self._tuning, self._variance = torch.zeros(2, outputs, width + 1, device=spec.device)  # weights, then the bias
        # For each kept forecast and some of its leads: hidden units, candidates, base, unit and hardness.
        self._sizes = [width, self.network.candidates, 1, 1, 1]
        self._kept = torch.zeros(_KEPT, sum(self._sizes), _LEADS_KEPT, device=spec.device)
        self._kept_row = np.full(_KEPT, -1)  # -1 where the place is empty or its meter has left
        self._kept_slots = np.zeros((_KEPT, _LEADS_KEPT), np.int64)
        self._counts = np.zeros(2, np.int64)  # of forecasts ever kept, and of updates
        self.whole.update(tuning=self._tuning, variance=self._variance)
        self.whole.update(kept=self._kept, row=self._kept_row, slots=self._kept_slots, counts=self._counts)
        self._chosen = np.empty(0, np.int64)

    def describe(self) -> Description:
        return {**super().describe(), "weights": self.digest}

    def restore(self, saved: Mapping[str, NDArray[Any]], described: Description) -> None:
        if described["version"] == 1:  # it knew its weights by one column of the last layer
            if not np.array_equal(saved.get("tuned_from", ()), self.network.head.weight[:, 0].cpu().numpy()):
                raise Outdated("it was tuned from other weights")
            described = self.describe()
        elif described["version"] == self.version and described.get("weights") != self.digest:
            raise Outdated("it was tuned from other weights")
        super().restore(saved, described)

    def arrange(self, order: NDArray[np.int64]) -> None:
        new_row = np.full(max(order.max(initial=0), self._kept_row.max()) + 2, -1)
        new_row[order] = np.arange(len(order))
        self._kept_row[:] = new_row[self._kept_row]

    def adopt(self, donor: Self, donor_rows: NDArray[np.int64], rows: NDArray[np.int64], whole: bool = False) -> None:
        self._kept_row[np.isin(self._kept_row, rows)] = -1  # those samples are of what the rows held before

    def reset(self, rows: NDArray[np.int64], meters: Sequence[str]) -> None:
        """These meters' samples go. The tuning belongs to all, and goes only if it is itself the cause."""
        self._kept_row[np.isin(self._kept_row, rows)] = -1
        if not self._tuning.abs().max() < _LARGEST_TUNING:
            self._kept_row[:], self._counts[:] = -1, 0
            self._tuning.zero_()
            self._variance.zero_()

    def survey(self, window: Window) -> None:
        # One slot of each hour, and not always the same one.
        is_due = window.slot % self.spec.hour == seeded("due", window.slot // self.spec.hour).integers(self.spec.hour)
        random = seeded("shared", window.slot)
        alive = np.flatnonzero(window.fresh.any(1) & is_due)
        self._chosen = np.sort(random.choice(alive, min(len(alive), _KEPT_AN_HOUR), replace=False))
        self._kept_row[self._kept_row >= len(window.meters)] = -1
        ages = window.slot - self._kept_slots
        ripe = np.flatnonzero((self._kept_row >= 0) & (ages[:, 0] >= 0) & (ages[:, 0] < self.spec.past))
        if len(self._chosen) and len(ripe) >= _BATCH:
            picks = random.choice(ripe, _BATCH, replace=False)
            # A small fleet's few samples come round again and again, and would be learned by heart.
            self._update(window, picks, ages[picks], _RATE * (len(self._chosen) / _KEPT_AN_HOUR) ** 0.5)

    def remember(self, window: Window, forecast: Forecast) -> None:
        chosen = self._chosen[(self._chosen >= window.rows.start) & (self._chosen < window.rows.stop)]
        if not len(chosen):
            return
        leads = choose_leads(seeded("leads", window.slot, window.rows.start), len(chosen), self.spec)
        places = (self._counts[0] + np.arange(len(chosen))) % _KEPT
        found, hidden = self._digest(window)
        scales = torch.stack([found.base, found.unit.expand_as(found.base), found.hardness])
        at = (slice(None), window.tensor(leads), window.tensor(chosen - window.rows.start)[:, None])
        kept = torch.cat([values[at] for values in (*hidden, scales)])
        self._kept[window.tensor(places)] = kept.transpose(0, 1)
        self._kept_row[places], self._kept_slots[places] = chosen, window.slot + 1 + leads
        self._counts[0] += len(chosen)

    def _head(self, tuning: Tensor | None = None) -> tuple[Tensor, Tensor]:
        weight, bias = super()._head()
        tuning = self._tuning if tuning is None else tuning
        return weight + tuning[:, :-1], bias + tuning[:, -1]

    def _update(self, window: Window, picks: NDArray[np.int64], ages: NDArray[np.int64], rate: float) -> None:
        """One RMSprop step, on those of the picked forecasts whose slots have been measured."""
        batch = self._kept[window.tensor(picks)].movedim(0, -1).contiguous()
        hidden, candidates, (base,), (unit,), (hardness,) = batch.split(self._sizes)
        rows, columns = window.tensor(self._kept_row[picks]), window.tensor(self.spec.past - 1 - ages.T.clip(min=0))
        measured = window.measured[rows, columns] & window.tensor(ages.T >= 0)
        target = torch.where(measured, ((window.raw[rows, columns] - base) / unit).clamp(-12, 12), torch.nan)
        with torch.enable_grad():
            tuning = self._tuning.detach().requires_grad_()
            output = read_out(*self._head(tuning), Hidden(hidden, candidates))
            (gradient,) = torch.autograd.grad(loss(output, target, hardness), tuning)
        gradient = gradient.nan_to_num(0, 0, 0)  # or one meter's sample could ruin the tuning of all
        self._counts[1] += 1
        self._variance.lerp_(gradient.square() + 1e-20, max(1 / int(self._counts[1]), 0.005))
        self._tuning.mul_(1 - 1 / _MEMORY_HOURS).addcdiv_(gradient, self._variance.sqrt() + 1e-5, value=-rate)
