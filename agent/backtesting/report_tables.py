"""A report's tables. A cell is text, or a number with the text that the terminal prints for it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from ...connectors.domain.account import Account
from ..market.imbalance import COSTS, HELD, total
from ..market.trading import by_series
from .printing import TITLES, figure
from .scores import MEASURES, summarise
from .verdict import Row, Verdict

Table = dict[str, Any]

_MOST_ROWS = 500
_FEWEST_WORST, _MOST_WORST = 5, 20  # between these, all that lose to persistence
_ORDER = ("gain", "rmse", "mae", "coverage")  # before the other measures
_SIGNS = {1: "added", -1: "subtracted", 0: ""}


def _table(title: str, about: str, head: Sequence[str], rows: Sequence[Sequence[object]]) -> Table:
    cut = f" These are the first {_MOST_ROWS} of {len(rows):,} rows." * (len(rows) > _MOST_ROWS)
    return {"title": title, "about": about + cut, "head": head, "rows": rows[:_MOST_ROWS]}


def _score(measure: str, value: float) -> list[object]:
    return [float(value) if math.isfinite(value) else None, figure(measure, value)]


def _number(value: float, digits: int) -> list[object]:
    return [value, f"{value:z,.{digits}f}"]


def by_model(rows: pd.DataFrame, verdict: Verdict, scope: str, period: str) -> list[Table]:
    """`rows` are indexed by model and leads. A model is a row, so any number of them fit."""
    measures = [*_ORDER, *(name for name in MEASURES if name not in _ORDER)]
    titles = {"all": verdict.reach.capitalize(), "next": "One slot ahead"}
    return [
        _table(
            f"{titles[leads]}, {scope}",
            f"{period}.",
            ["Model", *(TITLES[name] for name in measures)],
            [[model, *(_score(name, rows[name][model, leads]) for name in measures)] for model in verdict.models],
        )
        for leads in dict.fromkeys((verdict.leads, "next"))
    ]


def summaries(scores: pd.DataFrame, verdict: Verdict, period: str) -> Iterator[Table]:
    for derived, noun in ((False, "meter"), (True, "group")):
        if count := scores.loc[(scores["count"] > 0) & (scores["derived"] == derived), "meter"].nunique():
            scope = f"median of {count:,} {noun}s" if count > 1 else f"the {noun}"
            yield from by_model(summarise(scores, derived=derived), verdict, scope, period)


def worst(verdict: Verdict, period: str, reason_of: Callable[[str, Row], str]) -> Table:
    count = min(max(int((verdict.meters["gain"] < 0).sum()), _FEWEST_WORST), _MOST_WORST)
    rows = [
        [meter, _number(int(verdict.slots[meter]), 0), *(_score(name, row[name]) for name in _ORDER[:2]), why]
        for row in verdict.meters.head(count).reset_index().to_dict("records")
        for meter, why in [(row["meter"], reason_of(row["meter"], row))]
    ]
    head = ["Meter", "Slots scored", *(TITLES[name] for name in _ORDER[:2]), "Likely reason"]
    return _table(f"Where {verdict.best} does worst", f"{period}, {verdict.reach}.", head, rows)


def bids(imbalance: pd.DataFrame, settlements: pd.DataFrame, period: str) -> Iterator[Table]:
    if not imbalance.empty:
        head = ["Model", "Leads", "Bids", "Bidding the mean", "Bidding yesterday's load", "Saved on the mean %"]
        shares = ("saving_mean", "saving_yesterday", *HELD)
        rows = [
            [row["model"], str(row["leads"]), *(_number(row[name], 3) for name in COSTS)]
            + [_score("gain", row[name]) for name in shares]
            for row in total(imbalance).reset_index().to_dict("records")
        ]
        head += ["Saved on yesterday's %", "“At least” held %", "“At most” held %"]
        yield _table("Imbalance cost a day, all meters", f"{period}.", head, rows)
    if not settlements.empty:
        days = by_series(settlements).sort_values("meter", key=lambda meters: meters.str.count("/"), kind="stable")
        sums = ("load_kwh", "energy_cost", "imbalance_cost", "corrected_imbalance_cost")
        rows = [
            [row["meter"], row["model"], _number(row["days"], 0), *(_number(row[name], 2) for name in sums)]
            for row in days.to_dict("records")
        ]
        head = ["Meter", "Model", "Days", "Load kWh", "Energy cost", "Imbalance cost", "With corrections"]
        yield _table("Settlement", f"{period}, summed over its settled days.", head, rows)


def sheds(table: pd.DataFrame, timezone: str) -> Table:
    rows = [
        [row["meter"], row["model"], f"{row['start'].tz_convert(timezone):%Y-%m-%d %H:%M}"]
        + [_number(row[name], 1) for name in ("baseline_kwh", "load_kwh", "shed_kwh")]
        for row in table.to_dict("records")
    ]
    return _table("Ignored slots", "", ["Meter", "Model", "Start", "Baseline kWh", "Load kWh", "Shed kWh"], rows)


def columns(account: Account) -> Table | None:
    rows = [[one.name, one.role, one.meter, one.unit, _SIGNS[one.sign], one.reason] for one in account.entries]
    stamps = {"start": "A time is its interval's start.", "end": "A time is its interval's end."}
    about = [stamps.get(account.stamps or ""), account.zone and f"Times without an offset are in {account.zone}."]
    head = ["Column", "Read as", "Meter", "Unit", "In the load", "Why"]
    return _table("The columns of the loads", " ".join(filter(None, about)), head, rows) if rows else None
