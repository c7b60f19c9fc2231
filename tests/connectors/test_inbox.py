from contextlib import closing

import pytest
from servers import free_port, make_certificate, wait_until

from metercast.connectors.domain.errors import InputError
from metercast.connectors.mqtt.client import MqttSettings
from metercast.connectors.mqtt.inbox import Inbox
from metercast.connectors.mqtt.sessions import open_session


def subscribe(url, **settings):
    return closing(Inbox(MqttSettings(url, **settings), "agent", ["meters/#"]))


def take(inbox, until, acknowledge=True):
    taken = []

    def step():
        taken.extend(inbox.receive(0.05))
        if acknowledge:
            inbox.acknowledge()
        return until(taken)

    wait_until(step)
    return taken


def test_what_was_not_acknowledged_comes_again_with_the_same_receipt(mosquitto):
    with subscribe(mosquitto.url) as inbox:
        take(inbox, lambda _: inbox.online)
        mosquitto.publish("meters/a", "stored")
        take(inbox, bool)
        mosquitto.publish("meters/a", "not stored")
        (first,) = take(inbox, bool, acknowledge=False)
    with subscribe(mosquitto.url) as inbox:
        (again,) = take(inbox, lambda _: inbox.caught_up)
    assert (again.message.payload, again.repeated, again.receipt) == (b"not stored", True, first.receipt)


@pytest.mark.parametrize("queue_limit", [1000, 100])
def test_it_has_caught_up_only_once_the_backlog_is_through(start_mosquitto, queue_limit):
    broker = start_mosquitto(extra_config=f"max_queued_messages {queue_limit}")
    with subscribe(broker.url) as inbox:
        take(inbox, lambda _: inbox.online)
    with broker.client() as client:
        for number in range(300):
            client.publish("meters/a", number, qos=1).wait_for_publish(30)
    with subscribe(broker.url) as inbox:
        taken = take(inbox, lambda _: inbox.caught_up)
        assert inbox.receive(0.1) == []
    assert [int(one.message.payload) for one in taken] == list(range(len(taken)))
    assert len(taken) >= min(300, queue_limit - 2)  # the queue also holds the agent's own status


def test_it_hears_again_after_starting_over(mosquitto):
    with subscribe(mosquitto.url) as inbox:
        take(inbox, lambda _: inbox.caught_up)
        inbox.start_over()
        assert not inbox.caught_up
        mosquitto.publish("meters/a", "1")
        assert len(take(inbox, lambda _: inbox.caught_up)) == 1


def test_it_works_over_websockets(start_mosquitto):
    port = free_port()
    broker = start_mosquitto(extra_config=f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets")
    with subscribe(f"ws://127.0.0.1:{port}") as inbox:
        take(inbox, lambda _: inbox.online)
        broker.publish("meters/a", "1")
        assert take(inbox, bool)[0].message.payload == b"1"


def test_ten_thousand_topics_are_taken_and_given_up_within_the_brokers_packet_limit(start_mosquitto):
    broker = start_mosquitto(extra_config="max_packet_size 300000")
    settings, topics = (
        MqttSettings(broker.url),
        [f"estate/block-{n // 100}/flat-{n}/power/state" for n in range(10_000)],
    )
    open_session(settings, "agent", topics)
    for wanted, unwanted, heard in ((topics, [], [topics[-1], "last"]), ([], topics, ["last"])):
        with closing(Inbox(settings, "agent", [*wanted, "last"], unwanted=unwanted)) as inbox:
            take(inbox, lambda _: inbox.online and inbox.caught_up)
            broker.publish(topics[-1], "1")
            broker.publish("last", "1")
            taken = take(inbox, lambda taken: taken and taken[-1].message.topic == "last")
        assert [one.message.topic for one in taken] == heard


def test_being_connected_but_not_online_is_a_warning(start_mosquitto, caplog, monkeypatch):
    broker = start_mosquitto(extra_config="max_packet_size 200")
    with closing(Inbox(MqttSettings(broker.url), "agent", ["x" * 300])) as inbox:
        take(inbox, lambda _: inbox.problem)
    assert "not online" in caplog.text
    assert "max_packet_size" in caplog.text
    monkeypatch.setattr("metercast.connectors.mqtt.inbox._ONLINE_WITHIN_S", 0.1)
    broker.freeze()
    with subscribe(broker.url) as inbox:
        take(inbox, lambda _: inbox.problem)
        assert "not online: it has not answered" in inbox.problem


def test_a_wrong_password_is_named(start_mosquitto):
    broker = start_mosquitto(password="right")
    with subscribe(broker.url, user=broker.username, password="wrong") as inbox:
        take(inbox, lambda _: inbox.problem)
        assert "mqtt.password" in inbox.problem


@pytest.mark.parametrize("fault", ["unknown CA", "other CA", "other host"])
def test_a_broker_whose_certificate_does_not_verify_is_refused(start_mosquitto, tmp_path, fault):
    broker = start_mosquitto(tls=True)
    ca_files = {"unknown CA": None, "other CA": make_certificate(tmp_path).file, "other host": broker.ca_file}
    url = broker.url.replace("127.0.0.1", "localhost") if fault == "other host" else broker.url
    with subscribe(url, ca_file=ca_files[fault]) as inbox:
        take(inbox, lambda _: inbox.problem)
        assert "certificate verify failed" in inbox.problem


def test_a_missing_certificate_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match=r"absent\.pem"):
        subscribe("mqtts://127.0.0.1", ca_file=tmp_path / "absent.pem")


def test_a_backlog_waits_at_the_broker_and_comes_in_bounded_groups(start_mosquitto):
    broker = start_mosquitto(large_queues=True)
    payloads = [b"%d" % number for number in range(1200)] + [b"x" * 2**20] * 10
    with subscribe(broker.url) as inbox, broker.client() as client:
        take(inbox, lambda _: inbox.online)
        for sent in [client.publish("meters/a", payload, qos=1) for payload in payloads]:
            sent.wait_for_publish(30)
        groups = []

        def step():
            groups.append([one.message.payload for one in inbox.receive(0.05)])
            inbox.acknowledge()
            return sum(map(len, groups)) >= len(payloads)

        wait_until(step)
    assert [payload for group in groups for payload in group] == payloads
    assert max(map(len, groups)) <= 500
    assert max(sum(map(len, group[:-1])) for group in groups) < 4 * 2**20
