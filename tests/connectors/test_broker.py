import contextlib
import socket
import time

import pytest
from servers import free_port, wait_until

from metercast.connectors.domain.errors import InputError, UnavailableError
from metercast.connectors.mqtt.broker import EmbeddedBroker, PortTakenError
from metercast.connectors.mqtt.client import MqttSettings, make_client
from metercast.connectors.mqtt.publisher import Publisher


@contextlib.contextmanager
def connected(settings):
    with contextlib.closing(Publisher(settings)) as publisher:
        publisher.connect()
        yield publisher


@contextlib.contextmanager
def subscribed(settings, client_id, *, persistent):
    """Gives the messages on `a`. It never reconnects, like a device whose network has gone."""
    client, received, granted = make_client(settings, client_id, persistent=persistent), [], []
    client.on_message = lambda _client, _data, message: received.append(message)
    client.on_subscribe = lambda *_: granted.append(True)
    client.on_disconnect = lambda *_: client.disconnect()
    client.reconnect()
    client.subscribe("a", 1)
    client.loop_start()
    try:
        wait_until(lambda: granted)
        yield received
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.fixture
def url():
    return f"mqtt://127.0.0.1:{free_port()}"


def test_messages_arrive_in_order_after_the_retained_one_and_nothing_is_logged(url, caplog):
    settings, received = MqttSettings(url), []
    with EmbeddedBroker(settings), connected(settings) as sender, connected(settings) as listener:
        sender.publish("a/b", b"kept", retain=True)
        sender.flush()
        listener.watch("a/#", lambda message: received.append(message.payload))
        wait_until(lambda: received)
        for number in range(300):
            sender.publish("a/b", b"%d" % number)
        wait_until(lambda: len(received) > 300)
    assert received == [b"kept", *(b"%d" % number for number in range(300))]
    assert not caplog.records


def test_stopping_frees_the_port_even_with_a_client_connected(url):
    broker = EmbeddedBroker(MqttSettings(url)).start()
    with connected(MqttSettings(url)):
        broker.stop()
        assert not broker.is_alive()
        EmbeddedBroker(MqttSettings(url)).start().stop()


def test_only_the_configured_password_is_admitted(url):
    with EmbeddedBroker(MqttSettings(url, "ann", "sésame")):
        for wrong in (MqttSettings(url), MqttSettings(url, "ann", "sesame"), MqttSettings(url, "bob", "sésame")):
            with pytest.raises(UnavailableError), connected(wrong):
                pass
        with connected(MqttSettings(url, "ann", "sésame")) as publisher:
            publisher.publish("a", b"1")
            publisher.flush()


@pytest.mark.parametrize("persistent", [True, False])
def test_a_wrong_password_does_not_end_the_session_of_its_client_id(url, persistent):
    settings = MqttSettings(url, "ann", "right")
    with EmbeddedBroker(settings), subscribed(settings, "agent", persistent=True) as received:
        mistaken = make_client(MqttSettings(url, "ann", "wrong"), "agent", persistent=persistent)
        mistaken.reconnect()
        wait_until(lambda: mistaken.loop(0.01))
        with connected(settings) as sender:
            sender.publish("a", b"1")
            wait_until(lambda: received)


def test_a_client_that_returns_before_its_old_connection_has_ended_gets_its_messages(url):
    settings = MqttSettings(url)
    with (
        EmbeddedBroker(settings),
        subscribed(settings, "agent", persistent=True),
        subscribed(settings, "agent", persistent=True) as received,
        connected(settings) as sender,
    ):
        sender.publish("a", b"1")
        wait_until(lambda: received)


def test_what_was_queued_for_a_client_does_not_pass_for_retained(url):
    settings = MqttSettings(url)
    with EmbeddedBroker(settings), connected(settings) as sender:
        with subscribed(settings, "agent", persistent=True):
            pass
        for payload in (b"1", b"2"):
            sender.publish("a", payload)
            sender.flush()
        with subscribed(settings, "agent", persistent=True) as received:
            wait_until(lambda: len(received) == 2)
    assert [(message.payload, message.retain) for message in received] == [(b"1", False), (b"2", False)]


def test_it_listens_on_an_ipv6_address():
    try:
        with socket.create_server(("::1", 0), family=socket.AF_INET6) as probe:
            settings = MqttSettings(f"mqtt://[::1]:{probe.getsockname()[1]}")
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with EmbeddedBroker(settings), connected(settings) as publisher:
        publisher.publish("a", b"1")
        publisher.flush()


def test_an_address_beyond_loopback_needs_a_password():
    with pytest.raises(InputError, match=r"set mqtt\.user and mqtt\.password"):
        EmbeddedBroker(MqttSettings("mqtt://0.0.0.0:1883"))


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        url = f"mqtt://127.0.0.1:{other.getsockname()[1]}"
        with pytest.raises(PortTakenError, match=f"{url} is taken"):
            EmbeddedBroker(MqttSettings(url)).start()


def test_a_client_that_is_silent_beyond_its_keep_alive_is_dropped_and_its_will_published(url):
    settings, wills = MqttSettings(url), []

    def join(name, keep_alive_s):
        client = make_client(settings, name)
        client.will_set(f"gone/{name}", b"Offline")
        client.connect(settings.address.host, settings.address.port, keep_alive_s)
        wait_until(lambda: client.loop(0.01) or client.is_connected())
        return client

    with EmbeddedBroker(settings), connected(settings) as listener:
        listener.watch("gone/+", lambda message: wills.append((message.topic, time.monotonic())))
        began_s = time.monotonic()
        talking, exempt, silent, cut_short = join("talking", 1), join("exempt", 0), join("silent", 1), join("cut", 1)
        cut_short.socket().send(b"\x30\x10\x00")  # the beginning of a PUBLISH
        wait_until(lambda: talking.loop(0.01) or len(wills) == 2)
        assert {topic for topic, _ in wills} == {"gone/silent", "gone/cut"}
        assert wills[0][1] - began_s >= 1.5
        wait_until(lambda: silent.loop(0.01))
        for client in (talking, exempt):
            sent = client.publish("a", qos=1)
            wait_until(lambda: client.loop(0.01) or sent.is_published())  # noqa: B023
            assert sent.is_published()
        for client in (talking, exempt, silent, cut_short):
            client.disconnect()
