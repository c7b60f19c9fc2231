"""One meter as it stands in a running agent's state: its week, its outlook, its events and its market."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta

import orjson

from ..domain import bids
from ..domain.grid import DAY_S, STEPS_S, Grid
from ..store.reader import Forecast, Reader
from ..store.settlements import settlements_of
from ..store.told import events_of
from . import day_ahead
from .outlook import outlook
from .problems import Problem, cause_of
from .views import WEEK_S, View, Week, meter_view

_SETTLED_DAYS = 31


def present_view(state: Reader, meter: str, problems: Sequence[Problem]) -> View:
    """A meter that gets no forecast any more ends with its last load, and its old forecast is not shown."""
    summary, forecast = state.meter(meter), state.current_forecast(meter)
    last_s = summary and summary.last_slot_s
    if forecast and forecast.issued_s > (last_s or 0):
        end_s, step_s = forecast.issued_s, forecast.step_s
    elif last_s is not None and (last := state.history(meter, last_s, last_s + 1)):
        forecast, end_s, step_s = None, last_s + last[0].step_s, last[0].step_s
    else:
        forecast, end_s, step_s = None, state.until_s() or 0, max(STEPS_S)
    grid, latest = Grid(step_s, state.timezone() or "UTC"), forecast or state.latest_forecast(meter)
    events = [
        event | {f"{edge}_s": datetime.fromisoformat(event[edge]).timestamp() for edge in ("start", "end")}
        for event in events_of(state.sql, meter)
    ]
    week = Week(
        meter,
        bool(summary and summary.derived),
        end_s,
        step_s,
        state.history(meter, end_s - WEEK_S, end_s),
        forecast,
        list(_days(state, meter, grid, end_s, len(latest.kw) * step_s)) if latest else [],
        state.reasons(meter, end_s - WEEK_S, end_s + 1),
        [event for event in events if event["end_s"] > end_s - _SETTLED_DAYS * DAY_S],
    )
    members = "SELECT count(*) FROM meters WHERE name > ?1 || '/' AND name < ?1 || '0' AND NOT derived"
    return meter_view(week) | {
        "outlook": outlook(state, meter, forecast),
        "is_retired": forecast is None and latest is not None and latest.issued_s >= end_s,
        "members": state.sql.execute(members, (meter,)).fetchone()[0],
        "delay_s": state.usual_delays().get(meter),
        "problems": [problem._asdict() for problem in problems],
        "rejections": [one._asdict() | {"cause": cause_of(one.reason)} for one in state.rejections(meter)],
        "market": _market(state, meter, forecast, grid.date_of(end_s)),
    }


def _days(state: Reader, meter: str, grid: Grid, end_s: int, horizon_s: int) -> Iterator[day_ahead.Day]:
    for day in day_ahead.days_between(grid, end_s - WEEK_S, end_s + DAY_S):
        round_ = state.bid_round(day.isoformat())
        issued_s = round_.issued_s if round_ else day_ahead.usual_issue_s(grid, day, horizon_s)
        for forecast in state.forecasts(meter, issued_s, issued_s + 1):
            yield day_ahead.Day(*grid.day_of(grid.start_of(day)), forecast)


def _market(state: Reader, meter: str, forecast: Forecast | None, today: date) -> View:
    """The bids are those of the API."""
    current: list[bids.Bid] = []
    if forecast and (terms := state.bid_terms()):
        now = bids.Round(forecast.issued_s, forecast.issued_s, forecast.step_s, terms)
        current = list(bids.bids_of(forecast.as_fleet(meter), now))
    rounds = (state.bid_round((today + timedelta(days)).isoformat()) for days in range(3) if forecast)
    frozen = [bid for round_ in rounds if round_ for bid in state.day_ahead_bids(round_, meter)]
    first = (today - timedelta(_SETTLED_DAYS)).isoformat()
    return {
        "bid": orjson.loads(current[0].to_json()) if current else None,
        "frozen": [orjson.loads(bid.to_json()) for bid in frozen],
        "settlements": settlements_of(state.sql, meter, first, date.max.isoformat()),
    }
