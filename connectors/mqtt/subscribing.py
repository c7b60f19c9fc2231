"""Subscribing to very many topics. A broker hangs up on a packet that is over its limit, and gives no reason."""

from collections.abc import Iterator, Sequence

import paho.mqtt.client as paho

_PACKET_BYTES = 16_000


def subscribe(client: paho.Client, topics: Sequence[str]) -> dict[int | None, list[str]]:
    """Returns the topics of each packet, by the id that its answer will have."""
    return {client.subscribe([(topic, 1) for topic in packet])[1]: packet for packet in _packets(topics)}


def unsubscribe(client: paho.Client, topics: Sequence[str]) -> None:
    for packet in _packets(topics):
        client.unsubscribe(packet)


def _packets(topics: Sequence[str]) -> Iterator[list[str]]:
    packet: list[str] = []
    size = 0
    for topic in topics:
        more = len(topic.encode()) + 3  # its length and its QoS
        if packet and size + more > _PACKET_BYTES:
            yield packet
            packet, size = [], 0
        packet.append(topic)
        size += more
    if packet:
        yield packet
