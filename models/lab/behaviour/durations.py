"""The two baselines of Markovic et al. 2021, §4.1: a distribution of the load for each length of absence."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...core.contract import Forecast, Model
from ...core.spec import LEVELS
from ...core.state import Arrays
from ...core.window import Window
from .presence import CELLS, STATES, busy_level, change_rates, coming_states, past_states, presence

_BINS = 128
_ATOMS = 50
_GROWTH = 1.25  # a young meter is refitted whenever it has so many times the slots of its last fit


class DurationModel(Model):
    """The paper's models are told who is present in the next slot. These forecast that too, and so reach every lead.

    A forecast is the mixture of the states' distributions, worked out where the paper draws from it 100 times. Loads
    are fractions of the window's peak, which stands for the installed power. All is refitted at the end of each day.
    """

    parameters: int  # of one distribution

    @abstractmethod
    def fit(self, fractions: Tensor, weights: Tensor) -> Tensor:
        """(..., parameter) from (..., point) fractions, whose weights add up to 1."""

    @abstractmethod
    def mean(self, law: Tensor) -> Tensor:
        """Of (..., parameter) distributions."""

    @abstractmethod
    def atoms(self, law: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """(..., atom) fractions and their probabilities, by inverse transformation of evenly spaced levels."""

    def new_rows(self, meters: Sequence[str]) -> dict[str, Tensor]:
        count = len(meters)
        return {
            "law": torch.ones(count, STATES, self.parameters),
            "range": torch.zeros(count, 2),  # kW at the fraction 0, and from there to the fraction 1
            "busy_level": torch.zeros(count),
            "rates": torch.zeros(count, 2, CELLS),
        }

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        return {"fitted_on": np.zeros(len(meters), np.int64)}  # how many slots had been seen by then

    def learn(self, window: Window) -> None:
        fitted_on = self.notes["fitted_on"][window.rows]
        is_due = (window.seen >= _GROWTH * fitted_on) | window.ends_the_day
        if len(due := np.flatnonzero(is_due)):
            for name, values in self._refit(window if is_due.all() else window.select(due)).items():
                self.rows[name][window.tensor(window.rows.start + due)] = values
            fitted_on[due] = window.seen[due]

    def forecast(self, window: Window) -> Forecast:
        law, level, rates = (self.rows[name][window.rows] for name in ("law", "busy_level", "rates"))
        floor, span = self.rows["range"][window.rows].T[..., None]
        states = coming_states(window, level, rates)
        mean = (states * self.mean(law)[:, None]).sum(-1)

        atoms, chances = self.atoms(law, (torch.arange(_ATOMS, device=law.device) + 0.5) / _ATOMS)
        ordered, order = atoms.flatten(1).clamp(0, 1).sort(stable=True)
        own = (torch.eye(STATES, device=law.device)[..., None] * chances[:, None]).flatten(2)  # (meter, state, atom)
        below = states @ own.gather(2, order[:, None].expand_as(own)).cumsum(2)
        levels = torch.tensor(LEVELS, device=law.device).repeat(*mean.shape, 1)
        places = torch.searchsorted(below, levels).clamp(max=ordered.shape[1] - 1)
        quantiles = ordered.gather(1, places.flatten(1)).view_as(places)
        return Forecast(floor + span * mean, floor[..., None] + span[..., None] * quantiles)

    def _refit(self, window: Window) -> dict[str, Tensor]:
        low, high = window.bounds
        floor = low.clamp(max=0)
        load = torch.where(window.measured, window.load, torch.nan)
        load[:, -1] = torch.where(load.isnan().all(1), window.latest, load[:, -1])
        level = busy_level(load)
        present = presence(window, level, self.spec.past)
        fractions = ((load - floor[:, None]) / (high - floor).clamp(min=1e-12)[:, None]).clamp(0, 1)
        return {
            "law": self.fit(*_histograms(fractions, past_states(present, self.spec.hour))),
            "range": torch.stack([floor, high - floor], 1),
            "busy_level": level,
            "rates": change_rates(window, present),
        }


def _histograms(fractions: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
    """Each (meter, state, bin)'s mean and its share of the state's slots, so that a fit costs the same at any step.

    Bins are narrowest near 0, where standby loads are. A state that never occurred is like all slots together.
    """
    known, fractions = (fractions == fractions).float(), fractions.nan_to_num()
    bins = states * _BINS + (fractions.sqrt() * (_BINS - 1)).long()
    sums = fractions.new_zeros(2, len(bins), STATES * _BINS)
    sums = sums.scatter_add_(2, bins.expand(2, -1, -1), torch.stack([known, fractions])).unflatten(2, (STATES, _BINS))
    counts, totals = torch.where(sums[0].sum(-1, True) > 0, sums, sums.sum(2, True))
    return totals / counts.clamp(min=1), counts / counts.sum(-1, True)
