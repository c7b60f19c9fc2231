"""History from Home Assistant's recorder, as the config's meters."""

from collections.abc import Collection, Sequence
from pathlib import Path

from ...connectors.domain.errors import InputError, listed
from ...connectors.domain.grid import Grid
from ...connectors.domain.ids import make_id
from ...connectors.domain.slots import LoadTable
from ...connectors.files import limits
from ...connectors.home_assistant.recorder import read_database
from ...connectors.home_assistant.sums import Recorded, Sum, Term
from ..config import Config


def sums_of(config: Config) -> list[Sum]:
    """Of the meters whose channels are entities."""
    panels = {one.entity for meter in config.meters if meter.kind == "pv" for one in meter.channels}
    is_dark = config.place.is_dark if config.place else None
    return [
        Sum(
            meter.id,
            [
                Term(one.entity or "", one.sign * one.scale, is_dark if one.entity in panels else None)
                for one in meter.channels
            ],
            meter.max_kw,
        )
        for meter in config.meters
        if meter.has_entities
    ]


def names_of(sums: Collection[Sum]) -> list[str]:
    return list(dict.fromkeys(term.name for one in sums for term in one.terms))


def read_recorder(path: Path, config: Config, columns: Sequence[str] | None) -> Recorded:
    """The config's sums. With `columns`, or where it has none, each statistic is a meter."""
    sums = [] if columns else sums_of(config)
    statistics = read_database(path, names := columns or names_of(sums))
    if missing := [name for name in names if name not in statistics]:
        raise InputError(f"it has no statistics of energy or power for {listed(missing)}")
    return Recorded(sums or [Sum(make_id(name), [Term(name)]) for name in statistics], statistics)


def recorded_loads(recorded: Recorded, grid: Grid) -> LoadTable:
    if not (span_s := recorded.span_s):
        raise InputError("the recorder has no statistics of energy yet")
    values = sum(len(rows) for one in recorded.statistics.values() for rows in one.rows.values())
    limits.check_span(*span_s, grid.step_s, len(recorded.sums), values)
    return recorded.loads(grid)[0]
