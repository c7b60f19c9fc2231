"""From a history to trained networks: the split by time, the choice of inputs, and one network or one a meter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from ..registry import network_kind
from ..spec import Spec, seeded
from . import inputs
from .descent import Descent
from .predictor import Predictor, seeding
from .recipe import SCREENED_SETS, Recipe
from .series import Index, Series
from .trained import Fit, Trained

VALIDATION_SHARE = 1 / 9  # with the last tenth of a history left for testing, this gives the split 80-10-10
MOST_OWN_NETWORKS = 8  # with more meters than this, all share one network unless the recipe says otherwise
_LEAST_SAMPLES = 48
_MOST_SAMPLES = 20_000
_MOST_NUMBERS = 50_000_000  # in all windows together: 200 MB


class TooLittleHistory(ValueError):
    pass


@dataclass(frozen=True)
class Epoch:
    meter: str | None  # None for the network of all meters
    number: int
    error: float  # RMSE on the validation part, in deviations of the load


def recipe_for(name: str, spec: Spec) -> Recipe:
    return Recipe(**{**network_kind(name).defaults, **spec.network})


def new_predictor(name: str, recipe: Recipe, spec: Spec, names: Sequence[str]) -> Predictor:
    outputs = spec.leads if recipe.strategy == "direct" else 1
    return Predictor(network_kind(name), recipe, names, recipe.window or spec.day, outputs).to(spec.device)


def fit(
    name: str,
    recipe: Recipe,
    series: Series,
    meters: Sequence[str],
    on_epoch: Callable[[Epoch], object] = lambda epoch: None,
) -> Trained:
    """Train on the series, whose rows are `meters`. One with too few loads gets no network of its own."""
    is_pooled = not 1 < len(meters) <= MOST_OWN_NETWORKS if recipe.pooled is None else recipe.pooled
    parts = {None: series} if is_pooled else {meter: series.select(np.array([row])) for row, meter in enumerate(meters)}
    fits = []
    for meter, part in parts.items():
        descent = Descent(recipe, partial(_report, on_epoch, meter))
        if found := _fit_one(name, meter, part, descent):
            fits.append(found)
    if not fits:
        raise TooLittleHistory(f"{name} needs a meter with more than {_LEAST_SAMPLES} measured slots to train on")
    return Trained(name, series.spec.step_s, recipe, tuple(fits))


def _report(on_epoch: Callable[[Epoch], object], meter: str | None, number: int, squared_error: float) -> None:
    on_epoch(Epoch(meter, number, math.sqrt(squared_error)))


def _fit_one(name: str, meter: str | None, series: Series, descent: Descent) -> Fit | None:
    recipe = descent.recipe
    # A sample is an issue time whose next slot was measured, in order of time.
    columns, rows = torch.nonzero((series.measured[:, 1:] & series.held[:, :-1].isfinite()).T).T.cpu().numpy()
    times = np.unique(columns)
    if len(times) < _LEAST_SAMPLES:
        return None
    split = int(times[-math.ceil(len(times) * VALIDATION_SHARE)]) + 1  # the first column that validates

    found = inputs.correlations(series, recipe.input_names, split)
    names = inputs.screened(recipe.input_names, found) if recipe.inputs in SCREENED_SETS else recipe.input_names
    predictor = new_predictor(name, recipe, series.spec, names)
    shape = predictor.shape
    most = min(_MOST_SAMPLES, _MOST_NUMBERS // (shape.window * len(shape.channels) + 2 * shape.outputs))
    early = _at_most(np.flatnonzero(columns + 1 < split), most, recipe)
    late = _at_most(np.flatnonzero(columns + 1 >= split), most // 4, recipe)
    predictor.standardise(series, rows[early], columns[early])
    training = predictor.samples(series, rows[early], columns[early], split)
    validation = predictor.samples(series, rows[late], columns[late], series.slots)

    with seeding("fit", recipe.seed):
        error = predictor.network.fit(descent, training, validation)
    if not math.isfinite(error):
        raise ValueError(f"{name} diverged in training: lower network.learning_rate")
    return Fit(meter, predictor, math.sqrt(error), found)


def _at_most(index: Index, count: int, recipe: Recipe) -> Index:
    return index if len(index) <= count else np.sort(seeded("samples", recipe.seed).choice(index, count, replace=False))
