"""`/healthz` and `/metrics`. No label holds a meter's id, so the number of series does not grow with the fleet."""

import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fastapi import APIRouter
from fastapi.responses import JSONResponse, PlainTextResponse, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from ..domain.alerts import ADVICE
from ..store.alerts import alerts_of
from ..store.reader import Reader
from .context import WORKING, Context
from .dependencies import Agent, State

HEALTH_PATH = "/healthz"
TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"

router = APIRouter()


@router.get(HEALTH_PATH)
@router.head(HEALTH_PATH, include_in_schema=False)
async def health(agent: Agent) -> Response:
    """Whether readings are being taken in. It needs no token, so it says one word."""
    word = agent.vitals().health
    return JSONResponse({"status": word}, 200 if word in WORKING else 503)


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(agent: Agent, state: State) -> Response:
    """The agent's figures, for Prometheus."""
    registry = CollectorRegistry()
    registry.register(Figures(agent, state))
    ProcessCollector(registry=registry)
    return Response(generate_latest(registry), media_type=TEXT_FORMAT)


@dataclass(eq=False)
class Figures(Collector):
    agent: Context
    state: Reader

    def collect(self) -> Iterator[Metric]:
        shard = {} if self.agent.shard is None else {"shard": str(self.agent.shard)}
        for metric in self._plain():
            metric.samples = [sample._replace(labels=sample.labels | shard) for sample in metric.samples]
            yield metric

    def _plain(self) -> Iterator[Metric]:
        vitals, state = self.agent.vitals(), self.state
        yield _one("healthy", "Whether the agent is taking in readings.", vitals.health in WORKING)
        yield _one("broker_connected", "Whether the agent is subscribed.", vitals.broker_online)
        yield _one("messages_total", "MQTT messages since the start.", vitals.messages)
        yield _by(
            "reason", "rejections_total", "What was refused, set aside or repaired.", state.rejections_by_reason()
        )
        events = {name: count for name, count in state.counts().items() if name != "messages"}
        yield _by("event", "events_total", "What was expired, dropped, damaged or redelivered.", events)
        yield _one(
            "meters",
            "Meters that have had a load.",
            sum(m.last_slot_s is not None and not m.derived for m in state.meters()),
        )
        yield _one("silent_meters", "Those that have had none lately.", len(state.silent_meters()))
        yield _one("failing_experts", "Experts that the last forecast went without.", len(state.failing_experts()))
        kinds = Counter(alert.kind for alert in alerts_of(state.sql))
        yield _by("kind", "alerts", "Alerts that are open.", {kind: kinds[kind] for kind in ADVICE})
        if (until_s := state.until_s()) is not None:
            yield _one("last_closing_timestamp_seconds", "The end of the last closed slot.", until_s)
        yield _by("sink", "outbox_closings", "Closings that wait for an output.", state.waiting())
        aside = _by("", "outbox_aside_points", "Points that an output will not take for now.", {})
        none = {(sink, "refused"): 0 for sink in state.waiting()}
        for (sink, cause), points in (none | state.aside_by_cause()).items():
            aside.add_sample(aside.name, {"sink": sink, "cause": cause}, points)
        yield aside
        sinks = vitals.sinks.items()
        yield _by("sink", "sink_up", "Whether the last attempt worked.", {n: not s.problem for n, s in sinks})
        yield _by("sink", "sink_accepted_total", "Points or messages delivered.", {n: s.accepted for n, s in sinks})
        yield _by("sink", "sink_rejected_total", "Those refused for good.", {n: s.rejected for n, s in sinks})
        yield _one("database_bytes", "The size of the database.", state.size_bytes())
        yield _one("disk_free_bytes", "Room on the state's disk.", shutil.disk_usage(self.agent.state_dir).free)


def _one(name: str, meaning: str, value: float) -> Metric:
    return _by("", name, meaning, {"": value})


def _by(label: str, name: str, meaning: str, values: Mapping[str, float]) -> Metric:
    name = f"metercast_{name}"
    metric = Metric(name.removesuffix("_total"), meaning, "counter" if name.endswith("_total") else "gauge")
    for key, value in values.items():
        metric.add_sample(name, {label: key} if label else {}, float(value))
    return metric
