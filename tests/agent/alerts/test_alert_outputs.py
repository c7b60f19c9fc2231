"""Alerts on MQTT, in the API and `status`, and at a webhook."""

import csv
import io
import json
import threading
from contextlib import closing

import pytest
from agents import HOUR, T0, get, send
from alerted import Receiver, config_in, core_of, interval, live
from fastapi.testclient import TestClient
from servers import make_certificate, wait_until

from metercast.agent.alerts import hysteresis
from metercast.agent.config import load_config
from metercast.agent.service import alerting
from metercast.agent.service.process import Service
from metercast.agent.service.status import examination
from metercast.connectors.domain.alerts import ADVICE
from metercast.connectors.domain.errors import InputError, UnavailableError
from metercast.connectors.domain.grid import iso
from metercast.connectors.mqtt.client import MqttSettings
from metercast.connectors.sinks.mqtt import MqttSink
from metercast.connectors.sinks.webhook import WebhookSettings, WebhookSink
from metercast.connectors.store.alerts import Case
from metercast.connectors.store.reader import Reader
from metercast.connectors.web.app import make_app
from metercast.connectors.web.context import Context

HOSTILE = '=SUM(1,"<!channel>") @all é'


def case_of(meter, kind="silent", hour=0):
    return Case(meter, kind, "", T0, "It fails.", {}, T0, T0 + hour * HOUR)


@pytest.fixture
def book(tmp_path):
    with core_of(config_in(tmp_path)) as core:
        yield core._store.alerts


def test_the_api_lists_filters_and_exports_them(tmp_path):
    config = config_in(tmp_path)
    names = ["a/sound", "a/back", "a/dead", "ab", HOSTILE]
    live(config, range(8), lambda hour: [interval(name, hour) for name in names[: 5 if hour == 0 else 1 + (hour > 4)]])
    client = TestClient(make_app(Context(tmp_path, None)), base_url="http://127.0.0.1")

    def meters(**query):
        return [one["meter"] for one in client.get("/api/v1/alerts", params=query).json()]

    assert meters() == [HOSTILE, "a/dead", "ab"]
    assert (meters(meter="a"), meters(meter="a/sound"), meters(kind="stuck")) == (["a/dead"], [], [])
    assert meters(meter="a", **{"from": iso(T0)}) == ["a/back", "a/dead"]
    assert [client.get(f"/api/v1/alerts?{query}").status_code for query in ("meter=x", "kind=x")] == [404, 422]
    text = client.get("/api/v1/alerts?format=csv&timezone=Europe/Berlin").content.decode("utf-8-sig")
    row = next(csv.DictReader(io.StringIO(text)))
    assert (row["meter"], row["start"], row["closed"]) == (f"'{HOSTILE}", "2026-03-02 02:00:00", "")
    assert row["advice"] == ADVICE["silent"]


def test_each_topic_lists_what_is_open_and_a_new_connection_makes_up_for_what_was_missed(book, tmp_path, mosquitto):
    def retained():
        with mosquitto.listen("metercast/alert/#") as messages:
            mosquitto.publish("metercast/alert/end", "{}")
            wait_until(lambda: messages and messages[-1].topic.endswith("end"))
        return {one.topic[15:]: [alert["kind"] for alert in json.loads(one.payload)["alerts"]] for one in messages[:-1]}

    cases = [case_of("a/b"), case_of("a/b", "late"), case_of("c"), case_of("", "broker_down")]
    book.save([*cases, case_of("pending")._replace(opened_s=None)], [], T0)
    with closing(Reader(tmp_path)) as reader, closing(MqttSink(MqttSettings(mosquitto.url), reader, shard=1)) as sink:
        sink.connect()
        assert [sink.refresh().accepted for _ in range(2)] == [3, 0]
        book.save([], cases[:1], T0 + 1)
        assert sink.refresh().accepted == 1
        book.save([], cases[2:3], T0 + 2)
        sink.connect()
        sink.refresh()
    assert retained() == {"/a/b": ["late"], "/c": [], "//1": ["broker_down"]}


def test_the_webhook_gets_every_change_in_order_after_an_outage(book):
    cases = [case_of(HOSTILE), *(case_of(f"m{number}", hour=1) for number in range(150))]
    book.save(cases, [], T0)
    book.save([], cases[:1], T0 + 2 * HOUR)
    with Receiver() as receiver:
        sink = WebhookSink(WebhookSettings(f"{receiver.url}/s3cret?key=s3cret", "t0ken"), book)
        for receiver.status in (503, 307, 401):
            with pytest.raises(UnavailableError, match=str(receiver.status)) as failure:
                sink.refresh()
            assert failure.value.needs_attention == (receiver.status != 503)
        receiver.status = 200
        assert [sink.refresh().accepted for _ in range(3)] == [100, 52, 0]
        book.save([case_of("refused")], [], T0)
        receiver.status = 422
        assert [sink.refresh().rejected for _ in range(2)] == [1, 0]
    assert receiver.taken == [*((case.meter, "silent", True) for case in cases), (HOSTILE, "silent", False)]
    assert {(path, headers["Authorization"]) for path, headers, *_ in receiver.requests} == {
        ("/s3cret?key=s3cret", "Bearer t0ken")
    }
    assert not any(markup in receiver.requests[0][2]["text"] for markup in ("<!channel>", "@all"))


