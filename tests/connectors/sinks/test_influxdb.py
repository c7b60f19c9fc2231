"""InfluxDB 1.x is real here. Other versions and faults come from a stand-in that follows the documented API."""

import contextlib
import http.server
import ssl
import threading
import urllib.parse
import urllib.request
from typing import NamedTuple

import numpy as np
import pytest
from batches import START_S, MemoryOutbox, make_forecasts, make_loads
from servers import make_certificate, wait_until

from metercast.agent.config import load_config
from metercast.connectors.domain.batch import Batch
from metercast.connectors.domain.forecasts import COLUMNS
from metercast.connectors.domain.slots import Quality
from metercast.connectors.influxdb.client import InfluxSettings
from metercast.connectors.sinks.delivery import Delivery
from metercast.connectors.sinks.influxdb import InfluxSink


class Request(NamedTuple):
    path: str
    query: dict[str, str]
    authorization: str | None
    lines: list[bytes]


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(204, {"X-Influxdb-Version": self.server.version})

    def do_POST(self):
        url = urllib.parse.urlsplit(self.path)
        lines = self.rfile.read(int(self.headers["Content-Length"])).splitlines()
        request = Request(url.path, dict(urllib.parse.parse_qsl(url.query)), self.headers["Authorization"], lines)
        self.server.requests.append(request)
        status, *rest = self.server.answer(request)
        if status == 204:
            self.server.stored += lines
        self.reply(status, *rest)

    def reply(self, status, headers=None, body=b""):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serve(certificate=None, client_ca_file=None):
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.version, server.requests, server.stored, server.answer = "v2.7.11", [], [], lambda request: (204,)
        server.url = f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(*certificate)
            if client_ca_file:
                context.verify_mode = ssl.CERT_REQUIRED
                context.load_verify_locations(client_ca_file)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def stand_in():
    with serve() as server:
        yield server


def deliver(url, *batches, attempts=50, **settings):
    """Returns the status, the outbox and the waits asked for, without sitting through them."""
    outbox = MemoryOutbox(*batches)
    delivery = Delivery(InfluxSink(InfluxSettings(url, **settings)), outbox)
    waits_s = [delivery.attempt() for _ in range(attempts) if outbox.entries]
    delivery.sink.close()
    return delivery.status, outbox, waits_s


def loads_of(count, start_s=START_S):
    return Batch(make_loads([f"m{number}" for number in range(count)], range(count), start_s=start_s))


def test_a_real_server_gets_its_database_and_every_value_under_awkward_ids(influxdb):
    meters = ["a b,c=d", 'say "hi"', 'odd"', "100%b", "süd/楼", "'; DROP DATABASE x"]
    forecasts = make_forecasts(meters, lag=24, state=0)
    forecasts.kw[0, 0, :3] = 1e-30, 3e30, -0.0
    database = 'my "energy"'
    status, *_ = deliver(influxdb.url, Batch(make_loads(meters, range(6)), [], forecasts), bucket=database)

    assert (status.accepted, status.rejected) == (30, 0)
    rows = influxdb.query("SELECT * FROM load_forecast", database)
    assert len(rows) == 18
    for row in rows:
        index = int(row["lead"]) - 1
        assert (row["time"], row["issued"]) == (START_S + 3600 * index, START_S)
        stored = np.array([row[column] for column in COLUMNS], np.float32)
        np.testing.assert_array_equal(stored, forecasts.kw[meters.index(row["meter"]), index])
    assert {row["meter"]: row["kw"] for row in influxdb.query("SELECT * FROM load", database)} == dict(
        zip(meters, range(6), strict=True)
    )
    assert {(row["lag"], row["state"]) for row in influxdb.query("SELECT * FROM load_model", database)} == {
        (24, "default")
    }


def test_whole_numbers_stay_floats_and_a_correction_replaces_a_provisional_load(influxdb):
    deliver(
        influxdb.url,
        Batch(make_loads(["a"], [400], Quality.PROVISIONAL, START_S)),
        Batch(make_loads(["a"], [537], start_s=START_S + 900), [make_loads(["a"], [412.5], start_s=START_S)]),
        Batch(make_loads(["a"], [0], start_s=START_S + 1800)),
    )
    rows = influxdb.query("SELECT * FROM load")
    assert [(row["kw"], row["quality"]) for row in rows] == [(412.5, "measured"), (537, "measured"), (0, "measured")]


