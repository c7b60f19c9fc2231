"""The checks of the broker and InfluxDB: a connection made now, and what a running agent says of its own."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress

from paho.mqtt.client import MQTTMessage

from ....connectors.domain.errors import InputError, UnavailableError
from ....connectors.mqtt.client import STATUS_TOPIC
from ....connectors.mqtt.publisher import Publisher
from ...config import Config
from ...config.connections import InfluxConfig, MqttConfig
from ...config.home_assistant import HomeAssistantConfig
from .report import Check

_TIMEOUT_S = 5
_RETAINED_S = 2


def check_servers(config: Config, running: bool, problems: Mapping[str, str | None]) -> Iterator[Check]:
    if home := config.home:
        advice = "Check that it runs, and the url and token in [home_assistant]."
        yield _check("home assistant", lambda: _try_home(home), problems.get("home_assistant"), advice)
    if not config.mqtt.enabled:
        yield Check("broker", "ok", "none is used")
    elif config.mqtt.embedded and not running:
        yield Check("broker", "ok", "embedded: it starts with the agent")
    else:
        advice = "Check that the broker runs, and the url, user, password and certificates in [mqtt]."
        yield _check("broker", lambda: _try_broker(config.mqtt), problems.get("broker") or problems.get("mqtt"), advice)
    if influxdb := config.influxdb:
        advice = "Check that InfluxDB runs, and the settings in [influxdb]. Meanwhile, results wait in the outbox."
        yield _check("influxdb", lambda: _try_influxdb(influxdb), problems.get("influxdb"), advice)


def heard_of_shards(config: Config, count: int) -> dict[int, str]:
    """What each shard has last said of itself at the broker."""
    index_of, heard = {f"{STATUS_TOPIC}/{index}": index for index in range(count)}, {}
    complete = threading.Event()

    def hear(message: MQTTMessage) -> None:
        if message.topic in index_of:
            heard[index_of[message.topic]] = message.payload.decode(errors="replace")
        if len(heard) == count:
            complete.set()

    with suppress(UnavailableError, InputError), closing(Publisher(config.mqtt.settings)) as publisher:
        publisher.connect()
        publisher.watch(f"{STATUS_TOPIC}/+", hear)
        complete.wait(_RETAINED_S)
    return heard


def _check(name: str, attempt: Callable[[], str], reported: str | None, advice: str) -> Check:
    try:
        finding = attempt()
    except (UnavailableError, InputError) as error:
        return Check(name, "problem", str(error), advice)
    if reported:
        advice = "It keeps trying. If you have changed its settings, restart it."
        return Check(name, "problem", f"{finding}, but the agent reports: {reported}", advice)
    return Check(name, "ok", finding)


def _try_broker(mqtt: MqttConfig) -> str:
    with closing(Publisher(mqtt.settings)) as publisher:  # under an id of its own, so the agent's session is safe
        publisher.connect()
    return f"{mqtt.settings.address} accepts connections"


def _try_home(home: HomeAssistantConfig) -> str:
    from ....connectors.home_assistant.client import Client

    with closing(Client(home.settings)) as client:
        client.connect()
    return f"{home.url} accepts the token"


def _try_influxdb(influxdb: InfluxConfig) -> str:
    from ....connectors.influxdb.client import InfluxServer

    with closing(InfluxServer(influxdb.settings, _TIMEOUT_S)) as server:
        server.connect()
        if server.generation == 1 and (answer := server.request("GET", "/query", q="SHOW DATABASES")).status == 401:
            raise server.unavailable(answer)
        return f"{influxdb.url} answers as InfluxDB {server.generation}"
