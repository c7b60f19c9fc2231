import math

import pytest
from metered import TEN, config_of, message
from pydantic import ValidationError

from metercast.agent.config.meters import MeterConfig
from metercast.agent.metering.decoder import Decoder, Rejected


def decode(payload, *channels, topic="t", **settings):
    readings = Decoder(config_of(*channels, **settings)).decode(message(topic, 0, payload))
    return [(reading.meter, reading.value) for reading in readings]


@pytest.mark.parametrize(
    "stamp",
    [
        TEN - 5,
        (TEN - 5) * 1000,
        (TEN - 5) * 10**9,
        str(TEN - 5),
        "2026-03-02T09:59:55Z",
        "2026-03-02 10:59:55",
        "2026-03-02T04:59:55.000-0500",
        "260302105955W",
    ],
)
def test_every_spelling_of_a_time_gives_the_same_instant(stamp):
    decoder = Decoder(config_of(timezone="Europe/Berlin"))
    [reading] = decoder.decode(message("metercast/in/a/b", 0, {"ts": stamp, "power_w": 420}))
    assert reading == ("a/b", "power_w", "power", TEN - 5, 0.42, 0, True, TEN - 5, 0)


@pytest.mark.parametrize(
    ("meter", "payload", "reason"),
    [
        ("m", " " * 2_000_000, "too_big"),
        ("m", "[" * 5000, "too_deep"),
        ("m", '{"power_w": ', "malformed"),
        ("m", "420", "malformed"),
        ("m", {"power_w": True}, "bad_value"),
        ("m", {"power_w": "1,5"}, "bad_value"),
        ("m", {"watts": 1}, "no_reading"),
        ("m", {"energy_kwh": 1}, "bad_time"),
        ("m", {"energy_kwh": 1, "ts": TEN, "seconds": -1}, "bad_time"),
        ("a//b", {"power_w": 1}, "bad_id"),
        ("a/../b", {"power_w": 1}, "bad_id"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_message_is_rejected_with_its_reason(meter, payload, reason):
    with pytest.raises(Rejected) as caught:
        decode(payload, topic=f"metercast/in/{meter}")
    assert (caught.value.reason, caught.value.meter) == (reason, None if reason == "bad_id" else meter)


@pytest.mark.parametrize(
    ("payload", "channel", "expected"),
    [
        ({"E": {"Power": [120, 35]}}, {"field": "E.Power"}, 0.155),
        ({"E": {"Power": [120, 35]}}, {"field": "E.Power[1]"}, 0.035),
        ({"params": {"switch:0": {"apower": 12}}}, {"field": "params.switch:0.apower"}, 0.012),
        ({"1.8.0": "3120.455"}, {"field": "1.8.0", "kind": "counter"}, 3120.455),
        ({"a.b": {"c": 2}}, {"field": '["a.b"].c', "unit": "kw"}, 2),
        ("90000", {"kind": "counter", "unit": "watt-minutes"}, 1.5),
        ("\ufeff 5\r\n", {"scale": 40}, 0.2),
        ('{"other": nan, "note": "[[[[[[[[[[[[[[[[[[[[", "p": 7}', {"field": "p"}, 0.007),
    ],
)
def test_a_channel_finds_and_converts_its_value(payload, channel, expected):
    assert decode(payload, {"topic": "t"} | channel) == [("m", pytest.approx(expected))]


def test_an_absent_key_gives_nothing_and_a_bad_value_spares_the_other_channels():
    channels = [{"topic": "t", "field": name} for name in "abc"]
    assert decode({"c": 1000}, *channels) == [("m", 1)]
    assert decode({"b": "high", "c": 1000}, *channels) == [("m", 1), ("m", pytest.approx(math.nan, nan_ok=True))]


def test_wildcards_fill_the_id():
    assert decode("5", {"topic": "+/plugs/#"}, topic="east/plugs/a/b", id="{1}/x/{2}") == [("east/x/a/b", 0.005)]


def test_line_protocol_is_split_by_its_tags():
    channel = {"topic": "t", "format": "line", "field": "my meter.w", "tags": {"site": "north", "id": "+"}}
    payload = (
        f'my\\ meter,id=m\\,7,site=north note="a, b=c",w=1500i {TEN}000000000\n'
        "not a line\nmy\\ meter,id=m8,site=south w=1\nother,id=m9,site=north w=1\nmy\\ meter,site=north,id=m1 w=2e3"
    )
    assert decode(payload, channel, id="north/{1}") == [("north/m,7", 1.5), ("north/m1", 2)]


def test_a_retained_message_counts_only_with_a_time_of_its_own():
    decoder = Decoder(config_of())
    [reading] = decoder.decode(message("metercast/in/m", 0, {"ts": TEN - 7200, "total_kwh": 1}, retained=True))
    assert reading.time_s == TEN - 7200
    with pytest.raises(Rejected, match="retained"):
        decoder.decode(message("metercast/in/m", 0, {"ts": 9, "total_kwh": 1}, retained=True))


def test_the_event_clock_believes_old_stamps():
    one = message("metercast/in/m", 0, {"ts": "2013-01-01T01:00:00Z", "energy_kwh": 1})
    [reading] = Decoder(config_of(clock="event")).decode(one)
    assert reading == ("m", "energy_kwh", "interval", 1357002000, 1, 900, True, 1357002000, 0)


def test_no_subscription_covers_another():
    decoder = Decoder(config_of({"topic": "a/+"}, {"topic": "a/b"}, {"topic": "metercast/in/x"}, {"topic": "c"}))
    assert decoder.topics() == [*(f"metercast/{name}/#" for name in ("in", "weather", "event", "input")), "a/+", "c"]


@pytest.mark.parametrize(
    ("channel", "complaint"),
    [
        ({"unit": "kWh"}, "does not suit"),
        ({"unit": "mw"}, "does not suit"),
        ({"topic": "a/#/b"}, "whole last level"),
        ({"field": "a..b"}, "not a field"),
        ({"topic": "a"}, "too few wildcards"),
        ({"kind": "counter", "fallback": True}, "only a power channel"),
    ],
)
def test_an_unusable_channel_is_refused(channel, complaint):
    with pytest.raises(ValidationError, match=complaint):
        MeterConfig.model_validate({"id": "{1}", "channels": [{"topic": "+"} | channel]})