def test_a_webhook_that_is_added_later_hears_only_of_what_is_open(book):
    book.save([case_of("over"), case_of("open")], [], T0)
    book.save([], [case_of("over")], T0)
    book.tidy(T0, has_webhook=False)
    assert [change.alert.meter for change in book.unposted(9)] == ["open"]


def test_a_webhooks_certificate_is_verified_and_its_url_may_hold_a_login(book, tmp_path):
    certificate = make_certificate(tmp_path)
    book.save([case_of("m")], [], T0)
    with Receiver(certificate) as receiver:
        url = receiver.url.replace("//", "//Aladdin:open%20sesame@")
        with pytest.raises(UnavailableError, match="certificate is not trusted"):
            WebhookSink(WebhookSettings(url), book).refresh()
        WebhookSink(WebhookSettings(url, ca_file=certificate.file), book).refresh()
    assert receiver.requests[0][1]["Authorization"] == "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="  # RFC 7617's example


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ({"webhook_url": "ftp://127.0.0.1/s3cret"}, "alerts.webhook_url: write it like"),
        ({"webhook_url": "http://127.0.0.1:s3cret/"}, "alerts.webhook_url: write it like"),
        ({"webhook_url": "http://127.0.0.1/", "webhook_token": "s3cret\r\nX: y"}, "one line of ASCII"),
        ({"webhook_token": "s3cret"}, "need webhook_url"),
        ({"mute": {"quiet": ["*"]}}, "'quiet' is not a kind of alert"),
    ],
)
def test_bad_settings_are_named_without_their_secrets(table, complaint):
    with pytest.raises(InputError, match=complaint) as refusal:
        load_config(None, alerts=table)
    assert "s3cret" not in str(refusal.value)


def test_a_running_agent_tells_every_output_and_keeps_the_webhooks_secret(tmp_path, mosquitto, monkeypatch, caplog):
    for kind in ("broker_down", "output_failing"):
        monkeypatch.setitem(hysteresis.PATIENCE, kind, hysteresis.Patience(1, 1))
    monkeypatch.setattr(alerting, "_SERVERS_EVERY_S", 0.2)
    monkeypatch.setattr(examination, "shows_life", lambda *_: True)  # that sign shows only to another process
    file, stop = tmp_path / "metercast.toml", threading.Event()

    def configure(url):
        tables = (
            f'[mqtt]\nurl = "{mosquitto.url}"\n[web]\nlisten = "127.0.0.1:0"\n[alerts]\nwebhook_url = "{url}/s3cret"'
        )
        file.write_text(f'clock = "event"\nmodel = "persistence"\n{tables}')

    def kinds():
        return {one["kind"] for one in json.loads(get(f"{service.web.url.rstrip('/')}/api/v1/alerts")[1])}

    with Receiver() as receiver:
        receiver.status = 500
        configure(receiver.url)
        service = Service(load_config(file), stop)
        thread = threading.Thread(target=service.run)
        thread.start()
        try:
            wait_until(lambda: service.inbox and service.inbox.online)
            with mosquitto.listen("metercast/alert/dead") as messages:
                send(mosquitto, [interval(name, h) for h in range(9) for name in ("a", "b", "dead")[: 2 + (h < 2)]])
                assert json.loads(wait_until(lambda: messages)[0].payload)["alerts"][0]["start"] == iso(T0 + 2 * HOUR)
            wait_until(lambda: kinds() == {"silent", "output_failing"})
            report, metrics = examination.examine(file), get(f"{service.web.url.rstrip('/')}/metrics")[1]
            receiver.status = 200
            configure(f"{receiver.url}/new")
            service.asked_to_reload.set()
            wait_until(lambda: (None, "output_failing", False) in receiver.taken)
            mosquitto.stop()
            wait_until(lambda: (None, "broker_down", True) in receiver.taken)
            assert kinds() == {"silent", "broker_down"}
            mosquitto.start()
            wait_until(lambda: (None, "broker_down", False) in receiver.taken)
        finally:
            stop.set()
            thread.join()
    assert len(receiver.taken) == 5 and receiver.taken[0] == ("dead", "silent", True)
    assert receiver.requests[-1][0] == "/new/s3cret"
    assert report.exit_code == 0, report.as_text()
    assert 'metercast_alerts{kind="silent"} 1.0' in metrics
    assert f"dead, since {iso(T0 + 2 * HOUR)}: It has given no load" in report.as_text()
    assert "the webhook answered 500" in report.as_text()
    assert "s3cret" not in caplog.text + report.as_json() + metrics + repr(service.config)
    assert not any(b"s3cret" in path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file())
