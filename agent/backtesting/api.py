"""`backtest` as a Python call, and the comparison that it shares with the command."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...connectors.domain.errors import InputError
from ...connectors.domain.forecasts import Forecasts
from ...connectors.files.options import FileOptions, Note
from ...models.core.names import name_of
from ...models.experts.expert import Expert
from ..config import Config
from ..config.section import parse_duration, validated
from ..engine.engine import Engine
from ..engine.relearning import reopen
from ..engine.snapshots import snapshot
from ..engine.specs import networks_of
from ..market.trading import Trading
from ..past.reading import Given, source_if, source_of
from ..past.walk import Past, as_known, read_past, walk, warmup_slots, with_told
from .rows import to_frame
from .scores import summarise
from .scoring import Scoring
from .sheds import Sheds
from .study import Study, Values
from .totals import peaks_frame, totals_frame
from .weather_error import Misinformed

if TYPE_CHECKING:
    from ...models.lab.training.trained import Trained
    from ..lab.training.training import OnEpoch

log = logging.getLogger(__name__)
ModelName = str | type[Expert]


@dataclass(frozen=True, kw_only=True, eq=False)
class Backtest:
    """What `backtest` returns. Later releases may add fields, and columns to the tables."""

    forecasts: pd.DataFrame
    """Every forecast issued from the end of the warm-up on, in the columns of `metercast backtest --out`."""
    scores: pd.DataFrame
    """The error measures, a row for each `model`, `meter` and `leads` (`next` or `all`).

    Where they were asked for, also for each `history`, `weather_error` and `season`.
    """
    imbalance: pd.DataFrame | None = None
    """With `bids={...}`: the imbalance cost a day, by the same keys, of the bids, the mean and yesterday's load."""
    sheds: pd.DataFrame | None = None
    """For each `model` and `ignore` event: `meter`, `id`, `start`, `baseline_kwh`, `load_kwh` and `shed_kwh`."""
    totals: pd.DataFrame | None = None
    """Each forecast's energy and peak by day, in the columns of `metercast backtest --totals`."""
    peaks: pd.DataFrame | None = None
    """Each peak's likely time, and its chances of passing the limit and the month's peak, as in `--peaks`."""
    settlements: pd.DataFrame | None = None
    """With `bids={...}`: what each day cost, in the columns of `--settlements`."""

    @property
    def summary(self) -> pd.DataFrame:
        """The median meter's measures, by model, variant and leads."""
        return summarise(self.scores)


def backtest(
    load: Given,
    *,
    weather: Given | None = None,
    sensors: Given | None = None,
    events: Given | None = None,
    inputs: Given | None = None,
    delay: str | None = None,
    model: ModelName | Sequence[ModelName] | None = None,
    warmup: str = "7d",
    unit: str | None = None,
    history: Values = None,
    weather_error: Values = None,
    by_season: bool = False,
    score_step: str | None = None,
    **settings: Any,
) -> Backtest:
    """Score one model, or several, on history, exactly as the live agent would have forecast it.

    `load` has times in its index and a column for each meter, in kWh per interval unless `unit` or the column names
    say otherwise; a file's path will do too. `settings` are keys of the config, such as `timezone`, `step` and
    `horizon`; without `timezone` the calendar is UTC's, whatever the zone of the index. Unusable input raises
    `InputError`.

    `events`, `inputs`, `delay`, `history`, `weather_error`, `by_season` and `score_step` are the command's flags of
    those names. `history` and `weather_error` take a value or a list. `scores` then has every combination, and the
    other tables have the first.
    """
    config = validated(Config, settings)
    models = [config.model] if model is None else [model] if isinstance(model, str | type) else model
    contenders = line_up(config, [str(name_of(one)) for one in models])
    warmup_s = parse_duration(warmup)
    study = Study.of(
        config,
        warmup_s,
        has_weather=weather is not None,
        history=history,
        weather_error=weather_error,
        by_season=by_season,
        score_step=score_step,
    )
    past = read_past(
        source_of("load", load),
        source_if("weather", weather),
        source_if("sensors", sensors),
        config,
        FileOptions(unit=unit),
        log.info,
    )
    past = with_told(past, source_if("events", events), source_if("inputs", inputs), delay, config, log.info)
    issues: list[Forecasts] = []
    scores = compare(past, contenders, warmup_s, keep=issues.append, study=study, keeps_totals=True)
    trading = Trading(past, config.bids.terms, config.gate) if config.bids else None
    if trading:
        for forecasts in issues:
            trading.add(forecasts)
    return Backtest(
        forecasts=to_frame(issues, with_model=len(contenders) > 1),
        scores=scores,
        imbalance=trading.imbalance.table() if trading else None,
        sheds=Sheds(issues).table(),
        totals=totals_frame(issues, with_model=len(contenders) > 1),
        peaks=peaks_frame(issues, with_model=len(contenders) > 1),
        settlements=trading.settlements() if trading else None,
    )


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
    return Engine(config, _networks(past, config, warmup, note, on_epoch))


