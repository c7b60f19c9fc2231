"""Pretraining the shared network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...core.spec import seeded
from ...experts.pretrained.features import features
from ...experts.pretrained.network import SharedNetwork, choose_leads, loss
from .augment import Source, draw

_STEPS_S, _STEP_SHARES = (3600, 1800, 900, 300), (0.66, 0.2, 0.09, 0.05)
_BATCH_WINDOWS = 256


@dataclass(frozen=True)
class Examples:
    """Windows on the first axis, in half precision."""

    leads: Tensor  # (window, feature, kept lead)
    context: Tensor  # (window, feature)
    calendar: Tensor  # (window, feature, kept lead)
    target: Tensor  # (window, kept lead)
    hardness: Tensor  # (window, kept lead)


@torch.no_grad()
def make_examples(sources: Sequence[Source], draws: int, seed: int, advance: Callable[[], object]) -> Examples:
    shares = np.array([source.share for source in sources])
    parts = []
    for number in range(draws):
        random = seeded("pretrain", seed, number)
        source = sources[random.choice(len(sources), p=shares / shares.sum())]
        window, future = draw(random, source, int(random.choice(_STEPS_S, p=_STEP_SHARES)))
        advance()
        if not len(future):
            continue
        leads = torch.from_numpy(choose_leads(random, len(future), window.spec))
        kept = features(window).sample(torch.arange(len(future)), leads)
        target = ((future.gather(1, leads) - kept["base"]) / kept["unit"]).clamp(-12, 12)
        pieces = (kept["leads"], kept["context"], kept["calendar"], target, kept["hardness"])
        parts.append([piece.half().contiguous() for piece in pieces])
    return Examples(*(torch.cat(column) for column in zip(*parts, strict=True)))


def fit(network: SharedNetwork, examples: Examples, updates: int, seed: int, advance: Callable[[], object]) -> float:
    """Train in place, and return the mean loss over the last updates."""
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=updates, pct_start=0.05)
    random, running = seeded("fit", seed), 0.0
    for _ in range(updates):
        picks = torch.from_numpy(random.integers(len(examples.target), size=_BATCH_WINDOWS))
        batch = {
            name: values[picks].movedim(0, -1).to(torch.float32, memory_format=torch.contiguous_format)
            for name, values in vars(examples).items()
        }
        value = loss(network(batch["leads"], batch["context"], batch["calendar"]), batch["target"], batch["hardness"])
        optimiser.zero_grad()
        value.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        running += 0.002 * (value.item() - running)
        advance()
    return running
