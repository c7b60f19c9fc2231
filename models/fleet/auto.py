"""The default model: experts of different strengths, blended by their recent errors."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..core.contract import Forecast
from ..core.names import weight_key
from ..core.spec import Spec
from ..core.state import Stateful
from ..core.window import Window
from .blend import Blend
from .changes import Changes
from .panel import Opinion
from .sensing import Sensing

_FALL_BACKS = ("persistence", "profile")


class Auto:
    """A weighted mean of the experts that have an opinion, with weights learned per meter and per group of leads.

    The quantiles are those of the experts that have any, moved along with the mean. The state is `default` while the
    fall-backs outweigh the rest.
    """

    def __init__(self, spec: Spec) -> None:
        self._names = spec.experts
        self._blend, self._changes, self._sensing = Blend(spec), Changes(spec), Sensing(spec)
        self.parts: dict[str, Stateful] = {"blend": self._blend, "changes": self._changes, "sensing": self._sensing}

    def learn(self, window: Window) -> None:
        self._blend.learn(window)
        self._changes.learn(window)
        self._sensing.learn(window)

    def combine(self, window: Window, opinions: Mapping[str, Opinion]) -> tuple[Forecast, Callable[[], None]]:
        """The forecast, and what to call if it is issued."""
        absent = window.last.new_full((len(window.meters), window.spec.leads), torch.nan)
        means = torch.stack([opinions[name].mean if name in opinions else absent for name in self._names], 1)
        weights = self._blend.weights(window, means == means)
        plain = (weights * means.nan_to_num()).sum(1)
        mean = plain = torch.where(plain == plain, plain, window.latest[:, None])
        weight_of = dict(zip(self._names, weights.nan_to_num_().unbind(1), strict=True))
        quantiles = _quantiles(mean, [(weight_of[name], opinion) for name, opinion in opinions.items()])
        if (sensed := self._sensing.propose(window, plain)) is not None:
            shift = self._sensing.shift(window, sensed)
            mean, quantiles = mean + shift, None if quantiles is None else quantiles + shift[..., None]
        others = [index for index, name in enumerate(self._names) if name not in _FALL_BACKS]
        reasons = {
            **{key: value for opinion in opinions.values() for key, value in opinion.said.reasons.items()},
            "state": (weights[:, others, 0].sum(1) > 0.5).float(),
            **{weight_key(name): weight[:, 0] for name, weight in weight_of.items()},
            **self._changes.reasons(window),
        }

        def remember() -> None:
            self._blend.remember(window, plain, means)
            if sensed is not None:
                self._sensing.remember(window, sensed)

        return Forecast(mean, quantiles, reasons), remember


def _quantiles(mean: Tensor, weighted: Sequence[tuple[Tensor, Opinion]]) -> Tensor | None:
    """Those of the experts that have any, in proportion to their weights. NaN where none of these has an opinion.

    They follow the blend's mean only in part while these experts lead, since a skewed load's mean is not its median.
    """
    own = [(weight, one.mean, one.quantiles) for weight, one in weighted if one.quantiles is not None]
    if not own:
        return None
    total = torch.stack([weight for weight, _, _ in own]).sum(0)
    own_mean = sum(weight / total * its_mean.nan_to_num() for weight, its_mean, _ in own)
    quantiles = ((1 - total / 2) * (mean - own_mean))[..., None]
    for weight, _, its_quantiles in own:
        quantiles = torch.addcmul(quantiles, (weight / total)[..., None], its_quantiles.nan_to_num(0, 0, 0))
    return quantiles
