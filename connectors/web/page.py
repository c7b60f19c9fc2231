"""The web page and what it asks for. These routes change with the page, so they are no part of the API."""

from itertools import islice
from typing import Annotated

import orjson
from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse, Response

from ..domain.ids import MAX_ID_LENGTH
from ..store import survey
from ..store.alerts import revision_of_alerts
from ..store.reader import Reader
from .dependencies import Agent, State
from .document import document, policy
from .outlook import outlook
from .present import present_view
from .problems import KINDS, RECENT_S, cause_of, gaps_of, problems_by_meter
from .tokens import Right
from .views import View

_MOST_SITES, _MOST_ALERTS, _MOST_TO_CHECK = 8, 200, 10

router = APIRouter(include_in_schema=False)


@router.get("/")
def door() -> Response:
    """It holds no data, so it is also what a browser gets before it has signed in."""
    return HTMLResponse(document(), headers={"Content-Security-Policy": f"{policy()}; frame-ancestors 'none'"})


@router.get("/page/status")
def status(request: Request, agent: Agent, state: State) -> Response:
    """It is cheap, since every open page asks every few seconds."""
    vitals = agent.vitals()
    return _json(
        {
            "health": vitals.health,
            "failing": [name for name, sink in vitals.sinks.items() if sink.problem],
            "until_s": state.until_s(),
            "alerts": revision_of_alerts(state.sql),
            "timezone": state.timezone(),
            "simulated": state.is_simulated(),
            "has_cookie": request.state.has_cookie,
            "lapse": request.state.lapse,
            "is_writable": agent.write_token is not None,
            "may_write": request.state.right == Right.WRITE,
            "kinds": KINDS,
        }
    )


@router.get("/page/site")
def site(agent: Agent, state: State) -> Response:
    """The first screen. `lead` is the only meter, or else the largest series that is part of no other."""
    state.freeze()
    series, problems = state.meters(), problems_by_meter(state, gaps_of(state))
    meters, names = [one.meter for one in series if not one.derived], {one.meter for one in series}
    tops = [one.meter for one in series if one.meter.rpartition("/")[0] not in names]
    if len(tops) > 1:
        now_s = state.until_s() or 0
        current = {one.meter for one in series if (one.last_issued_s or 0) >= now_s}
        # Over a day, so that the lead does not change from slot to slot. Among very many, the last load must do.
        sizes = survey.mean_loads(state.sql, now_s - RECENT_S, tops) if len(tops) < 500 else state.last_loads()
        tops.sort(key=lambda top: (top not in current, -abs(sizes.get(top) or 0)))
    lead = meters[0] if len(meters) == 1 else next(iter(tops), None)
    alerts = [one for own in problems.values() for one in own if one.is_alert]
    ailing = {meter: own for meter, own in problems.items() if meter}
    shown = tops[:_MOST_SITES] if len(tops) > 1 else []
    return _json(
        {
            "meters": len(meters),
            "lead": None if lead is None else present_view(state, lead, problems.get(lead, [])),
            "site_count": len(tops),
            "sites": [outlook(state, top, state.current_forecast(top)) for top in shown],
            "alert_count": len(alerts),
            "alerts": [one._asdict() for one in alerts[:_MOST_ALERTS]],
            "ailing_count": len(ailing),
            "ailing": [[one._asdict() for one in own] for own in islice(ailing.values(), _MOST_TO_CHECK)],
            "messages": agent.vitals().messages,
            "refused": {} if series else {cause_of(why): n for why, n in state.rejections_by_reason().items()},
        }
    )


@router.get("/page/fleet")
def fleet(state: State) -> Response:
    """A row for each series, and for each meter that is known only by its problems."""
    state.freeze()
    return _json({"rows": _fleet_rows(state)})


@router.get("/page/meter")
def meter(state: State, meter: Annotated[str, Query(min_length=1, max_length=MAX_ID_LENGTH)]) -> Response:
    """Null if nothing is known of it."""
    state.freeze()
    problems = problems_by_meter(state, gaps_of(state, meter), meter).get(meter, [])
    return _json(present_view(state, meter, problems) if problems or state.meter(meter) else None)


def _fleet_rows(state: Reader) -> list[View]:
    now_s, gaps = state.until_s() or 0, gaps_of(state)
    sizes, records = survey.mean_loads(state.sql, now_s - RECENT_S), survey.track_records(state.sql, now_s)
    problems, rows = problems_by_meter(state, gaps), []
    derived = dict.fromkeys(filter(None, problems), False) | {one.meter: one.derived for one in state.meters()}
    for name, is_derived in derived.items():
        rmse, naive, coverage = records.get(name, (None, None, None))
        rows.append(
            {
                "meter": name,
                "derived": is_derived,
                "kw": sizes.get(name),
                "rmse": rmse,
                "gain": 1 - rmse / naive if rmse is not None and naive else None,
                "coverage": coverage,
                "gaps_h": gaps.get(name, 0) if name in sizes and not is_derived else None,
                "problems": [one._asdict() for one in problems.get(name, ())],
            }
        )
    return rows


def _json(content: object) -> Response:
    return Response(orjson.dumps(content), media_type="application/json")
