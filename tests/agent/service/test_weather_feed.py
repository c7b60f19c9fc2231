"""Fetching weather: its pace across restarts, its way through the journal, and what `status` says."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from agents import HOUR, T0, delivered, feed, query, send, simulated_traffic
from open_meteo import DAY, StandIn
from servers import wait_until

from metercast.agent.config import load_config
from metercast.agent.service.core import Core
from metercast.agent.service.folders import open_store
from metercast.agent.service.process import Service
from metercast.agent.service.status.report import Report
from metercast.agent.service.status.weather import check_weather
from metercast.agent.service.weather_feed import WeatherFeed
from metercast.connectors.domain.errors import InputError, UnavailableError
from metercast.connectors.store.reader import Reader
from metercast.connectors.weather.open_meteo import OpenMeteo

TOWER = {"tower": {"latitude": 10.12345, "longitude": -20.6789}}


@pytest.fixture
def server():
    with StandIn() as stand_in:
        yield stand_in


@pytest.fixture
def configure(server, tmp_path):
    def configure(sites=TOWER, **settings):
        table = {"model": "persistence", "web": {"enabled": False}, "open_meteo": {"url": server.url, "sites": sites}}
        return load_config(None, state_dir=tmp_path / "state", **table | settings)

    return configure


@pytest.fixture
def database(configure):
    with closing(open_store(configure(), [])) as store:
        yield store.database


def fetch(fetcher, now_s, sites=1):
    """One attempt, and the readings that it gave."""
    readings = []
    fetcher.attempt(now_s)
    for _ in range(sites):
        fetcher.hand_over(readings.extend)
    return readings


def status(config):
    with closing(Reader(config.state_dir)) as reader:
        return check_weather(config, reader)


def test_it_fetches_a_month_and_then_hourly_what_is_missing_however_often_it_restarts(server, configure, database):
    for after_s in [*range(0, 2 * HOUR, 100), 4 * DAY]:
        fetch(WeatherFeed(configure().open_meteo, database), T0 + after_s)
    assert [query["past_days"] for query in server.queries] == ["31", "1", "4"]
    moved = configure({"tower": {"latitude": 11, "longitude": 0}})
    fetch(WeatherFeed(moved.open_meteo, database), T0 + 4 * DAY + 5)
    assert server.queries[-1]["past_days"] == "31"


def test_neighbours_share_a_request_that_names_no_house(server, configure, database):
    config = configure(TOWER | {"annex": {"latitude": 10.121, "longitude": -20.681}})
    fetcher = WeatherFeed(config.open_meteo, database)
    readings = fetch(fetcher, T0, sites=2) + fetch(fetcher, T0 + 100)
    assert {reading.site for reading in readings} == {"tower", "annex"}
    assert [(query["latitude"], query["longitude"]) for query in server.queries] == [("10.12", "-20.68")]


@pytest.mark.parametrize("answer", [(500, {}, b""), None], ids=["the server fails", "the agent dies before storing"])
def test_a_restart_loop_backs_off_up_to_an_hour(server, configure, database, answer):
    server.answer, asked_at, config = answer, [], configure()
    for minute in range(200):
        WeatherFeed(config.open_meteo, database).attempt(T0 + 60 * minute)
        asked_at += [minute] * (len(server.queries) - len(asked_at))
    assert asked_at == [0, 1, 3, 7, 15, 31, 63, 123, 183]


def test_retry_after_outlasts_a_restart_and_status_says_what_is_wrong(server, configure, database):
    config, now_s = configure(), time.time()
    server.answer = 429, {"Retry-After": "7200"}, b'{"reason": "Daily limit exceeded"}'
    fetch(WeatherFeed(config.open_meteo, database), now_s - 7200)
    text = Report([status(config)]).as_text()
    assert text.startswith("warning")
    assert "answered 429: Daily limit exceeded" in text
    assert "tower: until never, fetched never" in text
    server.answer = None
    assert not fetch(WeatherFeed(config.open_meteo, database), now_s - 1)
    assert fetch(WeatherFeed(config.open_meteo, database), now_s)
    assert status(config).level == "ok"


def test_a_clock_that_is_set_back_does_not_stop_it(configure, database):
    fetcher = WeatherFeed(configure().open_meteo, database)
    assert fetch(fetcher, T0 + 365 * DAY)
    assert fetch(fetcher, T0) + fetch(fetcher, T0 + 2)


def test_many_sites_take_turns_within_the_free_limits_though_one_always_fails(configure, database, monkeypatch):
    asked, now_s = [], T0

    def answer(_, place, past_days):
        asked.append((now_s, place))
        if place.longitude == 0:
            raise UnavailableError("no data is available for this location")
        return [(now_s, (1.0, math.nan, math.nan, math.nan))]

    monkeypatch.setattr(OpenMeteo, "fetch", answer)
    sites = {f"site-{number}": {"latitude": 0, "longitude": number / 10} for number in range(450)}
    fetcher = WeatherFeed(configure(sites).open_meteo, database)
    while now_s < T0 + 6 * HOUR:
        now_s += fetcher.attempt(now_s)
        fetcher.hand_over(lambda _: None)
    times_s = np.array([time_s for time_s, _ in asked])
    assert np.diff(times_s).min() >= 1
    assert len(asked) <= 200 + 6 * HOUR / 18 + 1
    assert len({place for time_s, place in asked if time_s > T0 + 3 * HOUR}) == 450


def test_recovery_repeats_fetched_weather_and_does_not_take_it_for_word_from_the_broker(configure):
    config = configure()
    with closing(open_store(config, [])) as store:
        core = Core(config, store)
        core.accept([delivered("metercast/in/tower/a", {"power_w": 1})], lambda: None)
        fetcher = WeatherFeed(config.open_meteo, store.database)
        fetcher.attempt(time.time())
        fetcher.hand_over(core.accept_weather)
        before = core.memory.snapshot()[0]["weather.0"]
    with closing(open_store(config, [])) as store:
        core = Core(config, store)
        np.testing.assert_equal(core.memory.snapshot()[0]["weather.0"], before)
        assert core.last_entry_s == T0
    assert before[0, 0] < time.time() - 30 * DAY
    assert before[-1, 0] > time.time() + 5 * DAY


def test_the_agent_takes_readings_while_a_request_hangs(server, configure, mosquitto):
    config, stop = configure(mqtt={"url": mosquitto.url}), threading.Event()
    agent = Service(config, stop)
    server.open.clear()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(agent.run)
        try:
            wait_until(lambda: server.queries and agent.inbox.online)
            send(mosquitto, [("metercast/in/tower/a", {"power_w": 420})])
            wait_until(lambda: query(config.state_dir, "SELECT * FROM journal"), 20)
            assert not query(config.state_dir, "SELECT * FROM weather")
            server.open.set()
            wait_until(lambda: status(config).level == "ok")
        finally:
            stop.set()
        running.result()
    assert status(config).finding.startswith("known for 1 site until")


def test_status_tells_missing_weather_from_stale_and_forecasts_go_on(configure):
    config = configure(clock="event")
    loads = [message for message in simulated_traffic(22) if "/in/" in message[0]]
    feed(config, loads[:12])
    assert (status(config).level, status(config).finding[:13]) == ("ok", "there is none")
    feed(config, [("metercast/weather/site", {"ts": T0 + 2 * HOUR, "temperature": 5}), *loads[12:48]])
    assert status(config).level == "ok"
    feed(config, loads[48:])
    assert status(config).details == [{"site": "site", "until": "2026-03-02T02:00:00Z"}]
    assert query(config.state_dir, "SELECT max(issued) FROM load_forecast") == [("2026-03-02T22:00:00Z",)]


def test_status_notices_a_site_that_no_meter_belongs_to(configure):
    feed(configure(clock="event"), simulated_traffic(2))
    with closing(open_store(configure(), [])) as store:
        fetch(WeatherFeed(configure().open_meteo, store.database), T0 + 2 * HOUR)
    assert status(configure()).details == [{"site": "tower"}]


def test_the_config_is_off_by_default_chooses_the_endpoint_and_names_mistakes(tmp_path):
    assert not load_config().open_meteo.sites
    (tmp_path / "key").write_text("sesame\n")
    paid = load_config(open_meteo={"api_key_file": tmp_path / "key"})
    assert paid.open_meteo.endpoint == "https://customer-api.open-meteo.com/v1/forecast"
    assert "sesame" not in repr(paid)
    assert load_config(open_meteo={"url": "http://127.0.0.1:1/"}).open_meteo.endpoint.endswith(":1/v1/forecast")
    for table, words in [
        ({"sites": {"a/b": TOWER["tower"]}}, "not a site"),
        ({"sites": {"a": {"latitude": 91, "longitude": 0}}}, "sites.a.latitude"),
        ({"sites": {"a": {"latitude": math.nan, "longitude": 0}}}, "sites.a.latitude"),
        ({"sites": {"a": {"latitude": 1, "longtitude": 0}}}, "did you mean 'longitude'"),
        ({"url": "http://127.0.0.1/v1/forecast?apikey=sesame"}, "give a key as api_key"),
    ]:
        with pytest.raises(InputError, match=words) as raised:
            load_config(open_meteo=table)
        assert "sesame" not in str(raised.value)
