"""The Open-Meteo connector, against a stand-in."""

import json
import time
from email.utils import formatdate

import numpy as np
import pytest
from open_meteo import DAY, StandIn, forecast
from servers import free_port

from metercast.agent.engine.weather import Weather
from metercast.connectors.domain.errors import UnavailableError
from metercast.connectors.domain.readings import WeatherReading
from metercast.connectors.weather import open_meteo
from metercast.connectors.weather.open_meteo import MAX_BYTES, OpenMeteo, Place, parse

PLACE = Place(10.0, 20.0)
VARIABLES = "temperature_2m,relative_humidity_2m,wind_speed_10m,shortwave_radiation"


@pytest.fixture
def server():
    with StandIn() as stand_in:
        yield stand_in


def document(**query):
    asked = {"latitude": 10, "hourly": VARIABLES, "forecast_days": 1, "wind_speed_unit": "ms", "timeformat": "unixtime"}
    return forecast(asked | query, DAY)


def with_values(**hourly):
    return json.dumps(document() | {"hourly": document()["hourly"] | hourly}).encode()


def test_a_slot_gets_the_temperature_of_its_middle_and_the_radiation_stamped_at_its_end(server):
    weather = Weather()
    for row in OpenMeteo(server.url).fetch(PLACE, past_days=1):
        weather.add(WeatherReading("default", *row))
    _, values = weather.resample(time.time() // DAY * DAY + np.array([9.5, 10.5]) * 3600)
    assert values[0].tolist() == [[19.5, 70, 5, 100], [20.5, 70, 5, 110]]
    assert "apikey" not in server.queries[0]


def test_nulls_are_unknown_and_not_zero():
    rows = dict(parse(with_values(temperature_2m=[None] * 23 + [4.5], shortwave_radiation=[None] * 24)))
    assert len(rows) == 24
    np.testing.assert_equal(rows[DAY], (np.nan, 70, 5, np.nan))
    assert rows[DAY + 23 * 3600][0] == 4.5


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"<html>Log in to this network</html>", "not an hourly forecast"),
        (b"[]", "not an hourly forecast"),
        (with_values(temperature_2m=None), "not an hourly forecast"),
        (with_values(temperature_2m=[1.0]), "one value for each hour"),
        (with_values(**{name: [None] * 24 for name in VARIABLES.split(",")}), "no values"),
        (json.dumps(document(wind_speed_unit="kmh")).encode(), "in km/h, not in m/s"),
        (json.dumps(document(timeformat="iso8601")).encode(), "its times"),
        (b" " * (MAX_BYTES + 1), "longer than 1 MB"),
    ],
    ids=range(8),
)
def test_an_unusable_answer_is_refused_with_the_reason(server, body, words):
    server.answer = 200, {}, body
    with pytest.raises(UnavailableError, match=words):
        OpenMeteo(server.url).fetch(PLACE, 1)


def test_retry_after_is_read_as_seconds_or_a_date_and_is_bounded(server):
    for header, wait_s in [("900", 900), (formatdate(time.time() + 900), 900), ("9" * 12, 6 * 3600), ("soon", 0)]:
        server.answer = 429, {"Retry-After": header}, b'{"error": true, "reason": "Daily limit exceeded"}'
        with pytest.raises(UnavailableError, match="429: Daily limit exceeded") as raised:
            OpenMeteo(server.url).fetch(PLACE, 1)
        assert raised.value.retry_after_s == pytest.approx(wait_s, abs=60)


def test_the_key_is_sent_but_never_quoted_or_passed_on(server):
    service = OpenMeteo(server.url, "se/same")
    server.answer = 400, {}, b'{"reason": "se/same in ?apikey=se%2Fsame is wrong\\u001b"}'
    with pytest.raises(UnavailableError, match=r"400: \*\*\* in \?apikey=\*\*\* is wrong$"):
        service.fetch(PLACE, 1)
    server.answer = 302, {"Location": server.url}, b""
    with pytest.raises(UnavailableError, match="answered 302"):
        service.fetch(PLACE, 1)
    assert [query["apikey"] for query in server.queries] == ["se/same"] * 2
    assert "same" not in repr(service)


def test_a_server_that_is_away_or_silent_is_unavailable(server, monkeypatch):
    with pytest.raises(UnavailableError, match="cannot be reached"):
        OpenMeteo(f"http://127.0.0.1:{free_port()}/v1/forecast").fetch(PLACE, 1)
    monkeypatch.setattr(open_meteo, "_TIMEOUT_S", 0.05)
    server.open.clear()
    with pytest.raises(UnavailableError, match="timed out"):
        OpenMeteo(server.url).fetch(PLACE, 1)
