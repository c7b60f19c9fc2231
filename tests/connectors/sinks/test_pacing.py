import contextlib
import json
import time

import pytest
from servers import wait_until

from metercast.connectors.domain.errors import UnavailableError
from metercast.connectors.domain.grid import iso
from metercast.connectors.mqtt.client import MqttSettings
from metercast.connectors.mqtt.pacing import Pacer, Patience, Timed
from metercast.connectors.mqtt.publisher import Publisher

STEP_S = 3600


def readings(slots, meters):
    for end_s in range(STEP_S, (slots + 1) * STEP_S, STEP_S):
        yield from (Timed(end_s, f"metercast/in/m{meter}", b"%d" % end_s) for meter in range(meters))
    yield Timed(end_s + 61, "metercast/in/m0", b"%d" % (end_s + 61))


@contextlib.contextmanager
def stalling_agent(mosquitto):
    """Issues a forecast when a stamp passes a slot's grace, and stops reading for a second before its first."""
    stamps, ends_s = [], [STEP_S]

    def on_message(client, _data, message):
        stamps.append(int(message.payload))
        if stamps[-1] > ends_s[-1] + 60:
            time.sleep(1.0 if len(ends_s) == 1 else 0.0)
            client.publish("metercast/forecast/m0", json.dumps({"start": iso(ends_s[-1]), "step_s": STEP_S}))
            ends_s.append(ends_s[-1] + STEP_S)

    with mosquitto.client() as client:
        client.on_message = on_message
        client.subscribe("metercast/in/#", qos=1)
        client.publish("metercast/status", "online", qos=1, retain=True).wait_for_publish(30)
        yield stamps


@contextlib.contextmanager
def pacer_for(mosquitto, notes, **patience):
    with contextlib.closing(Publisher(MqttSettings(mosquitto.url))) as publisher:
        publisher.connect()
        yield Pacer(publisher, step_s=STEP_S, grace_s=60, note=notes.append, patience=Patience(**patience))


@pytest.mark.parametrize(("slots", "meters"), [(30, 70), (3, 600)])
def test_a_stalling_agent_loses_nothing_in_a_default_mosquitto(mosquitto, slots, meters):
    notes = []
    with stalling_agent(mosquitto) as stamps, pacer_for(mosquitto, notes, status_s=30) as pacer:
        assert pacer.look_for_agent()
        for message in readings(slots, meters):
            pacer.send(message)
        assert pacer.finish()
    assert (stamps, notes) == ([message.time_s for message in readings(slots, meters)], [])


def test_the_wait_for_an_agent_that_never_forecasts_ends_with_one_note(mosquitto):
    notes = []
    mosquitto.publish("metercast/status", "online", retain=True)
    with (
        mosquitto.listen("metercast/in/#") as received,
        pacer_for(mosquitto, notes, status_s=30, first_forecast_s=0.1) as pacer,
    ):
        pacer.look_for_agent()
        for message in readings(60, 10):
            pacer.send(message)
        assert not pacer.finish()
        wait_until(lambda: len(received) == 601)
    assert notes == ['the agent issued no forecast for 0.1 s. Does its config say clock = "event"?']


def test_an_agent_that_is_already_past_the_file_is_pointed_out(mosquitto):
    notes = []
    mosquitto.publish("metercast/forecast/m0", {"start": iso(99 * STEP_S), "step_s": STEP_S}, retain=True)
    mosquitto.publish("metercast/status", "online", retain=True)
    with pacer_for(mosquitto, notes, status_s=30) as pacer:
        pacer.look_for_agent()
        for message in readings(3, 2):
            pacer.send(message)
        assert not pacer.finish()
    assert "already passed" in notes[0]


def test_losing_the_broker_ends_a_wait(mosquitto):
    mosquitto.publish("metercast/status", "online", retain=True)
    with pacer_for(mosquitto, [], status_s=30) as pacer:
        pacer.look_for_agent()
        mosquitto.kill()
        with pytest.raises(UnavailableError, match="lost the broker"):
            for message in readings(60, 10):
                pacer.send(message)
