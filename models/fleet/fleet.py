"""A model at work: the fleet's meters and history, the model, and the calibration of what it publishes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.contract import Forecast
from ..core.history import History
from ..core.spec import LEVELS, Spec
from ..core.state import Stateful
from ..core.window import Surroundings, Window
from ..registry import build
from .calibration import Calibration
from .divergence import has_diverged, restart
from .screening import Screening

_BLOCK_SLOTS = 500 * 24  # meters in a block times slots in a day: enough to hide overheads, few enough for the cache


@dataclass(frozen=True)
class Issued:
    kw: Tensor  # (meter, lead, mean and then each level): finite, with ordered quantiles
    reasons: dict[str, Tensor]  # each (meter,)


class Fleet(Stateful):
    """For each slot: `history.advance`, `admit` any new meters, `history.write` their loads, and `step`.

    Meters stand in the order of their ids, so the order in which they came changes nothing.
    """

    def __init__(self, model: str, spec: Spec) -> None:
        super().__init__(spec)
        self._name = model
        self.history = self.parts["history"] = History(spec)
        self.model = self.parts["model"] = build(model, spec)
        self._calibration = self.parts["calibration"] = Calibration(spec)
        self._screening = self.parts["screening"] = Screening(spec)
        self.meters: list[str] = []
        self.row_of: dict[str, int] = {}
        self.arrange([], np.empty(0, np.int64))

    def admit(self, meters: Iterable[str]) -> None:
        joining = sorted(set(meters) - self.row_of.keys())
        if joining:
            self._reorder([*self.meters, *joining], joining)

    def remove(self, meters: Iterable[str]) -> None:
        leaving = set(meters)
        self._reorder([None if meter in leaving else meter for meter in self.meters], [])

    def rename(self, old: str, new: str) -> None:
        if new in self.row_of:
            raise ValueError(f"there is already a meter {new!r}")
        self._reorder([new if meter == old else meter for meter in self.meters], [])

    def graft(self, donor: "Fleet", meters: Sequence[str]) -> None:
        """Take over what these meters have learned in a fleet of the same settings. Both move to the later slot."""
        newest = max(fleet.history.slot or 0 for fleet in (self, donor))
        for fleet in (self, donor):
            if fleet.history.slot != newest:
                fleet.history.advance(newest)
            fleet.history.rewind()
        self.admit(meters)
        self.adopt(donor, *(np.array([fleet.row_of[meter] for meter in meters], np.int64) for fleet in (donor, self)))

    def _reorder(self, names: Iterable[str | None], joining: list[str]) -> None:
        kept = sorted((name, row) for row, name in enumerate(names) if name is not None)
        self.arrange(joining, np.array([row for _, row in kept], np.int64))
        self.meters = [name for name, _ in kept]
        self.row_of = {name: row for row, name in enumerate(self.meters)}

    @torch.no_grad()
    def step(self, around: Surroundings) -> Issued:
        """Learn from the slots that were written since the last step, and forecast."""
        whole = self.history.window(self.meters, around)
        if self.meters:
            self.model.survey(whole)
        blocks = []
        for window in self._blocks(whole):
            self.model.learn(window)
            self._calibration.learn(window)
            self._screening.learn(window)
            forecast = self.model.forecast(window)
            issued = self._publish(window, forecast)
            self.model.remember(window, forecast)
            restart(self.model, self._name, window, has_diverged(window, forecast))
            self._calibration.remember(window, issued.kw)
            blocks.append(issued)
        return self._join(blocks)

    @torch.no_grad()
    def forecast(self, around: Surroundings) -> Issued:
        """Forecast again, say under other weather, changing nothing."""
        windows = self._blocks(self.history.window(self.meters, around))
        return self._join([self._publish(window, self.model.forecast(window)) for window in windows])

    def _blocks(self, whole: Window) -> Iterator[Window]:
        size = _BLOCK_SLOTS // self.spec.day * (16 if self.spec.device.type == "cuda" else 1)
        count = -(-len(self.meters) // size)
        for number in range(count):
            yield whole.block(len(self.meters) * number // count, len(self.meters) * (number + 1) // count)

    def _publish(self, window: Window, forecast: Forecast) -> Issued:
        """Calibrate, and keep the result within reach of what the meter has done, whatever the model said."""
        kw = torch.cat([forecast.mean[..., None], self._calibration.apply(window, forecast)], -1)
        low, high = window.bounds
        reach = 2 * torch.maximum(high - low, torch.maximum(low.abs(), high.abs()))
        floor = torch.where(window.tensor(self.history.notes["exported"][window.rows]), low - reach, 0)
        kw = torch.where(kw.isfinite(), kw, window.latest[:, None, None])
        kw = kw.maximum(floor[:, None, None]).minimum((high + reach)[:, None, None])
        return Issued(kw, {**forecast.reasons, **self._calibration.reasons(window), **self._screening.reasons(window)})

    def _join(self, blocks: list[Issued]) -> Issued:
        if not blocks:
            return Issued(torch.zeros(0, self.spec.leads, 1 + len(LEVELS), device=self.spec.device), {})
        reasons = {name: torch.cat([block.reasons[name] for block in blocks]) for name in blocks[0].reasons}
        return Issued(torch.cat([block.kw for block in blocks]), reasons)
