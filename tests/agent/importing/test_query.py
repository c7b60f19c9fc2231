"""Imports from InfluxDB. 1.x is real here; Flux comes from a stand-in that follows the documented API."""

import http.server
import json
import threading
import urllib.request

import pytest
from agents import HOUR, T0, query
from imports import Site, run_import
from servers import free_port

from metercast.connectors.domain.errors import InputError
from metercast.connectors.domain.grid import iso
from metercast.connectors.files import limits


def imported(folder, url, statement, *flags, table=""):
    site = Site(folder, f'[influxdb]\nurl = "{url}"\n{table}')
    run_import("--query", statement, "-c", site.config_file, "--learn", "3h", *flags)
    loads = {}
    for meter, time, kw in query(site.state, "SELECT meter, time, round(kw, 6) FROM load ORDER BY 1, 2"):
        loads.setdefault(meter, {})[time] = kw
    return loads


def hours(*kw):
    return {iso(T0 + hour * HOUR): value for hour, value in enumerate(kw) if value is not None}


def test_influxql_on_a_real_server(influxdb, tmp_path, monkeypatch):
    def write(database, lines):
        influxdb.query(f"CREATE DATABASE {database}")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(f"{influxdb.url}/write?db={database}&precision=s", "\n".join(lines).encode()).close()

    def load(statement, *flags):
        return imported(tmp_path / str(next(folders)), influxdb.url, statement, *flags)

    folders = iter(range(99))
    loads = [f'load,meter=t/{m} kw={m + n},quality="measured" {T0 + n * HOUR}' for m in (1, 5) for n in (0, 1, 3)]
    write("energy", [*loads, *(f"mains power_w={1000 + n // HOUR * 500} {T0 + n}" for n in range(3 * HOUR))])
    write("ha", (f"W,entity_id=oven value={900 - n // 4 * 100} {T0 + n * 900}" for n in range(12)))

    own = {"t/1": hours(1, 2, None, 4), "t/5": hours(5, 6, None, 8)}
    assert load("SELECT * FROM load") == load("select kw from load group by meter;") == own
    assert load("SELECT power_w FROM mains") == {"mains": hours(1, 1.5, 2)}  # more rows than a chunk holds
    means = f"WHERE time >= {T0}s AND time < {T0 + 5 * HOUR}s GROUP BY time(1h)"
    assert load(f'SELECT mean(value) FROM "W" {means}, entity_id', "--bucket", "ha") == {"oven": hours(0.9, 0.8, 0.7)}
    assert load(f'SELECT mean(value) FROM "W" {means}', "--bucket", "ha", "--meter", "x") == {"x": hours(0.9, 0.8, 0.7)}
    assert load(f"SELECT mean(power_w) AS W FROM mains {means}") == {"mains": hours(1, 1.5, 2)}
    for statement, flags, reason in [
        ("SELECT * FROM nothing", [], "no rows"),
        ("SELECT * FROM load", ["--bucket", "absent"], "database not found"),
        ("SELECT FROM", [], "error parsing query"),
        ("DROP MEASUREMENT load", [], "must be an InfluxQL SELECT"),
        ("SELECT * FROM load; DROP MEASUREMENT load", [], "one SELECT"),
        ("SELECT * INTO copy FROM load", [], "without INTO"),
    ]:
        with pytest.raises(InputError, match=reason):
            load(statement, *flags)
    assert influxdb.count("load", "kw") == 6
    for limit, reason in [("MAX_VALUES", "JSON values are more than the limit"), ("MAX_BYTES", "answered with more")]:
        monkeypatch.setattr(limits, limit, 1000)
        with pytest.raises(InputError, match=reason):
            load("SELECT power_w FROM mains")


class Flux(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(204, "")

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.asked = (self.path, self.headers["Authorization"], self.headers["Content-Type"], body["query"])
        self.reply(*self.server.answer)

    def reply(self, status, text, missing=0):
        self.send_response(status)
        self.send_header("X-Influxdb-Version", "v2.7.1")
        self.send_header("Content-Length", str(len(text) + missing))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


def test_flux_and_its_failures(tmp_path):
    rows = "".join(
        f",,0,{iso(T0)},{iso(T0 + 3 * HOUR)},{iso(T0 + n * HOUR)},{900 - n},value,W,oven\r\n" for n in (1, 2, 3)
    )
    table = (
        "#group,false,false,true,true,false,false,true,true,true\r\n"
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string\r\n"
        f"#default,_result,,,,,,,,\r\n,result,table,_start,_stop,_time,_value,_field,_measurement,entity_id\r\n{rows}\r\n"
    )
    flux = 'from(bucket: "ha") |> range(start: -1y)'
    with http.server.HTTPServer(("127.0.0.1", 0), Flux) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

        def load(*answer):
            server.answer = answer
            return imported(tmp_path, f"http://127.0.0.1:{server.server_port}", flux, table='org="o"\ntoken="s3cret"')

        try:
            assert load(200, table) == {"oven": hours(0.899, 0.898, 0.897)}
            assert server.asked == ("/api/v2/query?org=o", "Token s3cret", "application/json", flux)
            for answer, reason in [
                ((200, "\r\n"), "no rows"),
                ((200, table, 50), "cannot reach"),
                ((200, f"{table}#datatype,string,string\r\n,error,reference\r\n,out of memory,\r\n"), "out of memory"),
                ((401, '{"message": "s3cret is wrong"}'), r"\*\*\* is wrong.*check the token"),
            ]:
                with pytest.raises(InputError, match=reason):
                    load(*answer)
        finally:
            server.shutdown()


def test_a_server_that_is_down_or_not_configured_is_named(tmp_path):
    with pytest.raises(InputError, match="cannot reach"):
        imported(tmp_path, f"http://127.0.0.1:{free_port()}", "SELECT * FROM load")
    with pytest.raises(InputError, match=r"\[influxdb\]"):
        run_import("--query", "SELECT * FROM load", "-c", Site(tmp_path).config_file)
