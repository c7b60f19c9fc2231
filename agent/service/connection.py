"""How an agent, or one shard, is known to the broker."""

import json

from ...connectors.mqtt.client import STATUS_TOPIC
from ...connectors.mqtt.inbox import Inbox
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


def make_inbox(config: Config, store: Store) -> Inbox:
    """A session keeps its subscriptions, so those that the config no longer asks for are given up."""
    topics, status_topic = topics_of(config), status_topic_of(config)
    wanted, stored = {*topics, status_topic}, {*json.loads(store.database.get(_TOPICS_KEY, "[]"))}
    if not wanted <= stored:
        store.database.put(_TOPICS_KEY, json.dumps(sorted(wanted | stored)))
    client_id = client_id_of(config, store.client_id)
    return Inbox(config.mqtt.settings, client_id, topics, status_topic, unwanted=sorted(stored - wanted))
