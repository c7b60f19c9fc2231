"""The default model: experts of different strengths, blended by their recent errors."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from ..core.contract import Forecast
from ..core.names import FORMER, weight_key
from ..core.spec import Spec
from ..core.state import Stateful
from ..core.window import Window
from .blend import Blend
from .changes import Changes
from .correction import Correction, Sensing
from .panel import Opinion

INPUT = "input "  # begins the name of an input's part
_FALL_BACKS = ("persistence", "profile")
_NEED_HISTORY = ("persistence", "clsaf", "shared-frozen", "shared")
_BLIND_DAYS = 25  # without a load, after which those have little left to look at


class Auto:
    """A weighted mean of the experts that have an opinion, with weights learned per meter and per group of leads.

    The quantiles are those of the experts that have any, moved along with the mean. The state is `default` while the
    fall-backs outweigh the rest.
    """

    def __init__(self, spec: Spec) -> None:
        self._names = spec.experts
        self._blend, self._changes, sensing = Blend(spec), Changes(spec), Sensing(spec)
        self.corrections: dict[str, Correction] = {"sensing": sensing}  # the fleet adds one for each input
        self.parts: dict[str, Stateful] = {"blend": self._blend, "changes": self._changes, "sensing": sensing}
        self._needs_history = torch.tensor([name in _NEED_HISTORY for name in spec.experts], device=spec.device)

    def learn(self, window: Window) -> None:
        self._blend.learn(window)
        self._changes.learn(window)
        for correction in self.corrections.values():
            correction.learn(window)

    def combine(self, window: Window, opinions: Mapping[str, Opinion]) -> tuple[Forecast, Callable[[], None]]:
        """The forecast, and what to call if it is issued."""
        spec = window.spec
        absent = window.last.new_full((len(window.meters), spec.leads), torch.nan)
        means = torch.stack([opinions[name].mean if name in opinions else absent for name in self._names], 1)
        if "profile" in opinions and (window.gap >= _BLIND_DAYS * spec.day).any():
            is_blind = window.tensor(window.gap >= _BLIND_DAYS * spec.day)
            means.masked_fill_((is_blind[:, None] & self._needs_history)[..., None], torch.nan)
        weights = self._blend.weights(window, means == means)
        plain = (weights * means.nan_to_num()).sum(1)
        mean = plain = torch.where(plain == plain, plain, window.latest[:, None])
        weight_of = dict(zip(self._names, weights.nan_to_num_().unbind(1), strict=True))
        quantiles = _quantiles(mean, [(weight_of[name], opinion) for name, opinion in opinions.items()])
        proposals = {name: one.propose(window, plain) for name, one in self.corrections.items() if one.applies(window)}
        if proposals:
            shift = torch.stack([proposal.shift for proposal in proposals.values()]).sum(0)
            mean, quantiles = mean + shift, None if quantiles is None else quantiles + shift[..., None]
        others = [index for index, name in enumerate(self._names) if name not in _FALL_BACKS]
        reasons = {
            **{key: value for opinion in opinions.values() for key, value in opinion.said.reasons.items()},
            "state": (weights[:, others, 0].sum(1) > 0.5).float(),
            **{weight_key(name): torch.zeros_like(window.last) for name in FORMER},
            **{weight_key(name): weight[:, 0] for name, weight in weight_of.items()},
            **self._changes.reasons(window),
        }
        for name, (_, row) in window.around.inputs.items():
            shift = proposals[INPUT + name].shift if INPUT + name in proposals else torch.zeros_like(mean)
            largest = shift.gather(1, shift.abs().argmax(1, keepdim=True))[:, 0]
            reasons[f"input_{name}"] = largest.masked_fill(window.tensor(row == 0), torch.nan)

        def remember() -> None:
            self._blend.remember(window, plain, means)
            for name, proposal in proposals.items():
                self.corrections[name].remember(window, mean - proposal.shift, proposal)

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
