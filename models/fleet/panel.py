"""The experts at work, each kept from harming the others."""

import logging
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..core.contract import Forecast, Model
from ..core.state import flagged
from ..core.window import Surroundings, Window

log = logging.getLogger(__name__)

SILENT = "has no forecast for any meter"
_LONGEST_REST_H = 6
_NAMED = 5

T = TypeVar("T")


class Opinion(NamedTuple):
    mean: Tensor  # (meter, lead) kW, NaN where the expert has none
    quantiles: Tensor | None  # (meter, lead, level) kW, of no meaning where the mean is NaN
    said: Forecast
    diverged: Tensor  # (meter,)


@dataclass
class _Fault:
    text: str
    count: int  # of failures in a row
    retry_slot: int


class Panel:
    """An expert that raises, or gives nonsense for every meter, rests for 1, 2, 4... slots, up to six hours.

    One that gives nonsense for some meters is left out for those, and forgets them. A restart tries all at once.
    """

    def __init__(self, experts: Mapping[str, Model]) -> None:
        self.experts = experts
        self._faults: dict[str, _Fault] = {}
        self._diverged: dict[str, list[str]] = {}  # in this step
        self._heard: set[str] = set()

    @property
    def faults(self) -> dict[str, str]:
        """What is wrong with each expert that is failing."""
        return {name: fault.text for name, fault in self._faults.items()}

    def survey(self, window: Window) -> None:
        self._diverged, self._heard = {}, set()
        for name, expert in self.experts.items():
            self._try(name, window, expert.survey)

    def learn(self, window: Window) -> None:
        for name, expert in self.experts.items():
            self._try(name, window, expert.learn)

    def unlearn(
        self, window: Window, around: Surroundings, age: int, rows: NDArray[np.int64], kw: NDArray[np.float32]
    ) -> None:
        index, load = window.tensor(rows), window.tensor(kw)
        for name, expert in self.experts.items():
            self._try(name, window, lambda _, one: one.unlearn(around, age, index, load), expert)

    def forecast(self, window: Window, largest: Tensor) -> dict[str, Opinion]:
        """Those of the experts that work. `largest` is the size of each meter's largest load."""
        opinions = {name: self._try(name, window, _opinion, expert, largest) for name, expert in self.experts.items()}
        return {name: opinion for name, opinion in opinions.items() if opinion}

    def remember(self, window: Window, opinions: Mapping[str, Opinion]) -> None:
        for name, opinion in opinions.items():
            self._try(name, window, self._remember, name, opinion)

    def review(self, window: Window) -> None:
        """End the step. `window` holds the whole fleet."""
        for name in self.experts:
            if self._is_resting(name, window):
                continue
            if meters := self._diverged.get(name):
                others = f" and {len(meters) - _NAMED} more" if len(meters) > _NAMED else ""
                text = f"diverged and starts afresh for {', '.join(map(repr, meters[:_NAMED]))}{others}"
                self._fail(name, window, text, rests=len(meters) == len(window.meters))
            elif name not in self._heard:
                self._fail(name, window, SILENT, rests=False)
            elif self._faults.pop(name, None):
                log.info("%s forecasts again", name)

    def forget(self, meters: list[str]) -> None:
        """These ids are gone."""
        for name, expert in self.experts.items():
            try:
                expert.forget(meters)
            except (Exception, SystemExit) as error:
                log.warning("%s could not forget %s: %s", name, meters[0], explain(error))

    def _remember(self, window: Window, name: str, opinion: Opinion) -> None:
        self.experts[name].remember(window, opinion.said)
        if opinion.mean.is_meta or not opinion.mean.isnan().all():
            self._heard.add(name)
        if len(rows := flagged(opinion.diverged)):
            meters = [window.meters[row] for row in rows.tolist()]
            self._diverged.setdefault(name, []).extend(meters)
            self.experts[name].reset(window.rows.start + rows, meters)

    def _is_resting(self, name: str, window: Window) -> bool:
        return name in self._faults and window.slot < self._faults[name].retry_slot

    def _try(self, name: str, window: Window, work: Callable[..., T], *arguments: object) -> T | None:
        if self._is_resting(name, window):
            return None
        try:
            return work(window, *arguments)
        except (Exception, SystemExit) as error:
            self._fail(name, window, f"raised {explain(error)}", rests=True)
            return None

    def _fail(self, name: str, window: Window, text: str, *, rests: bool) -> None:
        before = self._faults.get(name)
        count = before.count + 1 if before and (before.text == SILENT) == (text == SILENT) else 1
        rest = min(2 ** min(count - 1, 16), _LONGEST_REST_H * window.spec.hour) if rests else 0
        self._faults[name] = _Fault(text, count, window.slot + rest)
        if count == 1 or (text != SILENT and count.bit_count() == 1):  # ever more rarely
            log.warning("%s %s%s", name, text, "; forecasts go on without it" if rests else "")


def explain(error: BaseException) -> str:
    """On one line, with the place where it was raised."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    message = " ".join(str(error).split())[:200].encode(errors="replace").decode()
    return f"{type(error).__name__}: {message} ({Path(place.filename).name}, line {place.lineno})"


def _opinion(window: Window, expert: Model, largest: Tensor) -> Opinion:
    said = expert.forecast(window)
    size = said.mean.abs()
    if said.quantiles is not None:
        size = size.maximum(said.quantiles[..., -1].abs()).maximum(said.quantiles[..., 0].abs())
    if expert.may_abstain:
        size = size.masked_fill(said.mean.isnan(), 0)
    diverged = ~(size.amax(1) <= expert.reach * largest.clamp(min=0.1))
    mean, quantiles = said.mean.masked_fill(diverged[:, None], torch.nan), said.quantiles
    if missing := window.spec.leads - mean.shape[1]:
        mean = pad(mean, (0, missing), value=torch.nan)
        quantiles = None if quantiles is None else pad(quantiles, (0, 0, 0, missing))
    return Opinion(mean, quantiles, said, diverged)
