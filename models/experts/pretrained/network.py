"""The shared network: it decides how far to trust each candidate forecast, and how wide the quantiles are."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import softplus

from ...core.spec import LEVELS, Spec

CANDIDATES, LEAD_FEATURES, CONTEXT_FEATURES, CALENDAR_FEATURES = 29, 35, 79, 15
INPUTS = {"candidates": CANDIDATES, "lead": LEAD_FEATURES, "context": CONTEXT_FEATURES, "calendar": CALENDAR_FEATURES}
_MEDIAN = LEVELS.index(0.5)


class SharedNetwork(nn.Module):
    """Rows are (feature, lead, meter) throughout. What is known of a whole meter is digested once, not per lead."""

    def __init__(self, width: int = 96, narrow: int = 64, context: int = 128) -> None:
        super().__init__()
        self.sizes = {"width": width, "narrow": narrow, "context": context}
        self.digest = nn.Sequential(nn.Linear(CONTEXT_FEATURES, context), nn.SiLU(), nn.Linear(context, width + narrow))
        self.calendar = nn.Linear(CALENDAR_FEATURES, width)
        self.first = nn.Linear(LEAD_FEATURES, width, bias=False)
        self.second = nn.Linear(width, narrow, bias=False)
        self.head = nn.Linear(narrow, CANDIDATES + 2 + len(LEVELS))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def hidden(self, leads: Tensor, context: Tensor, calendar: Tensor) -> Tensor:
        early, late = (
            self.digest(context.T).T.contiguous()[:, None].split([self.first.out_features, self.second.out_features])
        )
        when = _apply(self.calendar.weight, calendar) + self.calendar.bias[:, None, None]
        first = _apply(self.first.weight, (leads * 0.5).clamp_(-3, 3)).add_(early).add_(when).relu_()
        return _apply(self.second.weight, first).add_(late).relu_()

    def forward(self, leads: Tensor, context: Tensor, calendar: Tensor) -> Tensor:
        return read_out(self.head.weight, self.head.bias, self.hidden(leads, context, calendar), leads)


def read_out(weight: Tensor, bias: Tensor, hidden: Tensor, leads: Tensor) -> Tensor:
    """(mean and each level, lead, meter), in the features' unit. The quantiles cannot cross."""
    raw = torch.addmm(bias[:, None], weight, hidden.flatten(1)).unflatten(1, hidden.shape[1:])
    trust, offset, log_width, skew, gaps = raw.split([CANDIDATES, 1, 1, 1, len(LEVELS) - 1])
    width = log_width.clamp(-7, 3).exp()
    mean = 0.1 * (trust * leads[:CANDIDATES]).sum(0, keepdim=True) + 0.3 * offset
    median = mean + width * skew
    steps = 0.5 * width * softplus(gaps)
    below, above = median - steps[:_MEDIAN].cumsum(0).flip(0), median + steps[_MEDIAN:].cumsum(0)
    return torch.cat([mean, below, median, above])


def loss(output: Tensor, target: Tensor, hardness: Tensor) -> Tensor:
    """Nearly squared error for the mean, and pinball loss for the quantiles. A NaN target counts for nothing."""
    known = target == target
    error = (target.nan_to_num() - output) / hardness * known
    levels = torch.tensor(LEVELS, device=output.device).view(-1, *[1] * target.dim())
    pinball = torch.maximum(levels * error[1:], (levels - 1) * error[1:]).mean(0)
    squared = nn.functional.huber_loss(error[0], torch.zeros_like(error[0]), reduction="none", delta=4.0)
    return (squared + 2 * pinball).sum() / known.sum().clamp(min=1)


def choose_leads(random: np.random.Generator, count: int, spec: Spec) -> NDArray[np.int64]:
    """Six lead indexes for each of `count` forecasts: the next slot, one soon after, three within a day, and any.

    A forecast's other leads would teach little more.
    """
    ends = np.minimum([1, spec.day // 6, spec.day, spec.day, spec.day, spec.leads], spec.leads)
    return random.integers(np.minimum(ends - 1, 1), ends, (count, len(ends)))


def _apply(weight: Tensor, rows: Tensor) -> Tensor:
    return torch.unflatten(weight @ rows.flatten(1), 1, rows.shape[1:])
