"""Scores for a terminal, or for a script."""

import json
import math

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..market.imbalance import COSTS, HELD, total
from ..market.trading import by_series
from .scores import MEASURES, VARIED, summarise

TITLES = {
    "cv": "CV-residual %",
    "rmse": "RMSE kW",
    "mae": "MAE kW",
    "mape": "MAPE %",
    "mre": "MRE % of peak",
    "nrmse": "N-RMSE % of peak",
    "rmsle": "RMSLE",
    "r2": "R²",
    "pinball": "Pinball loss kW",
    "coverage": "Coverage of q10-q90 %",
    "gain": "Gain over persistence %",
}
_SHORT_TITLES = {
    "cv": "CV %",
    "mre": "MRE %",
    "nrmse": "N-RMSE %",
    "pinball": "Pinball kW",
    "coverage": "Cover %",
    "gain": "Gain %",
}
_KEYS = dict(zip(("model", *VARIED), ("Model", "History", "Weather\nerror %", "Season"), strict=True))
_MODELS_IN_A_TABLE = 4
_SETTLED_ROWS = 10


def print_table(scores: pd.DataFrame, leads: int) -> None:
    for derived, noun in ((False, "meters"), (True, "groups")):
        count = scores.loc[(scores["count"] > 0) & (scores["derived"] == derived), "meter"].nunique()
        if count or not derived:
            suffix = f", median of {count} {noun}" if count > 1 else ", the group" if derived else ""
            _print_summary(summarise(scores, derived=derived), leads, suffix)


def _print_summary(summary: pd.DataFrame, leads: int, suffix: str) -> None:
    for key, title in (("next", "Next slot"), ("all", f"Leads 1 to {leads}")):
        rows = summary[summary.index.get_level_values("leads") == key].droplevel("leads")
        if len(rows):
            (_print_variants if rows.index.nlevels > 1 else _print_models)(rows, title + suffix)


def _print_models(rows: pd.DataFrame, title: str) -> None:
    for first in range(0, len(rows), _MODELS_IN_A_TABLE):
        some = rows.iloc[first : first + _MODELS_IN_A_TABLE]
        table = Table(title, box=box.SIMPLE_HEAD)
        for model in some.index:
            table.add_column(Text(model), justify="right", overflow="fold")
        for measure in MEASURES:
            table.add_row(TITLES[measure], *(figure(measure, value) for value in some[measure]))
        Console().print(table)


def _print_variants(rows: pd.DataFrame, title: str) -> None:
    """A row for each, since there may be many."""
    keys = [str(name) for name in rows.index.names]
    table = Table(*(_KEYS[key] for key in keys), title=title, box=box.SIMPLE_HEAD, padding=0, title_justify="left")
    for measure in MEASURES:
        table.add_column((TITLES | _SHORT_TITLES)[measure].replace(" ", "\n"), justify="right")
    for row in rows.reset_index().to_dict("records"):
        labels = (f"{row[key]:g}" if key == "weather_error" else row[key] for key in keys)
        table.add_row(*map(Text, labels), *(figure(measure, row[measure]) for measure in MEASURES))
    Console(width=200).print(table)  # a narrow terminal must not cut figures short


def print_imbalance(imbalance: pd.DataFrame) -> None:
    heads = ("Leads", "Bids", "Mean", "Yesterday", "Saved on mean %", "Saved on yesterday %")
    console = Console()
    if imbalance.empty:
        console.print("No bid could be scored: that needs loads measured on two days.")
    for model, sums in total(imbalance).groupby("model", sort=False):
        table = Table(*heads, title=Text(f"Imbalance cost a day, all meters, {model}"), box=box.SIMPLE_HEAD)
        for leads, row in sums.droplevel("model").iterrows():
            savings = (figure("gain", row[name]) for name in ("saving_mean", "saving_yesterday"))
            table.add_row(str(leads), *(f"{row[name]:,.3f}" for name in COSTS), *savings)
        console.print(table)
        table = Table("Leads", "At least", "At most", title=Text("Promises that held, %"), box=box.SIMPLE_HEAD)
        for leads, row in sums.droplevel("model").iterrows():
            table.add_row(str(leads), *(figure("gain", row[name]) for name in HELD))
        console.print(table)


def print_settlements(settlements: pd.DataFrame) -> None:
    """A row for each of the outermost series, since a sum of all would count a meter again in its groups."""
    heads = ("Meter", "Days", "Load kWh", "Energy cost", "Imbalance cost", "With corrections")
    for model, own in by_series(settlements).groupby("model", sort=False):
        shown = own.sort_values("meter", key=lambda meters: meters.str.count("/"), kind="stable")[:_SETTLED_ROWS]
        title = f"Settlement, {model}" + f": {len(shown)} of {len(own):,} series" * (len(shown) < len(own))
        table = Table(*heads, title=Text(title), box=box.SIMPLE_HEAD)
        for _, row in shown.iterrows():
            sums = (row[name] for name in ("load_kwh", "energy_cost", "imbalance_cost", "corrected_imbalance_cost"))
            table.add_row(Text(row["meter"]), str(row["days"]), *(f"{value:z,.2f}" for value in sums))
        Console().print(table)


def print_sheds(sheds: pd.DataFrame, timezone: str) -> None:
    for model, own in sheds.groupby("model", sort=False):
        heads = ("Meter", "Start", "Baseline kWh", "Load kWh", "Shed kWh")
        table = Table(*heads, title=Text(f"Ignored slots, {model}"), box=box.SIMPLE_HEAD)
        for _, shed in own.iterrows():
            energies = (f"{shed[name]:z,.1f}" for name in ("baseline_kwh", "load_kwh", "shed_kwh"))
            table.add_row(Text(shed["meter"]), f"{shed['start'].tz_convert(timezone):%Y-%m-%d %H:%M}", *energies)
        Console().print(table)


def print_json(
    scores: pd.DataFrame,
    imbalance: pd.DataFrame | None = None,
    sheds: pd.DataFrame | None = None,
    settlements: pd.DataFrame | None = None,
) -> None:
    tables = {"summary": summarise(scores).reset_index(), "scores": scores}
    if imbalance is not None:
        tables |= {"imbalance_summary": total(imbalance).reset_index(), "imbalance": imbalance}
    if settlements is not None:
        tables["settlement_summary"] = by_series(settlements)
    if sheds is not None:
        tables["sheds"] = sheds.assign(start=[start.isoformat() for start in sheds["start"]])
    records = {name: table.astype(object).where(table.notna(), None) for name, table in tables.items()}
    print(json.dumps({name: table.to_dict("records") for name, table in records.items()}, allow_nan=False))


def figure(measure: str, value: float) -> str:
    if math.isnan(value):
        return "-"
    if TITLES[measure].endswith("%") or abs(value) >= 100:
        return f"{value:z.1f}"
    return f"{value:z.3f}" if abs(value) >= 0.1 or value == 0 else f"{value:.2g}"