def test_points_that_a_real_server_refuses_block_nothing_else(influxdb):
    influxdb.query("CREATE DATABASE energy")
    urllib.request.urlopen(f"{influxdb.url}/write?db=energy&precision=s", b"load_model lag=1i %d" % START_S).close()
    status, outbox, _ = deliver(influxdb.url, Batch(forecasts=make_forecasts(["a"], lag=24)), loads_of(2))
    assert (status.accepted, status.rejected, outbox.entries) == (5, 1, [])
    assert (influxdb.count("load_forecast", "mean"), influxdb.count("load", "kw")) == (3, 2)


def test_batches_wait_while_a_real_server_is_down_and_all_arrive_later(influxdb):
    influxdb.kill()
    outbox = MemoryOutbox(*(loads_of(3, START_S + 3600 * slot) for slot in range(5)))
    delivery = Delivery(InfluxSink(InfluxSettings(influxdb.url)), outbox)
    delivery.start()
    try:
        assert "cannot reach" in wait_until(lambda: delivery.status.problem)
        influxdb.start()
        wait_until(lambda: not outbox.entries)
    finally:
        delivery.stop()
    assert (influxdb.count("load", "kw"), delivery.status.problem, delivery.is_alive()) == (15, None, False)


@pytest.mark.parametrize(
    ("version", "settings", "path", "query", "authorization"),
    [
        ("1.8.10", {"user": "u", "password": "p"}, "/write", {"db": "energy", "precision": "s"}, "Basic dTpw"),
        ("1.6.7", {"bucket": "d/r", "token": "u:p"}, "/write", {"db": "d", "rp": "r", "precision": "s"}, "Basic dTpw"),
        (
            "v2.7.11",
            {"org": "a&b", "token": "t"},
            "/api/v2/write",
            {"org": "a&b", "bucket": "energy", "precision": "s"},
            "Token t",
        ),
        ("3.4.0", {"token": "t"}, "/api/v3/write_lp", {"db": "energy", "precision": "second"}, "Bearer t"),
        ("cloud", {"token": "t"}, "/api/v2/write", {"bucket": "energy", "precision": "s"}, "Token t"),
    ],
)
def test_each_version_is_written_to_in_its_own_way(stand_in, version, settings, path, query, authorization):
    stand_in.version = version
    deliver(stand_in.url, loads_of(1), **settings)
    assert [request[:3] for request in stand_in.requests] == [(path, query, authorization)]


@pytest.mark.parametrize("code", [400, 422])
def test_a_refused_batch_is_sent_once_and_later_ones_continue(stand_in, code):
    stand_in.answer = lambda request: (code,) if len(request.lines) == 3 else (204,)
    status, *_ = deliver(stand_in.url, loads_of(3), loads_of(2))
    assert [len(request.lines) for request in stand_in.requests] == [3, 2]
    assert (status.accepted, status.rejected) == (2, 3)


@pytest.mark.parametrize(
    ("answer", "needs_attention"),
    [
        *(((code,), True) for code in (301, 401, 403, 404)),
        *(((code,), False) for code in (429, 500, 502, 503)),
        ((400, {}, b'{"message":"Please provide either orgID or org"}'), True),
        ((200, {"Content-Type": "text/html"}, b"<p>Log in"), True),
        ((503, {"Retry-After": "soon"}, b"\xff"), False),
    ],
)
def test_other_answers_keep_the_batch_and_slow_the_retries(stand_in, answer, needs_attention):
    stand_in.answer = lambda request: answer
    status, outbox, waits_s = deliver(stand_in.url, loads_of(1), attempts=8)
    assert (len(outbox.entries), status.rejected, status.needs_attention) == (1, 0, needs_attention)
    assert 0 < waits_s[0] < waits_s[1] < waits_s[-1] == (60 if needs_attention else 15)


