"""InfluxDB 1.x is real here. Other versions and faults come from a stand-in that follows the documented API."""

import contextlib
import http.server
import itertools
import ssl
import threading
import urllib.parse
import urllib.request
from types import SimpleNamespace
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
from metercast.connectors.store.database import Database
from metercast.connectors.store.folder import Store
from metercast.connectors.store.moving import copy_rows
from metercast.connectors.store.reader import Reader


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


@pytest.mark.parametrize("answer", [(400, {}, b'{"data":[{"line_number":2}]}'), (422, {}, b"partial write dropped=1")])
def test_a_line_that_is_blamed_is_sent_once_and_counted_and_later_ones_continue(stand_in, answer):
    stand_in.answer = lambda request: answer if len(request.lines) == 3 else (204,)
    status, outbox, _ = deliver(stand_in.url, loads_of(3), loads_of(2))
    assert [len(request.lines) for request in stand_in.requests] == [3, 2]
    assert (status.accepted, status.rejected, outbox.dropped) == (4, 1, {"refused_influxdb": 1})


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


@pytest.fixture
def no_pauses(monkeypatch):
    """Every attempt holds a round of retries, and only one."""
    ticks = itertools.count(step=1000)
    monkeypatch.setattr("metercast.connectors.sinks.retries.time", SimpleNamespace(monotonic=lambda: now_s[0]))
    now_s, attempt = [0], Delivery.attempt

    def later(delivery):
        now_s[0] = next(ticks)
        return attempt(delivery)

    monkeypatch.setattr(Delivery, "attempt", later)


def run(folder, url, *batches, attempts=1, outbox_bytes=2**20, clock_s=START_S):
    """One life of a delivery from a real outbox. Returns its status, what waits aside, and the counts."""
    with contextlib.closing(Store(folder, sinks=["influxdb"], outbox_bytes=outbox_bytes, outbox_age_s=86400)) as store:
        delivery = Delivery(InfluxSink(InfluxSettings(url)), store.outbox)
        for batch in batches:
            store.outbox.put(batch.to_bytes(), clock_s)
            delivery.attempt()
        for _ in range(attempts):
            delivery.attempt()
        delivery.sink.close()
    with contextlib.closing(Reader(folder)) as reader:
        return delivery.status, reader.aside().get("influxdb"), reader.counts()


def test_a_load_that_waited_for_room_at_a_real_server_never_replaces_its_correction(influxdb, tmp_path):
    config = influxdb.config_file.read_text()
    influxdb.config_file.write_text(config.replace("[data]", "[data]\nmax-values-per-tag = 5"))
    influxdb.kill()
    influxdb.start()
    odd, later_s = "a b,c=d", START_S + 30 * 86400  # in another of the server's shards
    mixed = Batch(make_loads(["m0", odd, "m4"], [1, 1, 1], Quality.PROVISIONAL, later_s))
    status, held, _ = run(tmp_path, influxdb.url, loads_of(5), mixed)
    assert (influxdb.count("load", "kw"), status.problem, held[:2]) == (7, None, (1, 1))
    assert "raise InfluxDB's max-values-per-tag" in held.reason

    influxdb.config_file.write_text(config)
    influxdb.restart()
    _, held, counts = run(tmp_path, influxdb.url, Batch(corrections=[make_loads([odd], [2], start_s=later_s)]))
    (row,) = influxdb.query(f"SELECT * FROM load WHERE meter = '{odd}'")
    assert (row["kw"], row["quality"], held, counts) == (2, "measured", None, {})


