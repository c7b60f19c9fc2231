"""`backtest` as a Python call, and the comparison that it shares with the command."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...connectors.errors import InputError
from ...connectors.files.options import FileOptions, Note
from ...connectors.forecasts import Forecasts
from ..config import Config
from ..config.section import parse_duration, validated
from ..engine import Engine
from ..specs import networks_of
from .imbalance import Imbalance
from .rows import to_frame
from .scores import Scores, summarise
from .walk import Past, read_past, walk, warmup_slots

if TYPE_CHECKING:
    from ..training.training import OnEpoch

log = logging.getLogger(__name__)
Table = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class Backtest:
    forecasts: pd.DataFrame
    """Every forecast issued from the end of the warm-up on, in the columns of `metercast backtest --out`."""
    scores: pd.DataFrame
    """The error measures, a row for each `model`, `meter` and `leads` (`next` or `all`)."""
    imbalance: pd.DataFrame | None = None
    """With `bids={...}`: the imbalance cost a day, by the same keys, of the bids, the mean and yesterday's load."""

    @property
    def summary(self) -> pd.DataFrame:
        """The median meter's measures, by model and leads."""
        return summarise(self.scores)


def backtest(
    load: Table | pd.Series,
    *,
    weather: Table | None = None,
    sensors: Table | None = None,
    model: str | Sequence[str] | None = None,
    warmup: str = "7d",
    unit: str | None = None,
    **settings: Any,
) -> Backtest:
    """Score one model, or several, on history, exactly as the live agent would have forecast it.

    `load` has times in its index and a column for each meter, in kWh per interval unless `unit` or the column names
    say otherwise; a file's path will do too. `settings` are keys of the config, such as `timezone`, `step` and
    `horizon`. Unusable input raises `InputError`.
    """
    config = validated(Config, settings)
    models = [config.model] if model is None else [model] if isinstance(model, str) else list(model)
    contenders = line_up(config, models)
    past = read_past(
        _source(load.to_frame(load.name or "load") if isinstance(load, pd.Series) else load),
        None if weather is None else _source(weather),
        None if sensors is None else _source(sensors),
        config,
        FileOptions(unit=unit),
        log.info,
    )
    issues: list[Forecasts] = []
    scores = compare(past, contenders, parse_duration(warmup), keep=issues.append)
    imbalance = Imbalance(past.loads, config.bids.terms, config.gate) if config.bids else None
    if imbalance:
        for forecasts in issues:
            imbalance.add(forecasts)
    return Backtest(to_frame(issues, with_model=len(contenders) > 1), scores, imbalance.table() if imbalance else None)


def line_up(config: Config, models: Sequence[str]) -> dict[str, Config]:
    """The config of each model. A mistake in one is refused now, before any file is read."""
    if not models:
        raise InputError("name at least one model")
    contenders = {name: config.model_copy(update={"model": name}) for name in models}
    for settings in contenders.values():
        Engine(settings)
    return contenders


def ready_engine(
    past: Past, config: Config, warmup: int, note: Note = log.info, on_epoch: "OnEpoch" = lambda epoch: None
) -> Engine:
    """An engine whose networks, if it has any, are trained on the first `warmup` slots."""
    if not networks_of(config):
        return Engine(config)
    from ..training.training import train_on_warmup

    return Engine(config, train_on_warmup(past, config, warmup, note, on_epoch))


def compare(
    past: Past,
    contenders: Mapping[str, Config],
    warmup_s: int,
    keep: Callable[[Forecasts], object] = lambda forecasts: None,
    advance: Callable[[], object] = lambda: None,
    note: Note = log.info,
    on_epoch: "OnEpoch" = lambda epoch: None,
) -> pd.DataFrame:
    """Walk each model through the history. `keep` gets what is issued after the warm-up; `advance` counts slots."""
    first = warmup_slots(past.loads, warmup_s)
    tables = []
    for name, config in contenders.items():
        engine = ready_engine(past, config, first, note, on_epoch)
        scores = Scores(past.loads)
        for closed, forecasts in enumerate(walk(past, engine), start=1):
            if closed >= first:
                scores.add(forecasts)
                keep(forecasts)
            advance()
        table = scores.table()
        table.insert(0, "model", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _source(table: Table) -> Path | pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else Path(table)
