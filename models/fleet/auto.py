"""The default model: experts of different strengths, blended by their recent errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..core.contract import Forecast, Model
from ..core.spec import Spec
from ..core.window import Window
from ..experts.clsaf import ClsafExpert
from ..registry import build
from .blend import Blend
from .changes import Changes
from .divergence import has_diverged, restart
from .sensing import Sensing

# The experts, and their weights for a meter of which nothing is known.
PRIORS = {"persistence": 0.02, "profile": 0.04, "clsaf": 0.04, "shared-frozen": 0.45, "shared": 0.45}
_OTHER_PRIOR = 0.2
_FALL_BACKS = ("persistence", "profile")


@dataclass(frozen=True)
class _Blended(Forecast):
    experts: Sequence[Forecast] = ()
    means: Tensor = field(default_factory=Tensor)  # (meter, expert, lead), NaN where an expert gives none
    diverged: Tensor = field(default_factory=Tensor)  # (meter, expert)
    plain: Tensor = field(default_factory=Tensor)  # the mean before the sensors' correction
    sensed: Tensor | None = None


class Auto(Model):
    """A weighted mean of its experts, with weights learned per meter and per group of leads.

    The quantiles are those of the experts that have any, moved along with the mean. An expert that diverges for a
    meter is left out of that forecast and starts afresh. The state is `default` while the fall-backs outweigh the rest.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        names = spec.experts or tuple(PRIORS)
        if "auto" in names or len(set(names)) < len(names):
            raise ValueError("auto.experts: name each expert once, and not `auto` itself")
        self._experts = {
            name: ClsafExpert(replace(spec, leads=1)) if name == "clsaf" else build(name, spec) for name in names
        }
        self._blend = Blend(spec, [PRIORS.get(name, _OTHER_PRIOR) for name in names])
        self._changes = Changes(spec)
        self._sensing = Sensing(spec)
        self.parts.update(self._experts, blend=self._blend, changes=self._changes, sensing=self._sensing)

    def survey(self, window: Window) -> None:
        for expert in self._experts.values():
            expert.survey(window)

    def learn(self, window: Window) -> None:
        for expert in self._experts.values():
            expert.learn(window)
        self._blend.learn(window)
        self._changes.learn(window)
        self._sensing.learn(window)

    def forecast(self, window: Window) -> Forecast:
        experts = [expert.forecast(window) for expert in self._experts.values()]
        diverged = torch.stack([has_diverged(window, expert) for expert in experts], 1)
        means = window.last.new_full((len(window.meters), len(experts), self.spec.leads), torch.nan)
        for index, expert in enumerate(experts):
            means[:, index, : expert.mean.shape[1]] = expert.mean
        means.masked_fill_(diverged[..., None], torch.nan)
        weights = self._blend.weights(window, means == means)
        mean = (weights * means.nan_to_num()).sum(1)
        mean = torch.where(mean == mean, mean, window.latest[:, None])
        quantiles = _quantiles(mean, experts, weights)
        reasons = self._reasons(experts, weights[..., 0]) | self._changes.reasons(window)
        sensed = self._sensing.propose(window, mean)
        blended = _Blended(mean, quantiles, reasons, experts, means, diverged, mean, sensed)
        if sensed is None:
            return blended
        shift = self._sensing.shift(window, sensed)
        return replace(
            blended, mean=mean + shift, quantiles=None if quantiles is None else quantiles + shift[..., None]
        )

    def remember(self, window: Window, forecast: Forecast) -> None:
        assert isinstance(forecast, _Blended)
        self._blend.remember(window, forecast.plain, forecast.means)
        if forecast.sensed is not None:
            self._sensing.remember(window, forecast.sensed)
        for index, (name, expert) in enumerate(self._experts.items()):
            expert.remember(window, forecast.experts[index])
            restart(expert, name, window, forecast.diverged[:, index])

    def _reasons(self, experts: Sequence[Forecast], next_weights: Tensor) -> dict[str, Tensor]:
        weights = dict(zip(self._experts, next_weights.unbind(1), strict=True))
        fall_backs = [index for index, name in enumerate(weights) if name in _FALL_BACKS]
        return {
            **{key: value for expert in experts for key, value in expert.reasons.items()},
            "state": (next_weights[:, fall_backs].sum(1) < 0.5).float(),
            **{f"weight_{name.replace('-', '_')}": weight for name, weight in weights.items()},
        }


def _quantiles(mean: Tensor, experts: Sequence[Forecast], weights: Tensor) -> Tensor | None:
    """Those of the experts that have any, in proportion to their weights.

    They follow the blend's mean only in part while these experts lead, since a skewed load's mean is not its median.
    """
    own = {index: expert.quantiles for index, expert in enumerate(experts) if expert.quantiles is not None}
    if not own:
        return None
    total = weights[:, list(own)].sum(1)
    shares = {index: weights[:, index] / (total + 1e-30) for index in own}
    own_mean = sum(share * experts[index].mean.nan_to_num(0, 0, 0) for index, share in shares.items())
    quantiles = ((1 - total / 2) * (mean - own_mean))[..., None]
    for index, share in shares.items():
        quantiles = torch.addcmul(quantiles, share[..., None], own[index].nan_to_num(0, 0, 0))
    return quantiles
