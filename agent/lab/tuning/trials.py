"""One trial: a network trained with some settings, unless time runs out."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ....connectors.domain.errors import InputError
from ....models.core.recipe import Recipe
from ....models.lab.series import Series
from ....models.lab.training.fitting import Epoch, fit
from ....models.lab.training.trained import Trained
from ..training.training import OnEpoch
from .searches.base import Point


class OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Trial:
    settings: Point  # those that differ from the start
    error: float  # as `Trained.error`, or infinite if the training failed
    seconds: float
    failure: str | None = None


@dataclass(frozen=True)
class Trainer:
    """It can be pickled if `clock` and `on_epoch` can, and so be sent to another process."""

    model: str
    start: Recipe
    series: Series
    meters: Sequence[str]
    until_s: int
    deadline_s: float = math.inf  # on `clock`
    clock: Callable[[], float] = time.monotonic
    on_epoch: OnEpoch | None = None

    def recipe(self, settings: Point) -> Recipe:
        return replace(self.start, **settings)

    def __call__(self, settings: Point) -> tuple[Trial, Trained | None]:
        began_s, has_begun = self._now_s(), False

        def hear(epoch: Epoch) -> None:
            nonlocal has_begun
            has_begun = True
            self._now_s()
            if self.on_epoch:
                self.on_epoch(epoch)

        try:
            trained = fit(self.model, self.recipe(settings), self.series, self.meters, hear)
        except ValueError as error:
            if not settings and not has_begun:  # the fault lies in the history or in the user's own settings
                raise InputError(str(error)) from error
            return Trial(settings, math.inf, self.clock() - began_s, str(error)), None
        return Trial(settings, trained.error, self.clock() - began_s), replace(trained, until_s=self.until_s)

    def _now_s(self) -> float:
        if (now_s := self.clock()) >= self.deadline_s:
            raise OutOfTime
        return now_s
