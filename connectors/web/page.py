"""The web page and what it asks for. These routes change with the page, so they are no part of the API."""

import orjson
from fastapi import APIRouter
from fastapi.responses import HTMLResponse, Response

from ..domain.grid import DAY_S, STEPS_S
from .api import KnownMeter
from .dependencies import Agent, State
from .document import document, policy
from .views import WEEK_S, Week, meter_view

router = APIRouter(include_in_schema=False)


@router.get("/")
def page() -> Response:
    return HTMLResponse(document(), headers={"Content-Security-Policy": f"{policy()}; frame-ancestors 'none'"})


@router.get("/page/status")
def status(agent: Agent, state: State) -> Response:
    """It is cheap, since every open page asks every few seconds."""
    vitals = agent.vitals()
    return _json(
        {
            "health": vitals.health,
            "failing": [name for name, sink in vitals.sinks.items() if sink.problem],
            "messages": vitals.messages,
            "until_s": state.until_s(),
            "timezone": state.timezone(),
            "simulated": state.is_simulated(),
        }
    )


@router.get("/page/meters")
def meters(state: State) -> Response:
    """Each row is an id, whether it is derived, its last load, and what ails it."""
    state.freeze()
    loads, recently_s = state.last_loads(), (state.until_s() or 0) - DAY_S
    ailments = {warning.meter: "warning" for warning in state.warnings() if warning.last_s > recently_s}
    ailments |= dict.fromkeys(state.silent_meters(), "silent")
    rows = [(m.meter, m.derived, loads.get(m.meter), ailments.get(m.meter)) for m in state.meters()]
    return _json({"meters": rows, "refused": state.rejections_by_reason()})


@router.get("/page/meter")
def meter(state: State, summary: KnownMeter) -> Response:
    name, last_s = summary.meter, summary.last_slot_s
    forecast = state.latest_forecast(name)
    if forecast and forecast.issued_s > (last_s or 0):
        end_s, step_s = forecast.issued_s, forecast.step_s
    elif last_s is not None and (last := state.history(name, last_s, last_s + 1)):  # imported since
        forecast, end_s, step_s = None, last_s + last[0].step_s, last[0].step_s
    else:
        forecast, end_s, step_s = None, state.until_s() or 0, max(STEPS_S)
    reasons = state.reasons(name, end_s - WEEK_S, end_s + 1)
    earlier_s = next((issued_s for issued_s, _ in reasons if end_s - DAY_S <= issued_s < end_s), None)
    week = Week(
        name,
        summary.derived,
        end_s,
        step_s,
        state.history(name, end_s - WEEK_S, end_s),
        forecast,
        None if earlier_s is None else state.forecasts(name, earlier_s, earlier_s + 1)[0],
        reasons,
        state.rejections(name),
        state.warnings(name),
    )
    return _json(meter_view(week))


def _json(content: object) -> Response:
    return Response(orjson.dumps(content), media_type="application/json")
