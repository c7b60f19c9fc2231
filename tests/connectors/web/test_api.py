"""The API and the page's data, over a state whose contents are known."""

import json
from urllib.parse import urlencode

import numpy as np
import pytest
from agents import get
from batches import START_S
from pages import HTML_METER, load_kw, serving
from statsmodels.tsa.stattools import acf

from metercast.connectors.domain.slots import Quality
from metercast.connectors.store.imports import Imports
from metercast.connectors.store.reader import Slot
from metercast.connectors.web import day_ahead
from metercast.connectors.web.views import Week, meter_view


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("state")) as site:
        meters = ["tower/flat 1", HTML_METER]
        site.close_hours(range(190), meters, state=1)
        site.close_hours([190], meters, Quality.UNKNOWN, state=0)
        site.close_hours([191], meters, Quality.ESTIMATED, state=0)
        site.close_hours(range(192, 200), meters, state=1, lag=24, weight_profile=1)
        Imports(site.store.database, site.store.archive).add_loads(
            "old", np.array([START_S]), np.array([2.0]), np.array([3], np.uint8)
        )
        yield site


def ask(site, path, **query):
    code, body = get(f"{site.url}{path}?{urlencode({'meter': 'tower/flat 1'} | query)}")
    return code, json.loads(body)


def test_meters_are_listed_with_their_last_times(site):
    times = {"last_slot": "2026-03-10T17:00:00Z", "last_issued": "2026-03-10T18:00:00Z"}
    assert ask(site, "/api/v1/meters")[1] == [
        {"meter": HTML_METER, "derived": False, **times},
        {"meter": "old", "derived": False, "last_slot": "2026-03-02T10:00:00Z", "last_issued": None},
        {"meter": "tower/flat 1", "derived": False, **times},
    ]


def test_history_is_the_last_week_or_the_period_asked_for(site):
    assert [slot["kw"] for slot in ask(site, "/api/v1/history")[1]][::167] == [load_kw(32), load_kw(199)]
    period = {"from": "2026-03-10T09:00:00+01:00", "until": "2026-03-10T10:00:00Z"}
    assert ask(site, "/api/v1/history", meter=HTML_METER, **period)[1] == [
        {"time": "2026-03-10T08:00:00Z", "step_s": 3600, "kw": None, "quality": "unknown"},
        {"time": "2026-03-10T09:00:00Z", "step_s": 3600, "kw": load_kw(191), "quality": "estimated"},
    ]


def test_the_latest_forecast_is_the_last_of_the_day(site):
    latest, day = ask(site, "/api/v1/forecast")[1], ask(site, "/api/v1/forecasts")[1]
    assert (len(day), day[-1], latest["start"]) == (24, latest, "2026-03-10T18:00:00Z")
    assert latest["q10"] == [load_kw(200 + lead) - 0.25 for lead in range(24)]
    assert latest["reasons"] == {"state": "network", "lag": 24, "weight_profile": 1}


@pytest.mark.parametrize(
    ("path", "query", "code", "cause"),
    [
        ("forecast", {"meter": "nobody"}, 404, "no meter 'nobody'"),
        ("forecast", {"meter": "old"}, 404, "no forecast"),
        ("history", {"from": "2026-03-02T10:00:00"}, 422, "timezone"),
        ("history", {"from": "2026-03-03T00:00Z", "until": "2026-03-02T00:00Z"}, 422, "before"),
        ("history", {"from": "0001-01-01T00:00Z", "until": "9999-01-01T00:00Z"}, 422, "in parts"),
        ("forecasts", {"from": "2026-03-02T00:00Z", "until": "2026-03-04T00:00Z"}, 422, "24 hours"),
    ],
)
def test_a_request_that_cannot_be_met_is_told_why(site, path, query, code, cause):
    answer = ask(site, f"/api/v1/{path}", **query)
    assert answer[0] == code
    assert cause in str(answer[1]["detail"])


def test_openapi_describes_one_route_that_writes_and_not_the_pages_own_routes(site):
    paths = ask(site, "/openapi.json")[1]["paths"]
    assert paths.keys() >= {f"/api/v1/{name}" for name in ("meters", "history", "forecast", "forecasts")}
    assert [path for path, methods in paths.items() if methods.keys() != {"get"}] == ["/api/v1/events"]
    assert not [path for path in paths if path.startswith("/page")]


def test_a_view_holds_the_week_its_day_ahead_record_and_the_default_state(site):
    view = ask(site, "/page/meter")[1]
    kw = [None if hour == 190 else load_kw(hour) for hour in range(32, 200)]
    assert (view["kw"], view["estimated"]) == (kw, [191 - 32])
    record = view["ahead_record"]  # each day repeats the last, and each forecast is 0.25 kW too high
    assert (record["mae"], record["mae_naive"], record["coverage"]) == (0.25, 0, 1)
    assert record["slots"] == 168 - 24 - 2  # the first day has no day before it, and two slots were not measured
    assert view["default_spans"] == [[START_S + 191 * 3600, START_S + 193 * 3600]]
    assert view["weights"]["experts"] == {"profile": [1] * 8}
    reference = acf(np.array(kw, float), nlags=24, missing="conservative")[1:]
    np.testing.assert_allclose(view["acf"], reference, atol=1e-3)


def test_the_naive_forecast_knows_only_what_had_been_measured_by_the_gate():
    load_kw = np.arange(72.0)  # so an error says how many hours old the naive forecast was
    issued_s, ahead_kw = np.full(72, 36 * 3600.0), np.where(np.arange(72)[:, None] >= 48, np.zeros(3), np.nan)
    record = day_ahead.record(load_kw, np.ones(72, bool), ahead_kw, issued_s, 0, 3600)
    assert (record["slots"], record["mae_naive"]) == (24, (12 * 24 + 12 * 48) / 24)


def test_an_imported_meter_has_a_view_before_its_first_forecast(site):
    view = ask(site, "/page/meter", meter="old")[1]
    assert (view["forecast"], view["kw"][-1], view["end_s"]) == (None, 2, START_S + 3600)


def test_slots_from_before_a_change_of_step_are_split_or_averaged():
    slots = [Slot(0, 3600, 1.0, "measured"), Slot(3600, 900, 2.0, "measured"), Slot(4500, 900, 4.0, "measured")]
    assert meter_view(Week("a", False, 5400, 1800, slots, None, [], []))["kw"][-3:] == [1, 1, 3]
