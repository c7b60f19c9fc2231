"""How an agent, or one shard, is known to the broker."""

import json
import time

from ...connectors.mqtt.client import STATUS_TOPIC
from ...connectors.mqtt.inbox import Delivered, Inbox
from ...connectors.store.folder import Store
from ..config import Config
from ..metering.decoder import Decoder
from .shard_topics import shard_topics

_TOPICS_KEY = "topics"


def topics_of(config: Config) -> list[str]:
    return shard_topics(config, config.shard) if config.shard else Decoder(config).topics()


def status_topic_of(config: Config) -> str:
    return f"{STATUS_TOPIC}/{config.shard.index}" if config.shard else STATUS_TOPIC


def client_id_of(config: Config, stored_id: str) -> str:
    """A shard's has a part from its state, since during a reshard both the old and the new one have a session."""
    given, shard = config.mqtt.client_id, config.shard
    if given and shard and shard.count > 1:
        return f"{given}-{shard.index}-{stored_id.rpartition('-')[2]}"
    return given or stored_id


class NoBroker(Inbox):
    """An inbox to which nothing ever comes, and which opens no connection."""

    def receive(self, timeout_s: float) -> list[Delivered]:
        self.online = self.caught_up = True
        time.sleep(timeout_s)
        return []


def make_inbox(config: Config, store: Store) -> Inbox:
    if not config.mqtt.enabled:
        return NoBroker(config.mqtt.settings, store.client_id, ())
    topics, unwanted = subscriptions(config, store)
    return Inbox(config.mqtt.settings, client_id_of(config, store.client_id), topics, status_topic_of(config), unwanted)


def subscriptions(config: Config, store: Store) -> tuple[list[str], list[str]]:
    """Those to have, and those to give up: a session keeps the ones that the config no longer asks for."""
    topics = topics_of(config)
    wanted, stored = {*topics, status_topic_of(config)}, {*json.loads(store.database.get(_TOPICS_KEY, "[]"))}
    if not wanted <= stored:
        store.database.put(_TOPICS_KEY, json.dumps(sorted(wanted | stored)))
    return topics, sorted(stored - wanted)