@pytest.mark.parametrize("code", [400, 422])
def test_a_request_that_version_3_refuses_whole_waits_through_a_restart_and_arrives_once(stand_in, tmp_path, code):
    stand_in.version, stand_in.answer = "3.4.0", lambda request: (code, {}, b'{"error":"no such database"}')
    batches = [loads_of(3, START_S + 3600 * slot) for slot in range(4)]
    status, held, _ = run(tmp_path, stand_in.url, *batches, attempts=20)
    assert (held[:2], status.rejected, status.needs_attention) == ((12, 3), 0, True)
    assert "no such database" in status.problem
    assert len(stand_in.requests) < 20  # it pauses between rounds

    stand_in.answer = lambda request: (413,) if len(request.lines) > 1 else (204,)
    status, held, counts = run(tmp_path, stand_in.url)
    assert (len(stand_in.stored), len({*stand_in.stored}), held, counts, status.problem) == (12, 12, None, {}, None)


def test_a_point_that_is_never_taken_holds_up_no_other_point_of_its_meter(stand_in, tmp_path, no_pauses):
    stand_in.answer = lambda request: (400,) if any(b"kw=13.0" in line for line in request.lines) else (204,)
    slots = [make_loads(["a"], [10 + slot], start_s=START_S + 3600 * slot) for slot in range(8)]
    batches = Batch(corrections=slots[:5]), *map(Batch, slots[5:])
    _, held, _ = run(tmp_path, stand_in.url, *batches, attempts=10)
    assert (len(stand_in.stored), held.points) == (7, 1)


def test_what_waits_aside_is_bounded_in_size_and_age_and_what_goes_is_counted(stand_in, tmp_path, caplog):
    stand_in.answer = lambda request: (422,)
    batches = [loads_of(2, START_S + 3600 * slot) for slot in range(10)]
    size = len(b'load,meter=m0 kw=0.0,quality="measured" %d' % START_S)
    _, held, counts = run(tmp_path, stand_in.url, *batches, outbox_bytes=4 * 6 * size)
    assert (held.points, counts) == (6, {"outbox_dropped_aside_influxdb": 14})
    _, held, counts = run(tmp_path, stand_in.url, Batch(), clock_s=START_S + 86400 + 9 * 3600)
    assert (held.points, counts) == (2, {"outbox_dropped_aside_influxdb": 18})
    Store(tmp_path, sinks=[], outbox_bytes=1, outbox_age_s=1).close()
    assert run(tmp_path, stand_in.url)[1:] == (None, {"outbox_dropped_aside_influxdb": 20})
    assert all(why in caplog.text for why in ("limits.outbox_mb", "retention.outbox", "no longer configured"))


def test_a_reshard_moves_what_waits_aside_with_its_meter_unless_the_outbox_corrects_it(stand_in, tmp_path):
    stand_in.answer = lambda request: (422,)
    run(tmp_path / "old", stand_in.url, loads_of(3))
    with contextlib.closing(Store(tmp_path / "old", sinks=None, outbox_bytes=2**20, outbox_age_s=86400)) as old:
        old.outbox.put(Batch(corrections=[make_loads(["m2"], [9], start_s=START_S)]).to_bytes(), START_S)
    stand_in.answer = lambda request: (204,)
    for name, meters in {"heir": {"m0"}, "other": {"m1", "m2"}}.items():
        with contextlib.closing(Store(tmp_path / name, sinks=None, outbox_bytes=2**20, outbox_age_s=86400)) as new:
            copy_rows(new.database, tmp_path / "old", meters.__contains__, bool, is_heir=name == "heir")
        assert run(tmp_path / name, stand_in.url)[1] is None
    assert sorted(line.split(b",")[1] for line in stand_in.stored) == [
        b"meter=m0 kw=0.0",
        b"meter=m1 kw=1.0",
        b"meter=m2 kw=9.0",
    ]


def test_a_state_from_before_anything_could_wait_aside_is_read_and_resharded(tmp_path):
    Database(tmp_path / "old").close()
    with contextlib.closing(Reader(tmp_path / "old")) as reader:
        assert reader.aside() == reader.aside_by_cause() == {}
    with contextlib.closing(Store(tmp_path / "new", sinks=None, outbox_bytes=1, outbox_age_s=1)) as new:
        copy_rows(new.database, tmp_path / "old", bool, bool, is_heir=True)
