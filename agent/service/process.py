"""The running agent: the core between a broker and its sinks."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Protocol

import torch

from ...connectors.devices.victron import KeepAlive, portal_of
from ...connectors.domain.errors import ServiceError, UnavailableError
from ...connectors.domain.forecasts import Forecasts
from ...connectors.mqtt.claim import Claim
from ...connectors.mqtt.inbox import Delivered, Inbox
from ...connectors.sinks.bid_topics import BidSink
from ...connectors.sinks.delivery import Delivery
from ...connectors.sinks.home_assistant import Discovery, HomeAssistantSink
from ...connectors.sinks.mqtt import MqttSink
from ...connectors.sinks.sink import Sink
from ...connectors.store.database import Database, StorageError
from ...connectors.store.reader import Reader
from ...connectors.web.context import Context
from ...connectors.web.server import WebServer, agent_app, start_server
from ..config import Config
from ..config.section import format_duration
from .connection import client_id_of, make_inbox, status_topic_of
from .core import Core, Stopped
from .folders import open_store
from .pulse import Pulse
from .wall_clock import WallClock
from .weather_feed import WeatherFeed

log = logging.getLogger(__name__)

_TICK_S = 0.2
_CLAIM_AGAIN_S = 2.0
_FLUSH_S = 8.0  # shared among the sinks; Docker allows 10 s for the whole stop


class Worker(Protocol):
    def is_alive(self) -> bool: ...


def run(config: Config, stop: threading.Event, on_forecasts: Callable[[Forecasts], None] | None = None) -> None:
    """Run the agent on this thread until `stop` is set. `on_forecasts` is called here too, so it should be quick."""
    Service(config, stop, on_forecasts).run()


class Service:
    def __init__(
        self, config: Config, stop: threading.Event, on_forecasts: Callable[[Forecasts], None] | None = None
    ) -> None:
        self.config = config
        self.context: Context | None = None
        self.inbox: Inbox | None = None
        self.web: WebServer | None = None
        self.deliveries: list[Delivery] = []
        self.workers: dict[str, Worker] = {}  # the death of any of them ends the service
        self._weather: WeatherFeed | None = None
        self._stop = stop
        self._on_forecasts = on_forecasts

    def run(self) -> None:
        try:
            with ExitStack() as running:
                self._serve(running)
        except Stopped:
            pass
        except StorageError as error:
            raise ServiceError(f"{error}. Nothing was acknowledged that is not stored.") from error
        log.info("stopped")

    def _serve(self, running: ExitStack) -> None:
        config = self.config
        torch.set_num_threads(config.threads)
        sinks, mirrors = _make_sinks(config), _plan_mirrors(config)
        store = running.enter_context(closing(open_store(config, [*(sink.name for sink in sinks), *mirrors])))
        store.database.put("timezone", config.timezone)
        store.bids.set_terms(config.bids.terms if config.bids else None)
        for make in mirrors.values():
            sinks.append(make(running.enter_context(closing(Reader(config.state_dir))), store.database))
        pulse = Pulse(store.database, self.deliveries)
        shard = config.shard.index if config.shard else None
        self.context = Context(config.state_dir, pulse.vitals, config.web.revealed_token, shard)
        if config.web.enabled:
            self._start_web(running, pulse, self.context)
        pulse.leave_note()
        claim = self._claim(running, store.database, pulse) if config.shard else None

        def should_stop() -> bool:
            pulse.still_working()  # a long catch-up asks this at each slot
            return self._stop.is_set()

        core = Core(config, store, self._announce, should_stop)
        log.info(
            "%s%s forecasts %s ahead every %s on the %s clock; state is in %s",
            f"shard {config.shard}: " if config.shard else "",
            config.model,
            format_duration(config.horizon_s),
            format_duration(config.step_s),
            config.clock,
            config.state_dir,
        )
        self.inbox = make_inbox(config, store)
        if config.mqtt.embedded:
            from ...connectors.mqtt.broker import EmbeddedBroker

            self.workers["the embedded broker"] = running.enter_context(EmbeddedBroker(config.mqtt.settings))
        for sink in sinks:
            delivery = Delivery(sink, store.outbox, claim.check) if claim else Delivery(sink, store.outbox)
            delivery.start()
            running.callback(delivery.stop, _FLUSH_S / max(2, len(sinks)))
            self.deliveries.append(delivery)
            self.workers[f"delivery to {sink.name}"] = delivery
        if config.open_meteo.sites and config.clock == "wall":
            self._start_weather(running, store.database)
        if config.influxdb:
            from .heartbeat import Heartbeat

            agent = client_id_of(config, store.client_id)
            heartbeat = Heartbeat(config.influxdb.settings, agent, config.state_dir, pulse.vitals)
            heartbeat.start()
            running.callback(heartbeat.stop)
        with closing(self.inbox):
            self._ingest(core, self.inbox, pulse)
        core.finish()

    def _start_web(self, running: ExitStack, pulse: Pulse, context: Context) -> None:
        self.web = start_server(self.config.web.address, lambda: agent_app(context), self.config.web.is_chosen)
        if self.web:
            running.callback(self.web.stop)
            self.workers["the web server"] = self.web
            pulse.web_url = self.web.url

    def _claim(self, running: ExitStack, database: Database, pulse: Pulse) -> Claim:
        """Wait until this is the only copy of the shard."""
        claim = running.enter_context(closing(Claim(self.config.mqtt.settings, status_topic_of(self.config), database)))
        while not self._stop.is_set():
            try:
                claim.acquire()
            except UnavailableError as error:
                if pulse.waiting_for != str(error):
                    pulse.waiting_for = str(error)
                    pulse.leave_note()
                    log.warning("shard %s waits: %s", self.config.shard, error)
                self._stop.wait(_CLAIM_AGAIN_S)
            else:
                pulse.waiting_for = None
                self.workers["the claim to be this shard's only copy"] = claim
                return claim
        raise Stopped

    def _start_weather(self, running: ExitStack, database: Database) -> None:
        self.workers["fetching weather"] = self._weather = WeatherFeed(self.config.open_meteo, database)
        self._weather.start()
        running.callback(self._weather.stop)

    def _ingest(self, core: Core, inbox: Inbox, pulse: Pulse) -> None:
        wall_clock = WallClock(core) if self.config.clock == "wall" else None
        portals = {portal_of(meter.topic or "") for meter in self.config.meters if meter.device == "victron"}
        keep_alive = KeepAlive(portals - {"+"}, learns="+" in portals)
        next_round_s = 0.0
        while not self._stop.is_set():
            group = inbox.receive(_TICK_S)
            steady_s = time.monotonic()
            if portals:
                _keep_alive(keep_alive, inbox, group, steady_s)
            if wall_clock is None:
                core.accept(group, inbox.acknowledge)
            else:
                wall_clock.advance(group, inbox, time.time(), steady_s)
            pulse.beat(inbox, len(group))
            if steady_s >= next_round_s:
                next_round_s = steady_s + _TICK_S
                core.keep_house(steady_s)
                if self._weather:
                    self._weather.hand_over(core.accept_weather)
                for name, worker in self.workers.items():
                    if not worker.is_alive():
                        raise ServiceError(f"{name} has failed")

    def _announce(self, forecasts: Forecasts) -> None:
        for delivery in self.deliveries:
            delivery.wake()
        if self._on_forecasts:
            self._on_forecasts(forecasts)


def _keep_alive(keep_alive: KeepAlive, inbox: Inbox, group: list[Delivered], steady_s: float) -> None:
    for delivered in group:
        keep_alive.hear(delivered.message)
    if not (inbox.online and inbox.caught_up):  # values that came with a backlog would be dropped as of unknown age
        keep_alive.start_over()
        return
    for topic, payload in keep_alive.due(steady_s):
        inbox.ask(topic, payload)


def _make_sinks(config: Config) -> list[Sink]:
    sinks: list[Sink] = [MqttSink(config.mqtt.settings)]
    if influxdb := config.influxdb:
        from ...connectors.sinks.influxdb import InfluxSink

        sinks.append(InfluxSink(influxdb.settings))
    return sinks


def _plan_mirrors(config: Config) -> dict[str, Callable[[Reader, Database], Sink]]:
    """The sinks that read the state, which can be opened only once their names are known."""
    mirrors: dict[str, Callable[[Reader, Database], Sink]] = {}
    broker = config.mqtt.settings
    if bids := config.bids:
        mirrors[BidSink.name] = lambda reader, _: BidSink(broker, bids.terms, reader)
    if home := config.home_assistant:
        expiry_s = 2 * config.step_s + config.grace_s
        discovery = Discovery(home.discovery_prefix, home.meters, home.max_meters, expiry_s, status_topic_of(config))
        mirrors[HomeAssistantSink.name] = lambda *state: HomeAssistantSink(broker, discovery, *state)
    return mirrors
