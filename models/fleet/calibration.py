"""Online calibration of quantiles, and each meter's running record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..core.contract import Forecast
from ..core.spec import LEVELS, Spec
from ..core.state import Description, Stateful, flagged
from ..core.window import Window
from .pending import Pending

_MEDIAN = LEVELS.index(0.5)
_LAPLACE = (-2.3, -1.61, -0.69, 0.0, 0.69, 1.61, 2.3)  # quantiles at a mean absolute error of 1
_RATE_PER_HOUR = 0.015
_RECORD_DAYS = 7


class Calibration(Stateful):
    """Quantile tracking, per meter, key lead and level.

    Each quantile's distance from the median is stretched after a miss and shrunk after a hit, by steps that balance at
    the nominal level. The stretch is bounded, so the bands stay finite whatever happens. A model without quantiles of
    its own starts from its recent mean absolute error.
    """

    version = 2

    def __init__(self, spec: Spec, model: str) -> None:
        super().__init__(spec)
        self._model = model
        self._pending = self.parts["ledger"] = Pending(spec, width=2 + len(LEVELS))  # persistence, mean, quantiles
        self._scored = torch.tensor([0, 1, 2 + LEVELS.index(0.1), 2 + LEVELS.index(0.9)], device=spec.device)
        self._levels = torch.tensor(LEVELS, device=spec.device)
        self._laplace = torch.tensor(_LAPLACE, device=spec.device)
        self._side = (self._levels - 0.5).sign()
        # Further ahead, misses come in runs and are known late, so a high rate would only make the bands waver.
        caution = torch.tensor((self._pending.leads / spec.hour).clip(min=1) ** 0.3, dtype=torch.float32)[:, None]
        caution = caution.to(spec.device)
        signs = torch.where(self._side == 0, 0.25 / caution, self._side)
        self._rates = _RATE_PER_HOUR / spec.hour**0.5 * signs / caution

    def describe(self) -> Description:
        return {**super().describe(), "leads": self.spec.leads, "model": self._model}

    def restore(self, saved: Mapping[str, NDArray[Any]], described: Description) -> None:
        if described["version"] == 1:  # it had no ring
            saved = {**{name: array for name, array in self.save().items() if name.startswith("next")}, **saved}
            described = {**described, "version": self.version}
        super().restore(saved, described)

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        keys = (len(meters), len(self._pending.leads))
        return {
            "stretch": torch.zeros(*keys, len(LEVELS)),  # its logarithm; for the median, a shift
            "absolute": torch.zeros(*keys, 2),  # decaying sums of 1 and of absolute errors
            "record": torch.zeros(len(meters), 4),  # of 1, squared errors, those of persistence, and 80% hits
            # A ring of what was issued for the next slot, to score again after a correction.
            "next": torch.zeros(len(meters), _RECORD_DAYS * self.spec.day, 4),  # persistence, mean, q10 and q90
            "next_slot": torch.full((len(meters), _RECORD_DAYS * self.spec.day), -(2**31), dtype=torch.int32),
        }

    def learn(self, window: Window) -> None:
        self.zero(window.rows.start + window.stepped, "stretch", "absolute", "record")
        stretch, absolute, record = (self.rows[name][window.rows] for name in ("stretch", "absolute", "record"))
        rate = 1 / (_RECORD_DAYS * self.spec.day)
        for entries, found, load in self._pending.lessons(window):
            weight = found.float()[..., None]
            errors = load[:, None, None] - entries
            below, not_above = errors[..., 2:] < 0, errors[..., 2:] <= 0
            # A load exactly on a quantile is inside the band, on either side of it.
            hit = torch.where(self._side < 0, below.float(), torch.where(self._side > 0, not_above.float(), 0.0))
            hit[..., _MEDIAN] = (1 - errors[..., 2 + _MEDIAN].sign()) / 2
            stretch.add_(weight * self._rates * (self._levels - hit)).clamp_(-1.5, 1.5)
            stretch[..., _MEDIAN].clamp_(-0.3, 0.3)

            one = torch.ones_like(errors[..., 0])
            absolute.lerp_(torch.stack([one, errors[..., 1].abs()], -1), 2 * rate * weight)
            inside = (not_above[:, 0, -2] & ~below[:, 0, 1]).float()
            latest = torch.stack([one[:, 0], errors[:, 0, 1].square(), errors[:, 0, 0].square(), inside], -1)
            record.lerp_(latest, rate * weight[:, 0])

    def apply(self, window: Window, forecast: Forecast) -> Tensor:
        """The calibrated (meter, lead, level) quantiles."""
        quantiles = self._around_mean(window, forecast.mean) if forecast.quantiles is None else forecast.quantiles
        if len(flagged((absent := quantiles[..., :1].isnan()).flatten(1).any(1))):
            quantiles = torch.where(absent, self._around_mean(window, forecast.mean), quantiles)
        stretch = self._pending.spread(self.rows["stretch"][window.rows])
        median = quantiles[..., _MEDIAN, None]
        shift = stretch[..., _MEDIAN, None] * (quantiles[..., _MEDIAN + 1, None] - quantiles[..., _MEDIAN - 1, None])
        offsets = (quantiles - median) * stretch.exp()
        if window.veiled is not None and window.veiled.any():
            offsets *= self._widening(window, forecast.mean, offsets)
        for inner in range(1, _MEDIAN):  # each level is stretched on its own, so an outer one may have been overtaken
            below, above = _MEDIAN - inner, _MEDIAN + inner
            offsets[..., below - 1].clamp_(max=offsets[..., below])
            offsets[..., above + 1].clamp_(min=offsets[..., above])
        return offsets.add_(median + shift)

    def remember(self, window: Window, issued: Tensor) -> None:
        """Note the (meter, lead, mean and quantiles) forecast that was published."""
        kept = issued[:, self._pending.index]
        entries = torch.cat([window.latest[:, None, None].expand(-1, kept.shape[1], 1), kept], -1)
        self._pending.write(window, entries)
        place = (window.slot + 1) % (_RECORD_DAYS * self.spec.day)
        self.rows["next"][window.rows, place] = entries[:, 0, self._scored]
        self.rows["next_slot"][window.rows, place] = window.slot + 1

    def score_again(self, window: Window, rows: Tensor) -> None:
        """Work out the record of the meters in these rows, which `window` holds, from their loads as they now stand."""
        length = _RECORD_DAYS * self.spec.day
        slots = window.tensor(np.arange(window.slot + 1 - length, window.slot + 1))
        issued, load = self.rows["next"][rows[:, None], slots % length], window.load[:, -length:].nan_to_num()
        counts = window.measured[:, -length:] & (self.rows["next_slot"][rows[:, None], slots % length] == slots)
        counts &= self._pending.teach(window, np.arange(length, 0, -1))
        persistence, mean, low, high = issued.unbind(-1)
        terms = [
            torch.ones_like(load),
            (load - mean).square(),
            (load - persistence).square(),
            (low <= load) & (load <= high),
        ]
        weights = counts * (1 - 1 / length) ** (window.slot - slots) / length
        record = (torch.stack(terms, -1) * weights[..., None]).sum(1)
        self.rows["record"][rows] = torch.where(record[:, :1] > 0, record, self.rows["record"][rows])

    def reasons(self, window: Window) -> dict[str, Tensor]:
        """About the next slot's forecasts over the last week or so; NaN until one has been checked."""
        count, squared, persistence, inside = self.rows["record"][window.rows].unbind(1)
        return {
            "rmse": (squared / count).sqrt(),
            "rmse_persistence": (persistence / count).sqrt(),
            "coverage": inside / count,
        }

    def _widening(self, window: Window, mean: Tensor, offsets: Tensor) -> Tensor:
        """Stand-ins look easier to forecast than loads are, so the bands go by the errors from before them."""
        usual, own = (
            (of[..., -2] - of[..., 1]).mean(1, keepdim=True) for of in (self._around_mean(window, mean), offsets)
        )
        share = window.tensor(np.asarray(window.veiled))[:, None]
        return (1 + (4 * share).clamp(max=1) * ((usual / (own + 1e-12)).clamp(1, 30) - 1))[..., None]

    def _around_mean(self, window: Window, mean: Tensor) -> Tensor:
        count, total = self.rows["absolute"][window.rows].unbind(-1)
        level, deviation = window.week
        guess = torch.where(window.tensor(window.seen < self.spec.day), deviation + 0.3 * level.abs(), deviation)
        prior = 4 / (_RECORD_DAYS * self.spec.day)  # the guess counts as much as two slots' errors
        error = (total + prior * guess[:, None]) / (count + prior)
        return mean[..., None] + self._pending.spread(error[..., None]) * self._laplace
