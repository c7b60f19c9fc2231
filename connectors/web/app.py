"""The application. A new part is a module with a `router`, listed here; the guard covers every path, mounts too."""

from fastapi import Depends, FastAPI
from fastapi.security import HTTPBearer

from . import alerts, api, bids, consumers, events, monitoring, page, totals
from .context import Context
from .guard import Guard

_ROUTERS = [part.router for part in (page, api, totals, bids, consumers, events, alerts, monitoring)]


def make_app(context: Context) -> FastAPI:
    app = FastAPI(
        title="metercast",
        description="It only reads. Loads are in kW and times in UTC. Send web.token, if set, as a bearer token.",
        version="1",
        dependencies=[Depends(HTTPBearer(auto_error=False))] if context.token else [],  # to describe what Guard checks
        docs_url=None,  # these pages would load scripts from a CDN; the web page has its own
        redoc_url=None,
    )
    app.state.context = context
    app.add_middleware(Guard, token=context.token, public={monitoring.HEALTH_PATH}, ingress=context.ingress)
    for router in _ROUTERS:
        app.include_router(router)
    return app