def test_ten_minutes_of_503_lose_nothing_and_retry_after_is_obeyed(stand_in):
    stand_in.answer = lambda request: (503, {"Retry-After": "30"}) if len(stand_in.requests) <= 20 else (204,)
    *_, waits_s = deliver(stand_in.url, loads_of(96))
    assert (waits_s, len(stand_in.stored)) == ([30] * 20 + [0], 96)


def test_a_large_batch_is_halved_to_fit_and_resumes_after_each_pause(stand_in):
    def answer(request):
        if len(request.lines) > 30:
            return (413,)
        return (429,) if len(stand_in.requests) % 2 else (204,)

    stand_in.answer = answer
    status, *_ = deliver(stand_in.url, loads_of(100))
    assert [line.split()[0] for line in stand_in.stored] == [b"load,meter=m%d" % number for number in range(100)]
    assert status.accepted == 100


def test_a_token_that_the_server_echoes_is_not_logged(stand_in, caplog):
    caplog.set_level("DEBUG")
    stand_in.answer = lambda request: (401, {}, f"bad {request.authorization}".encode())
    status, *_ = deliver(stand_in.url, loads_of(1), attempts=5, token="s3cret")
    assert caplog.text.count("401 bad Token ***") == 1
    assert "s3cret" not in caplog.text + status.problem + repr(InfluxSettings(token="s3cret", password="s3cret"))


def test_tls_is_verified_against_the_given_ca(tmp_path):
    certificate = make_certificate(tmp_path)
    with serve(certificate) as server:
        status, *_ = deliver(server.url, loads_of(1), attempts=1)
        assert "CERTIFICATE_VERIFY_FAILED" in status.problem
        assert not server.requests
        deliver(server.url, loads_of(1), ca_file=certificate.file)
        assert len(server.stored) == 1


def test_a_server_that_demands_a_client_certificate_gets_the_configured_one(tmp_path):
    certificate, client = make_certificate(tmp_path), make_certificate(tmp_path, "client")
    with serve(certificate, client.file) as server:
        status, *_ = deliver(server.url, loads_of(1), attempts=1, ca_file=certificate.file)
        assert status.problem
        assert not server.requests
        table = {"url": server.url, "ca_file": certificate.file, "cert_file": client.file, "key_file": client.key_file}
        settings = dict(vars(load_config(None, influxdb=table).influxdb.settings))
        deliver(settings.pop("url"), loads_of(1), **settings)
        assert len(server.stored) == 1


def test_lanes_send_every_point_once_through_pauses_and_halvings(stand_in, monkeypatch):
    def answer(request):
        if len(request.lines) > 30:
            return (413,)
        return (204,) if len(stand_in.requests) % 3 else (503,)

    monkeypatch.setattr("metercast.connectors.sinks.influxdb.MAX_LINES", 50)
    stand_in.answer = answer
    meters = [f"m{number}" for number in range(100)]
    status, outbox, _ = deliver(stand_in.url, Batch(forecasts=make_forecasts(meters)))
    expected = [f"load_forecast,lead={lead},meter={meter}" for meter in meters for lead in (1, 2, 3)]
    assert sorted(line.split()[0].decode() for line in stand_in.stored) == sorted(expected)
    assert (status.accepted, outbox.entries) == (300, [])


@pytest.mark.parametrize("limit", ["max-series-per-database", "max-values-per-tag"])
def test_nothing_is_lost_while_a_real_server_is_at_its_limit(influxdb, limit):
    config = influxdb.config_file.read_text()
    influxdb.config_file.write_text(config.replace("[data]", f"[data]\n{limit} = 5"))
    influxdb.restart()
    outbox = MemoryOutbox(loads_of(5), loads_of(8, START_S + 3600))
    delivery = Delivery(InfluxSink(InfluxSettings(influxdb.url)), outbox)
    for _ in range(2):
        delivery.attempt()
    assert delivery.status.needs_attention
    assert f"raise InfluxDB's {limit}" in delivery.status.problem

    influxdb.config_file.write_text(config)
    influxdb.restart()
    delivery.attempt()
    delivery.sink.close()
    assert (influxdb.count("load", "kw"), delivery.status.rejected, outbox.entries) == (13, 0, [])
