"""Any windowed network as a model of the fleet."""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from ...core.contract import Forecast, Model
from ...core.recipe import Recipe
from ...core.spec import Spec, seeded
from ...core.state import Arrays, Description, Stateful
from ...core.window import Window
from ..networks.descent import update
from ..series import Index, Series
from .fitting import new_predictor, recipe_for
from .predictor import Predictor

_MARGIN = 0.25  # how far a forecast may leave the range of the last 30 days, as a share of that range
_METERS_A_SLOT = 32  # that one network learns from
_MOST_BATCH = 64
_TUNING_SHARE = 0.1  # of the learning rate, for a network that is already trained


class Windowed(Model):
    """A meter gets the network that was trained for it, or else the common one.

    Without a trained common network, a new one learns as slots close. Learning is a fixed quota of mini-batches a slot
    from the last 30 days, so its cost does not grow with the fleet.
    """

    def __init__(self, name: str, spec: Spec) -> None:
        super().__init__(spec)
        trained = spec.trained.get(name)
        if trained and trained.step_s != spec.step_s:
            minutes = trained.step_s // 60
            raise ValueError(f"{name} was trained on slots of {minutes} minutes: use that step, or train it again")
        recipe = trained.recipe if trained else recipe_for(name, spec)
        self._origin = f"untrained, with {dict(spec.network) or 'its defaults'}"
        if trained:
            self._origin = f"trained ({trained.digest}){' and learning online' if spec.online else ''}"
        self._from_slot = trained.from_slot if trained else None
        rate = recipe.learning_rate * _TUNING_SHARE if spec.online else 0
        self._learners = {
            fit.meter: _Learner(spec, recipe, copy.deepcopy(fit.predictor).to(spec.device), rate)
            for fit in (trained.fits if trained else ())
        }
        if None not in self._learners:
            predictor = new_predictor(name, recipe, spec, recipe.input_names)
            self._learners[None] = _Learner(spec, recipe, predictor, recipe.learning_rate)
        self._number_of = {meter: number for number, meter in enumerate(self._learners)}
        self.parts.update({str(number): learner for number, learner in enumerate(self._learners.values())})

    def describe(self) -> Description:
        return {**super().describe(), "network": self._origin}

    def new_notes(self, meters: Sequence[str]) -> Arrays:
        return {"network": np.array([self._number_of.get(meter, self._number_of[None]) for meter in meters], np.int64)}

    def survey(self, window: Window) -> None:
        if not self._is_early(window):
            for learner, rows in self._shares(window):
                learner.learn(window, rows[window.fresh[rows].any(1) & (window.lifetime[rows] > self.spec.day)])

    def forecast(self, window: Window) -> Forecast:
        mean = window.latest[:, None].repeat(1, self.spec.leads)
        if not self._is_early(window):
            low, high = window.bounds
            low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
            for learner, rows in self._shares(window):
                index = window.tensor(rows)
                kw = learner.predictor.forecast(Series.of(window, rows), self.spec.leads, low[index], high[index])
                mean[index] = torch.where(window.load[index].isfinite().any(1, keepdim=True), kw, mean[index])
        return Forecast(mean)

    def _is_early(self, window: Window) -> bool:
        return self._from_slot is not None and window.slot < self._from_slot

    def _shares(self, window: Window) -> list[tuple["_Learner", Index]]:
        numbers, learners = self.notes["network"][window.rows], list(self._learners.values())
        return [(learners[number], np.flatnonzero(numbers == number)) for number in np.unique(numbers).tolist()]


class _Learner(Stateful):
    """One network, with the state of Adam if its `rate` lets it learn."""

    def __init__(self, spec: Spec, recipe: Recipe, predictor: Predictor, rate: float) -> None:
        super().__init__(spec)
        self.predictor, self._recipe = predictor, recipe
        self._adam = torch.optim.Adam(predictor.parameters(), rate) if rate else None
        if self._adam is None:
            return
        for name, weights in predictor.named_parameters():
            steps = np.zeros((1,), np.float32)
            moments = {key: torch.zeros_like(weights) for key in ("exp_avg", "exp_avg_sq")}
            self._adam.state[weights] = {"step": torch.from_numpy(steps)[0], **moments}
            self.whole.update({name: weights.detach(), f"{name}.step": steps})
            self.whole.update({f"{name}.{key}": moment for key, moment in moments.items()})

    def learn(self, window: Window, rows: Index) -> None:
        if self._adam is None or not len(rows):
            return
        draws = seeded("online", self._recipe.seed, window.slot)
        rows = np.sort(draws.permutation(rows)[:_METERS_A_SLOT])
        chosen = window.select(rows)
        series = Series(self.spec, chosen.load, chosen.measured, chosen.around)
        ages = np.minimum(chosen.lifetime, self.spec.past - self.predictor.shape.window)
        for _ in range(2 if self.spec.hour == 1 else 1):
            picks = draws.integers(len(rows), size=min(self._recipe.batch_size, _MOST_BATCH))
            columns = series.slots - 2 - draws.integers(ages[picks] - 1)
            batch = self.predictor.samples(series, picks, columns, series.slots)
            update(self.predictor.network, self._adam, batch, self._recipe.gradient_clip)
