"""The file that `--report` names: the web page, with a backtest's verdict and each meter's last week inside."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
import pandas as pd

from ...connectors.domain.account import WARNING
from ...connectors.domain.errors import InputError, writing_to
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import DAY_S
from ...connectors.domain.ids import groups_of
from ...connectors.domain.slots import Quality
from ...connectors.domain.told import Event
from ...connectors.store.reader import Forecast, Slot
from ...connectors.web import day_ahead
from ...connectors.web.document import document
from ...connectors.web.problems import cause_of
from ...connectors.web.views import WEEK_S, View, Week, meter_view
from ..config import Config
from ..config.section import format_duration
from ..past.series import measured_series
from ..past.walk import Past
from . import report_tables as tables
from .rows import replacing
from .verdict import Row, Verdict, reason

MOST_SERIES = 300
MOST_VIEW_BYTES = 4_000_000
_MOST_SLOTS = 101_000  # over all series, since each slot's reasons are held in memory
# Notes that the terminal does not call warnings, but that a reader of the scores must not miss.
_CAUTIONS = re.compile(f"^{WARNING}|no unit is given|set aside or repaired|wholly without|change nothing")
_REPAIRS = re.compile(r"set aside or repaired: (.*)$")


def check_path(path: Path) -> None:
    """So that a long backtest does not end in a file that cannot be written."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report must end in .html, not {path.name!r}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is missing or read-only")


def write_page(path: Path, page: str) -> None:
    with writing_to(path), replacing(path) as file:
        file.write(page.encode())


class Run(NamedTuple):
    """What a backtest gave besides its forecasts."""

    source: str
    scores: pd.DataFrame
    notes: Sequence[str]  # all that the terminal was told
    shard: tuple[int, int] | None = None
    imbalance: pd.DataFrame | None = None
    settlements: pd.DataFrame | None = None
    sheds: pd.DataFrame | None = None


