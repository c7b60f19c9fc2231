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
from ...models.experts.pretrained.weights import to_bytes
from ...models.lab.pretraining.excerpts import Source
from ...models.lab.pretraining.pretrain import fit, untrained
from ..config.forecasting import Forecasting
from ..config.section import Section, validated
from ..past.reading import read_loads, read_weather
from ..past.walk import Past
from .training.series import surroundings_of

_LEAST_DAYS = 42
_CHECKPOINT_DRAWS = 500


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


def pretrain(sources: Sequence[Source], draws: int, seed: int, progress: Progress, out: Path) -> float:
    """Write the weights, and give the final training loss. Until then, those so far are kept beside them."""
    network, losses, partial = untrained(sources[0], seed), [], out.with_suffix(".partial.safetensors")
    torch.set_flush_denormal(True)  # such numbers are slow
    try:
        for value in progress.track(fit(network, sources, draws, seed), total=draws, description="Training"):
            losses.append(value)
            if len(losses) % _CHECKPOINT_DRAWS == 0 or len(losses) == draws:
                partial.write_bytes(to_bytes(network))
        partial.replace(out)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    finally:
        torch.set_flush_denormal(False)
    return losses[-1]