def compare(
    past: Past,
    contenders: Mapping[str, Config],
    warmup_s: int,
    keep: Callable[[Forecasts], object] = lambda forecasts: None,
    advance: Callable[[], object] = lambda: None,
    note: Note = log.info,
    on_epoch: "OnEpoch" = lambda epoch: None,
    study: Study = Study(),  # noqa: B008 (it is frozen)
    keeps_totals: bool = False,
) -> pd.DataFrame:
    """Walk each model through the history, in each variant of the study.

    `keep` gets what a model's first variant issues after the warm-up; `advance` counts slots, up to `slots_to_walk`.
    Unless it `keeps_totals`, those forecasts may lack them and their traits.
    """
    first = warmup_slots(past.loads, warmup_s)
    tables: list[pd.DataFrame] = []
    totals_s = past.loads.start_s + first * past.loads.grid.step_s if keeps_totals else math.inf
    for name, config in contenders.items():
        for history, start in study.starts(first, config.step_s).items():
            recent = _since(past, start)
            engine = ready_engine(recent, config, first - start, note, on_epoch)
            for error, issues in _scored_parts(recent, engine, first - start, study.weather_errors, advance, totals_s):
                scoring, failed = Scoring(past, study, first), Counter[str]()
                faults: dict[str, str] = {}
                for forecasts in issues:
                    faults |= forecasts.faults
                    failed.update(forecasts.faults.keys())
                    scoring.add(forecasts)
                    if len(tables) % study.variants == 0:
                        keep(forecasts)
                    advance()
                for expert, count in failed.items():
                    note(
                        f"{name}: {count:,} scored steps went partly or wholly without {expert}, which {faults[expert]}"
                    )
                table = scoring.table()
                labels = pd.DataFrame({"model": name, **study.labels(history, error)}, table.index)
                tables.append(labels.join(table))
    return pd.concat(tables, ignore_index=True)


def slots_to_walk(past: Past, warmup_s: int, study: Study) -> int:
    """For each model."""
    first, count = warmup_slots(past.loads, warmup_s), len(past.loads.kw)
    again = len(study.weather_errors[1:]) * (count - max(first - 1, 0))
    return sum(count - start + again for start in study.starts(first, past.loads.grid.step_s).values())


def _networks(past: Past, config: Config, warmup: int, note: Note, on_epoch: "OnEpoch") -> dict[str, "Trained"]:
    if not networks_of(config):
        return {}
    from ..lab.training.training import train_on_warmup

    return train_on_warmup(as_known(past, warmup), config, warmup, note, on_epoch)


def _scored_parts(
    past: Past,
    engine: Engine,
    warmup: int,
    errors: Sequence[float],
    advance: Callable[[], object],
    totals_from_s: float,
) -> Iterator[tuple[float, Iterator[Forecasts]]]:
    """For each weather error, what is issued from the end of the warm-up on. The warm-up is walked once."""
    unscored, issues = max(warmup - 1, 0), walk(past, engine, 0, totals_from_s)
    for _ in islice(issues, unscored):
        advance()
    warm = snapshot(engine) if errors else None
    for error in errors or (0.0,):
        if warm:
            engine = Engine(engine.settings, engine.spec.trained)
            engine.conditions = conditions = Misinformed(engine.settings, engine.spec)
            reopen(engine, warm)
            conditions.weather_error = error
            issues = walk(past, engine, unscored, totals_from_s)
        yield error, issues


def _since(past: Past, slot: int) -> Past:
    loads = past.loads
    start_s = loads.start_s + slot * loads.grid.step_s
    return replace(past, loads=replace(loads, start_s=start_s, kw=loads.kw[slot:], quality=loads.quality[slot:]))
