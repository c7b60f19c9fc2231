"""The API's totals and paths, and every table as CSV, over a state whose contents are known."""

import csv
import json
from datetime import datetime
from urllib.parse import urlencode

import numpy as np
import pytest
from agents import get
from batches import START_S
from pages import load_kw, serving

from metercast.connectors.domain.bids import Terms
from metercast.connectors.domain.told import Event, Told

FORMULA = '=SUM(1, "é")'


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("state")) as site:
        site.close_hours(range(2), [FORMULA, "007"])
        site.store.bids.set_terms(Terms(3, 1, 0, 0.9))
        site.store.told.save([Told(0, Event(FORMULA, "@cmd", "away", START_S, START_S + 3600))])
        yield site


def ask(site, route, headers=None, **query):
    return get(f"{site.url}/api/v1/{route}?{urlencode({'meter': FORMULA} | query)}", **headers or {})


def table(site, route, **query):
    code, text = ask(site, route, format="csv", **query)
    assert code == 200, text
    return list(csv.DictReader(text.removeprefix("\ufeff").splitlines()))


def test_every_route_but_a_report_for_another_program_offers_csv(site):
    routes = json.loads(get(f"{site.url}/openapi.json")[1])["paths"]
    plain = [
        path for path, one in routes.items() if "text/csv" not in one["get"]["responses"]["200"].get("content", ())
    ]
    assert [path for path in plain if path.startswith("/api/")] == ["/api/v1/openadr"]


@pytest.mark.parametrize(
    ("route", "column", "count"),
    [
        *[(route, "time", 24) for route in ("forecast", "bid", "paths", "emhass")],
        ("meters", "last_slot", 2),
        ("history", "time", 2),
        ("forecasts", "time", 48),
        ("events", "start", 1),
        ("totals", "start", 2),
        ("predbat", "time", 37),
    ],
)
def test_each_row_has_a_time_that_a_spreadsheet_reads_and_no_formula(site, route, column, count):
    rows = table(site, route)
    assert len([datetime.strptime(f"{row[column]}Z", "%Y-%m-%d %H:%M:%S%z") for row in rows]) == count
    assert not [cell for row in rows for cell in row.values() if cell.startswith(("=", "@"))]


def test_csv_holds_what_json_does_in_any_zone_and_text_is_quoted(site):
    rows, body = table(site, "forecast", timezone="Asia/Kolkata"), json.loads(ask(site, "forecast")[1])
    assert [float(row["q90"]) for row in rows] == body["q90"]
    assert (rows[0]["meter"], rows[0]["time"], body["start"]) == (
        f"'{FORMULA}",
        "2026-03-02 17:30:00",
        "2026-03-02T12:00:00Z",
    )
    text = ask(site, "meters", {"Accept": "text/csv"})[1]
    assert text.startswith('\ufeffmeter,derived,last_slot,last_issued\r\n"007",false,2026-03-02 11:00:00,')


def test_any_window_has_its_energy_and_its_chance_of_passing_a_power(site):
    window = {"from": "2026-03-02T14:30:00Z", "until": "2026-03-02T17:00:00Z"}
    body = json.loads(ask(site, "totals", above_kw=load_kw(6) + 0.25, **window)[1])
    (one,) = body["windows"]
    assert (one["start"], one["peak_time"]) == ("2026-03-02T14:00:00Z", "2026-03-02T16:00:00Z")
    assert one["energy_kwh"]["mean"] == sum(load_kw(hour) + 0.25 for hour in (4, 5, 6))
    assert body["slot_chances"][2:5] == pytest.approx([0.1, 0.22, 0.5], abs=0.01) and 0.5 < one["limit_chance"] < 0.7


def test_paths_repeat_and_differ_between_meters(site):
    own, again, other = (json.loads(ask(site, "paths", count=20, meter=one)[1]) for one in ("007", "007", FORMULA))
    assert own == again and np.shape(own["paths"]) == (20, 24) and own["paths"] != other["paths"]


@pytest.mark.parametrize(
    ("route", "query", "cause"),
    [
        ("totals", {"from": "2026-03-02T11:00:00Z"}, "inside the forecast, from 2026-03-02T12:00:00Z"),
        ("totals", {"until": "9999-12-31T23:59:59Z"}, "inside the forecast"),
        ("totals", {"above_kw": "nan"}, "above_kw"),
        ("paths", {"count": 0}, "count"),
        ("history", {"format": "xlsx"}, "format"),
        ("history", {"format": "csv", "timezone": "Mars/Base"}, "unknown time zone"),
        ("settlements", {"from": "2026-03-02", "until": "2026-03-01"}, "before"),
    ],
)
def test_a_bad_question_is_refused_with_its_cause(site, route, query, cause):
    code, text = ask(site, route, **query)
    assert code == 422 and cause in text
