"""What `tune` tells of a search, for a terminal or for a script."""

import json
from dataclasses import asdict
from pathlib import Path

from ....models.core.recipe import Recipe
from ...config.forecasting import Forecasting
from ..training.summary import summary
from .record import as_json
from .searches.base import Point
from .trials import Trial
from .tuner import Tuned

_ENDS = {
    "finished": "The search is finished",
    "trials": "The search reached --trials, and goes on if you raise that",
    "budget": "The budget is spent, and the same command goes on from here",
}


def trial_line(number: int, trial: Trial) -> str:
    outcome = f"failed ({trial.failure})" if trial.failure else f"{trial.error:.4f}"
    settings = ", ".join(_assignments(trial.settings)) or "the starting settings"
    return f"Trial {number}: {outcome} in {trial.seconds:.0f} s, with {settings}"


def as_text(tuned: Tuned, settings: Forecasting, folder: Path) -> str:
    first, recipe = tuned.trials[0], tuned.best.recipe
    earlier = f", {tuned.resumed} of them from earlier runs" if tuned.resumed else ""
    lines = [f"{_ENDS[tuned.end]}. Trials: {len(tuned.trials)}{earlier}."]
    if tuned.end == "budget" and tuned.resumed == len(tuned.trials):
        lines.append("This budget was too short for the next trial: raise --budget.")
    if tuned.fixed:
        lines.append(f"Set by you, and so not searched: {', '.join(_assignments(_picked(recipe, tuned.fixed)))}")
    if not first.failure:
        lines.append(f"Validation error: {first.error:.4f} with the starting settings, {tuned.best.error:.4f} at best.")
    chosen = _assignments(_chosen(tuned, settings))
    remark = "# The folder brings its settings. These train the same network again:"
    return "\n".join([*lines, summary(tuned.best, settings, folder), remark, *chosen])


def as_json_text(tuned: Tuned, settings: Forecasting, folder: Path) -> str:
    result = {
        "model": tuned.best.model,
        "folder": str(folder.absolute()),
        "end": tuned.end,
        "error": tuned.best.error,
        "settings": _chosen(tuned, settings),
        "fixed": tuned.fixed,
        "resumed": tuned.resumed,
        "trials": [as_json(trial) for trial in tuned.trials],
    }
    return json.dumps(result, indent=2)


def _chosen(tuned: Tuned, settings: Forecasting) -> Point:
    return _picked(tuned.best.recipe, (*tuned.searched, *settings.network.changes))


def _picked(recipe: Recipe, keys: tuple[str, ...]) -> Point:
    return {key: value for key, value in asdict(recipe).items() if key in keys}


def _assignments(settings: Point) -> list[str]:
    """As TOML, whose numbers, strings and lists JSON writes too."""
    return [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