class Report:
    """It keeps a few forecasts of each model for the outermost series only, so its memory is bounded too."""

    def __init__(self, past: Past, config: Config, warmup_s: int) -> None:
        self._past, self._config, self._warmup_s = past, config, warmup_s
        loads = past.loads
        self._first = -(-warmup_s // config.step_s)
        names, self._kw = measured_series(loads, past.portfolios)
        self._column_of = {name: column for column, name in enumerate(names)}
        known = np.flatnonzero(np.isfinite(self._kw).any(axis=0)).tolist()
        known.sort(key=lambda column: (names[column].count("/"), column < len(loads.meters), names[column]))
        self._series, most = len(known), min(MOST_SERIES, _MOST_SLOTS * config.step_s // WEEK_S)
        self._history = {names[column]: self._last_week(column) for column in known[:most]}
        self._reasons: dict[tuple[str, str], list[tuple[int, dict[str, float]]]] = defaultdict(list)
        self._forecasts: dict[tuple[str, str], dict[int, Forecast]] = defaultdict(dict)  # by model and meter
        grid, end_s = config.grid, loads.start_s + len(loads.kw) * config.step_s
        self._days = {
            self._issue_s(grid.start_of(day)): grid.day_of(grid.start_of(day))
            for day in day_ahead.days_between(grid, loads.start_s, end_s)
        }

    def _issue_s(self, day_s: int) -> int:
        """When the day-ahead forecast of the day that starts then is issued."""
        config = self._config
        if config.gate:
            return config.gate.auctions_after(day_s - 1)[0].due_s
        return day_ahead.usual_issue_s(config.grid, config.grid.date_of(day_s), config.horizon_s)

    def _last_week(self, column: int) -> list[Slot]:
        """It ends with the series' last measured slot."""
        loads, step_s, measured_kw = self._past.loads, self._config.step_s, self._kw[:, column]
        end = int(np.flatnonzero(np.isfinite(measured_kw))[-1]) + 1
        rows = range(max(0, end - WEEK_S // step_s), end)
        if column < len(loads.meters):
            known = ((row, loads.kw[row, column], Quality(loads.quality[row, column])) for row in rows)
        else:
            known = ((row, measured_kw[row], Quality.MEASURED) for row in rows)
        return [Slot(loads.start_s + row * step_s, step_s, float(kw), quality.label) for row, kw, quality in known]

    def _end_s(self, meter: str) -> int:
        return self._history[meter][-1].start_s + self._config.step_s

    def add(self, forecasts: Forecasts) -> None:
        issued_s, model = forecasts.start_s, forecasts.model
        charted = [name for name in forecasts.reasons if name == "state" or name.startswith("weight_")]
        for row, meter in enumerate(forecasts.meters):
            if meter not in self._history or not 0 <= (age_s := self._end_s(meter) - issued_s) <= WEEK_S + 2 * DAY_S:
                continue
            values = ((name, float(forecasts.reasons[name][row])) for name in (charted if age_s else forecasts.reasons))
            reasons = {name: value for name, value in values if math.isfinite(value)}
            if reasons and age_s <= WEEK_S:
                self._reasons[model, meter].append((issued_s, reasons))
            if not age_s or issued_s in self._days:
                kept = Forecast(issued_s, forecasts.step_s, model, reasons, forecasts.kw[row].astype(float))
                self._forecasts[model, meter][issued_s] = kept

    def write(self, path: Path, run: Run) -> None:
        config, scores = self._config, run.scores
        verdict = Verdict(scores, config.step_s, config.horizon_s)
        period, notes = self._period(), [_plain(note) for note in run.notes]
        views = self._views(scores, verdict, period, notes)
        shown = [*tables.summaries(scores, verdict, period)]
        if not verdict.meters.empty:
            shown.insert(1, tables.worst(verdict, period, lambda meter, row: self._reason(verdict, meter, row)))
        if run.imbalance is not None and run.settlements is not None:
            shown += tables.bids(run.imbalance, run.settlements, period)
        if run.sheds is not None and not run.sheds.empty:
            shown.append(tables.sheds(run.sheds, config.timezone))
        warnings = [note.removeprefix(WARNING) for note in notes if _CAUTIONS.search(note)]
        content = {
            "title": f"Backtest of {_plain(run.source)}",
            "period": self._method(verdict, period),
            "verdict": verdict.sentences(),
            "warnings": warnings + verdict.warnings(),
            "notes": [note for note in notes if not _CAUTIONS.search(note)],
            "columns": self._past.loads.account and tables.columns(self._past.loads.account),
            "notice": self._notice(run, len(views)),
            "timezone": config.timezone,
            "model": verdict.best,
            "tables": shown,
            "fleet": self._fleet(scores, verdict),
            "fleet_periods": f"{period}. Error (RMSE), gain and range are those of {verdict.best}, one slot ahead.",
            "views": views,
        }
        write_page(path, document(content))

    def _period(self) -> str:
        loads, zone = self._past.loads, self._config.grid.zone
        edges = (loads.start_s + row * loads.grid.step_s for row in (self._first, len(loads.kw) - 1))
        first, last = (f"{time.day} {time:%b %Y}" for time in (datetime.fromtimestamp(at_s, zone) for at_s in edges))
        return f"From {first} to {last}" if first != last else f"On {first}"

    def _method(self, verdict: Verdict, period: str) -> str:
        total, count = int(verdict.slots.sum()), len(verdict.slots)
        whose = f", in {count:,} meters together," if count > 1 else ""
        held = f" Each load was held back for {format_duration(self._past.delay_s)}." if self._past.delay_s else ""
        return (
            f"{period}: {total:,} {'slot' if total == 1 else 'slots'} of {format_duration(self._config.step_s)}{whose} "
            f"scored after a warm-up of {format_duration(self._warmup_s)}.{held}"
        )

    def _notice(self, run: Run, shown: int) -> str:
        lines = []
        if run.shard:
            lines.append(f"This is shard {run.shard[0]}/{run.shard[1]} alone: the other shards' meters are left out.")
        if shown < self._series:
            lines.append(
                f"This report is cut down: it has charts for the outermost {shown:,} of {self._series:,} meters and "
                "groups. The verdict and the tables cover all."
            )
        if self._past.weather is not None:
            lines.append("Weather was taken as a perfect forecast, so live forecasts will be somewhat less accurate.")
        return " ".join(lines)

    def _reason(self, verdict: Verdict, meter: str, row: Row) -> str:
        kw = self._kw[self._first :, self._column_of[meter]]
        return reason(row, int(verdict.slots[meter]), kw, self._config.step_s)

    def _fleet(self, scores: pd.DataFrame, verdict: Verdict) -> list[View]:
        kw, rows = pd.DataFrame(self._kw[self._first :]), []
        means, gaps_h = kw.mean().tolist(), (kw.isna().sum() * self._config.step_s / 3600).tolist()
        for row in scores[(scores["model"] == verdict.best) & (scores["leads"] == "next")].to_dict("records"):
            column = self._column_of[row["meter"]]
            figures = {"kw": means[column], "gaps_h": gaps_h[column], "rmse": row["rmse"]}
            figures |= {name: row[name] / 100 for name in ("gain", "coverage")}
            rows.append({"meter": row["meter"], "derived": row["derived"], "problems": [], **figures})
        return rows

    def _views(self, scores: pd.DataFrame, verdict: Verdict, period: str, notes: Sequence[str]) -> list[View]:
        views, size, metered = [], 0, self._past.loads.meters
        by_meter, step_s = scores.groupby("meter"), self._config.step_s
        events = {item[:2]: item for _, item in self._past.told if isinstance(item, Event)}.values()
        for meter, history in self._history.items():
            key, end_s, owners = (verdict.best, meter), self._end_s(meter), {meter, *groups_of(meter)}
            kept = self._forecasts[key]
            days = [day_ahead.Day(*self._days[at_s], one) for at_s, one in kept.items() if at_s in self._days]
            own = [_event(one) for one in events if one.meter in owners and one.end_s > end_s - WEEK_S]
            week = Week(
                meter, meter not in metered, end_s, step_s, history, kept.get(end_s), days, self._reasons[key], own
            )
            rows = by_meter.get_group(meter).set_index(["model", "leads"])
            rmse, gain, coverage = (float(rows[name][verdict.best, "next"]) for name in ("rmse", "gain", "coverage"))
            view = meter_view(week) | {
                "has_gate": self._config.gate is not None,
                "members": sum(one.startswith(f"{meter}/") for one in metered),
                "remarks": [note for note in notes if _is_about(note, meter, len(metered))],
                "tables": tables.by_model(rows, verdict, meter, period),
                "next_record": {
                    "period": period[0].lower() + period[1:],
                    "rmse": rmse,
                    "rmse_persistence": rmse / (1 - gain / 100) if gain < 100 else math.nan,
                    "coverage": coverage / 100,
                },
            }
            if (size := size + len(orjson.dumps(view))) > MOST_VIEW_BYTES:
                break
            views.append(view)
        return views


def _event(event: Event) -> dict[str, Any]:
    return {name: getattr(event, name) for name in ("meter", "id", "kind", "start_s", "end_s")}


def _is_about(note: str, meter: str, meters: int) -> bool:
    return bool(_CAUTIONS.search(note)) and (meters == 1 or f" {meter}: " in note or repr(meter) in note)


def _plain(note: str) -> str:
    """Valid text, with the reasons for repairs in words."""

    def in_words(found: re.Match[str]) -> str:
        counts = (item.rpartition(" ") for item in found[1].split(", "))
        return "set aside or repaired: " + "; ".join(f"{cause_of(why)} ({count})" for why, _, count in counts)

    return _REPAIRS.sub(in_words, note.encode(errors="replace").decode())
