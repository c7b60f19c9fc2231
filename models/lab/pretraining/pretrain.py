"""Pretraining the shared network."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...core.spec import Spec, seeded
from ...experts.pretrained.features import Features, widths
from ...experts.pretrained.inputs import INPUTS
from ...experts.pretrained.network import SharedNetwork, Sizes, Widths, loss
from . import muon
from .augment import draw
from .examples import Pool, make_examples
from .excerpts import Source

_POOL_FLEETS = 5000  # about 3 GB
_BATCH_WINDOWS = 1024
_DRAWS_AN_UPDATE = 2  # so an example is seen about five times; at eleven, the network learned noise by heart
_RATE, _DECAY = 0.0015, 0.25


def untrained(source: Source, seed: int) -> SharedNetwork:
    """One that reads every input."""
    window, _ = draw(seeded("widths"), source, Spec())
    torch.manual_seed(seed)
    return SharedNetwork(widths(window, INPUTS), Sizes())


def fit(network: SharedNetwork, sources: Sequence[Source], draws: int, seed: int) -> Iterator[float]:
    """Train in place, on ever new fleets. After each draw it gives the running loss."""
    layers = [layer.weight for layer in network.modules() if isinstance(layer, torch.nn.Linear)]
    momenta = {one: torch.zeros_like(one) for one in layers if one is not network.head.weight and min(one.shape) >= 16}
    rest: list[Tensor] = [one for one in network.parameters() if one not in momenta]
    adam = torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=_DECAY, fused=True)
    pool, first, running = Pool(min(draws, _POOL_FLEETS)), draws // 10, 1.0
    for number in range(draws):
        random = seeded("pretrain", seed, draws + number)
        if examples := make_examples(random, sources, network.inputs):
            pool.add(random, examples)
        if pool and number >= first and number % _DRAWS_AN_UPDATE == 0:
            done = (number - first + 0.5) / (draws - first)
            rate = adam.param_groups[0]["lr"] = _RATE * min(done / 0.03, 1 - done)
            found, target = pool.batch(random, _BATCH_WINDOWS)
            value = loss(network(found), target, found.hardness + _youth(found, network.inputs))
            network.zero_grad()
            value.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            adam.step()
            for weight, momentum in momenta.items():
                muon.step(weight, momentum, rate, _DECAY)
            running += max(0.002, 1 / ((number - first) // _DRAWS_AN_UPDATE + 1)) * (value.item() - running)
        yield running


def _youth(found: Features, inputs: Widths) -> Tensor:
    """(meter,): more hardness for a meter's first hours, whose errors would drown all others."""
    columns = [name for name, width in inputs["context"].items() for _ in range(width)]
    days = ((found.context[columns.index("days_known")] + 2).exp() - 0.1).clamp(min=0.01)
    return (0.1 / days.square()).clamp(max=8)
