"""The web server of a supervisor: the health and the metrics of all shards, and the way to each one's page."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .context import WORKING, Health

if TYPE_CHECKING:
    from fastapi import FastAPI


class ShardState(NamedTuple):
    health: Health
    web_url: str | None


@dataclass(eq=False)
class Overview(Collector):
    states: Callable[[], Sequence[ShardState | None]]  # None for a shard that no worker runs
    figures: Callable[[], Iterable[Metric]]  # each shard's own
    token: str | None = field(repr=False)
    ingress: str | None = None

    def collect(self) -> Iterator[Metric]:
        up = GaugeMetricFamily("metercast_shard_up", "Whether a worker runs the shard.", labels=["shard"])
        for index, state in enumerate(self.states()):
            up.add_metric([str(index)], state is not None)
        yield up
        families: dict[str, Metric] = {}
        for metric in self.figures():
            if families.setdefault(metric.name, metric) is not metric:
                families[metric.name].samples += metric.samples
        yield from families.values()

    def words(self) -> list[str]:
        return [state.health if state else "stopped" for state in self.states()]


def make_app(overview: Overview) -> "FastAPI":
    from fastapi import FastAPI
    from fastapi.responses import HTMLResponse, JSONResponse, Response

    from .guard import Guard
    from .monitoring import HEALTH_PATH, TEXT_FORMAT

    app = FastAPI(openapi_url=None)
    app.add_middleware(Guard, token=overview.token, public={HEALTH_PATH}, ingress=overview.ingress)

    @app.api_route(HEALTH_PATH, methods=["GET", "HEAD"])
    def health() -> Response:
        worst = max(overview.words(), key=lambda word: (word not in WORKING, word != "ok"))
        return JSONResponse({"status": worst}, 200 if worst in WORKING else 503)

    @app.get("/metrics")
    def metrics() -> Response:
        registry = CollectorRegistry()
        registry.register(overview)
        return Response(generate_latest(registry), media_type=TEXT_FORMAT)

    @app.get("/")
    def page() -> Response:
        items = "".join(f"<li>Shard {index}: {_describe(state)}</li>" for index, state in enumerate(overview.states()))
        return HTMLResponse(f'<!doctype html><html lang="en"><title>metercast</title><h1>Shards</h1><ul>{items}</ul>')

    return app


def _describe(state: ShardState | None) -> str:
    if state is None:
        return "stopped"
    url = escape(state.web_url or "")
    return f'{state.health}, at <a href="{url}">{url}</a> on its worker' if url else state.health
