"""The file that `--report` names: the web page, with a backtest's scores and each meter's last week inside."""

import math
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pandas as pd

from ...connectors.domain.errors import InputError, writing_to
from ...connectors.domain.forecasts import Forecasts
from ...connectors.domain.grid import DAY_S
from ...connectors.domain.slots import Quality
from ...connectors.store.reader import Forecast, Slot
from ...connectors.web.document import document
from ...connectors.web.views import WEEK_S, View, Week, meter_view
from ..config import Config
from ..config.section import format_duration
from ..past.series import measured_series
from ..past.walk import Past
from .printing import TITLES, figure
from .rows import replacing
from .scores import MEASURES, summarise

MOST_SERIES = 300
MOST_VIEW_BYTES = 4_000_000
_MOST_SLOTS = 101_000  # over all series, since each slot's reasons are held in memory
_RANKED_BY = ("gain", "cv", "rmse", "mae", "coverage")

Table = dict[str, Any]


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


class Report:
    """It keeps one model's forecasts for the outermost series only, so its memory is bounded too."""

    def __init__(self, past: Past, config: Config, model: str, warmup_s: int) -> None:
        self._past, self._config, self._model, self._warmup_s = past, config, model, warmup_s
        loads = past.loads
        names, kw = measured_series(loads, past.portfolios)
        known = np.flatnonzero(np.isfinite(kw).any(axis=0)).tolist()
        known.sort(key=lambda column: (names[column].count("/"), column < len(loads.meters), names[column]))
        self._series, most = len(known), min(MOST_SERIES, _MOST_SLOTS * config.step_s // WEEK_S)
        self._history = {names[column]: self._last_week(kw[:, column], column) for column in known[:most]}
        self._reasons: dict[str, list[tuple[int, dict[str, float]]]] = defaultdict(list)
        self._latest: dict[str, Forecast] = {}
        self._yesterday: dict[str, Forecast] = {}

    def _last_week(self, measured_kw: np.ndarray[Any, Any], column: int) -> list[Slot]:
        """It ends with the series' last measured slot."""
        loads, step_s = self._past.loads, self._config.step_s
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
        if forecasts.model != self._model:
            return
        issued_s = forecasts.start_s
        for row, meter in enumerate(forecasts.meters):
            if meter not in self._history or not 0 <= (age_s := self._end_s(meter) - issued_s) <= WEEK_S:
                continue
            values = ((name, float(values[row])) for name, values in forecasts.reasons.items())
            reasons = {name: value for name, value in values if math.isfinite(value)}
            self._reasons[meter].append((issued_s, reasons))
            kept = self._yesterday if age_s else self._latest
            if age_s <= DAY_S and meter not in kept:
                kept[meter] = Forecast(
                    issued_s, forecasts.step_s, self._model, reasons, forecasts.kw[row].astype(float)
                )

    def write(self, path: Path, source: str, scores: pd.DataFrame) -> None:
        views = self._views(scores)
        content = {
            "title": f"Backtest of {source.encode(errors='replace').decode()}",
            "method": self._method(len(views)),
            "notice": "Weather was taken as a perfect forecast, so live forecasts will be somewhat less accurate."
            if self._past.weather is not None
            else "No weather was given. Where it is, a backtest takes it as a perfect forecast.",
            "timezone": self._config.timezone,
            "scores": self._summaries(scores),
            "ranking": self._ranking(scores[scores["meter"].isin([view["meter"] for view in views])]),
            "views": views,
        }
        write_page(path, document(content))

    def _views(self, scores: pd.DataFrame) -> list[View]:
        views, size, metered = [], 0, set(self._past.loads.meters)
        by_meter = scores.groupby("meter")
        for meter, history in self._history.items():
            forecasts = self._latest.get(meter), self._yesterday.get(meter)
            span = self._end_s(meter), self._config.step_s
            view = meter_view(Week(meter, meter not in metered, *span, history, *forecasts, self._reasons[meter]))
            view["scores"] = self._tables(by_meter.get_group(meter).set_index(["model", "leads"]), "whole backtest")
            if (size := size + len(orjson.dumps(view))) > MOST_VIEW_BYTES:
                break
            views.append(view)
        return views

    def _method(self, shown: int) -> str:
        loads, config = self._past.loads, self._config
        text = (
            f"{len(loads.kw) * config.step_s / DAY_S:.3g} days in slots of {format_duration(config.step_s)}, scored "
            f"after a warm-up of {format_duration(self._warmup_s)}. The charts show {self._model} in each meter's "
            "last week."
        )
        if self._past.delay_s:
            text += f" Each load was held back for {format_duration(self._past.delay_s)}."
        if shown < self._series:
            text += f" They cover the outermost {shown:,} of {self._series:,} meters and groups; medians cover all."
        return text

    def _summaries(self, scores: pd.DataFrame) -> list[Table]:
        tables = []
        for derived, noun in ((False, "meter"), (True, "group")):
            if count := scores.loc[(scores["count"] > 0) & (scores["derived"] == derived), "meter"].nunique():
                scope = f"median of {count:,} {noun}s" if count > 1 else f"the {noun}"
                tables += self._tables(summarise(scores, derived=derived), scope)
        return tables

    def _tables(self, by_model_and_leads: pd.DataFrame, scope: str) -> list[Table]:
        titles = {"next": "Next slot", "all": f"Leads 1 to {self._config.leads}"}
        return [
            {
                "title": f"{titles[str(leads)]}, {scope}",
                "head": ["", *rows.index.get_level_values("model")],
                "rows": [[TITLES[name], *(figure(name, value) for value in rows[name])] for name in MEASURES],
            }
            for leads, rows in by_model_and_leads.groupby("leads", sort=False)
        ]

    def _ranking(self, scores: pd.DataFrame) -> Table:
        own = scores[(scores["model"] == self._model) & (scores["leads"] == "next")]
        return {
            "title": f"Next slot by meter, for {self._model}",
            "head": ["Meter", *(TITLES[name] for name in _RANKED_BY)],
            "rows": [
                [row["meter"], *(figure(name, row[name]) for name in _RANKED_BY)]
                for row in own.sort_values("gain", ascending=False).to_dict("records")
            ],
        }
