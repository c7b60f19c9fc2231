"""From load files to the weights of the shared network."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from rich.progress import Progress

from ...connectors.domain.errors import InputError
from ...connectors.domain.grid import DAY_S
from ...connectors.domain.slots import Quality
from ...connectors.files.options import Note
from ...models.experts.pretrained.network import SharedNetwork
from ...models.experts.pretrained.weights import to_bytes
from ...models.lab.pretraining.augment import Source
from ...models.lab.pretraining.pretrain import fit, make_examples
from ..config.forecasting import Forecasting
from ..config.section import Section, validated
from ..past.reading import read_loads, read_weather
from ..past.walk import Past
from .training.series import surroundings_of

_LEAST_DAYS = 42


class Ingredient(Section):
    load: Path
    weather: Path | None = None
    timezone: str | None = None
    share: float = Field(1, gt=0, description="How often this file is drawn from, relative to the others.")


class Recipe(Section):
    sources: tuple[Ingredient, ...] = Field(min_length=1)


def read_source(ingredient: Ingredient, folder: Path, note: Note) -> Source:
    zone = ingredient.timezone
    validated(Forecasting, {"timezone": zone or "UTC"})
    loads = read_loads(folder / ingredient.load, step_s=None, timezone=zone, note=note)
    grid, count = loads.grid, len(loads.kw)
    if count * grid.step_s < _LEAST_DAYS * DAY_S:
        raise InputError(f"{ingredient.load} covers under {_LEAST_DAYS} days, which is too little to pretrain on")
    weather = read_weather(folder / ingredient.weather, timezone=zone, note=note) if ingredient.weather else None
    settings = validated(Forecasting, {"timezone": grid.timezone, "step": grid.step_s})
    around = surroundings_of(Past(loads, weather), settings, [""], count, ahead=0)  # one station for all
    return Source(
        grid.step_s, np.where(loads.quality == Quality.MEASURED, loads.kw, np.nan).T, around, ingredient.share
    )


def pretrain(sources: Sequence[Source], draws: int, seed: int, progress: Progress) -> tuple[bytes, float]:
    """The weights as a safetensors file, and the final training loss."""
    drawing = progress.add_task("Drawing fleets", total=draws)
    examples = make_examples(sources, draws, seed, lambda: progress.advance(drawing))
    torch.manual_seed(seed)
    network, updates = SharedNetwork(), 5 * draws
    training = progress.add_task("Training", total=updates)
    final_loss = fit(network, examples, updates, seed, lambda: progress.advance(training))
    return to_bytes(network), final_loss
