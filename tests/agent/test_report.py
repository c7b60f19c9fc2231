"""`backtest --report`."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from browser import AXE, downloaded, errors_of, find, text_of, violations, wait_for_text
from fleets import habits
from pages import HTML_METER
from selenium.webdriver.common.by import By
from typer.testing import CliRunner

from metercast.agent import InputError
from metercast.agent.backtesting import report
from metercast.agent.cli import build_app

TIMES = pd.date_range("2026-01-05", periods=72, freq="h", tz="UTC", name="time")


def invoke(folder, loads, *options, name="report.html"):
    loads.to_csv(folder / "loads.csv")
    arguments = [folder / "loads.csv", "--model", "persistence,profile", "--warmup", "1d", "--report", folder / name]
    command = ["backtest", "--json", *map(str, (*arguments, *options))]
    return CliRunner().invoke(build_app(), command, catch_exceptions=False)


def run(*arguments, **options):
    return json.loads(invoke(*arguments, **options).stdout)


def content(folder):
    return json.loads(re.search(r'application/json">(.*?)</script>', (folder / "report.html").read_text("utf-8"))[1])


def test_the_report_opens_from_disk_with_its_verdict_and_one_gain_for_a_meter(browser, tmp_path):
    pd.DataFrame({"temperature": 5.0}, TIMES).to_csv(tmp_path / "weather.csv")
    loads = pd.DataFrame(habits(3, 2), TIMES, [HTML_METER, "=house"])
    prices = ("--shortage-price", 0.15, "--surplus-price", 0.05)
    printed = run(tmp_path, loads, "--weather", tmp_path / "weather.csv", *prices)
    errors_of(browser)
    browser.get((tmp_path / "report.html").as_uri())
    wait_for_text(browser, "h1", "Backtest of loads.csv")
    assert "Weather was taken as a perfect forecast" in find(browser, "#notice").text
    assert "From 6 Jan 2026 to 7 Jan 2026: 96 slots" in find(browser, ".title p").text
    (gain,) = (row["gain"] for row in printed["summary"] if (row["model"], row["leads"]) == ("profile", "all"))
    assert re.match(f"profile is the best of 2 models.* {gain:.1f}% below", find(browser, ".lead").text)
    assert "Little was scored: 48 slots" in find(browser, ".warnings").text
    costs = downloaded(browser, "Imbalance cost a day, all meters")
    assert [float(row["Bids"]) for row in costs] == [row["cost_bid"] for row in printed["imbalance_summary"]]
    assert "'=house" in [row["Meter"] for row in downloaded(browser, "Where profile does worst")]
    assert browser.execute_script(
        "return [...document.querySelectorAll('.scroll')].every((one) => one.scrollWidth <= one.clientWidth)"
    )
    assert not AXE.exists() or violations(browser) == []

    browser.find_element(By.LINK_TEXT, HTML_METER).click()
    wait_for_text(browser, "h1", HTML_METER)
    own = [row for row in printed["scores"] if row["meter"] == HTML_METER]
    (gain,) = (row["gain"] for row in own if (row["model"], row["leads"]) == ("profile", "next"))
    record = f"{abs(gain):.1f}% {'better' if gain > 0 else 'worse'} than repeating the last load, from 6 Jan 2026"
    assert record in text_of(browser, ".record dd")[-1]
    assert f"{gain:.1f}".replace("-", "−") in text_of(browser, "td")
    assert len(text_of(browser, ".chart canvas")) == 1
    assert text_of(browser, "img") == errors_of(browser) == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_a_view_ends_where_its_meter_does_and_holds_the_best_models_forecasts(tmp_path):
    loads = pd.DataFrame(habits(3, 2), TIMES, ["a", "b"])
    loads.iloc[60:, 1] = np.nan
    run(tmp_path, loads, "--out", tmp_path / "out.csv")
    view, rows = content(tmp_path)["views"][1], pd.read_csv(tmp_path / "out.csv", parse_dates=["time"])
    issued = rows["time"] - pd.to_timedelta(rows["lead"] - 1, "h")
    np.testing.assert_allclose(view["kw"][-60:], loads["b"][:60], rtol=1e-3)
    for shown, hour in ((view["forecast"]["mean"], 60), (view["ahead"]["mean"][168 - 12 : 168 + 12], 48)):
        own = rows[(rows["model"] == "profile") & (rows["meter"] == "b") & (issued == TIMES[hour])]
        np.testing.assert_allclose(shown, own["mean"], rtol=1e-3)


def test_all_that_the_terminal_was_told_is_in_the_report_and_a_reset_is_a_warning(tmp_path):
    totals = pd.DataFrame({"total_kwh": 500 + habits(3, 1).cumsum()}, TIMES)
    totals.iloc[40:] -= totals.iloc[39]
    said = invoke(tmp_path, totals).stderr.splitlines()[:-1]
    written = content(tmp_path)
    (reset,) = (line for line in written["warnings"] if "The counter was reset (1)" in line)
    assert written["views"][0]["remarks"] == [reset]
    assert [line for line in said if line not in written["notes"]] == [
        "loads.csv: total: set aside or repaired: reset 1"
    ]
    assert ["total", "counter"] in [row[:2] for row in written["columns"]["rows"]]


def test_one_scored_slot_gives_no_verdict_and_a_guessed_unit_a_warning(tmp_path):
    run(tmp_path, pd.DataFrame({"house": 1000 * habits(3, 1)[:25, 0]}, TIMES[:25]))
    written = content(tmp_path)
    assert written["verdict"] == ["Too little was scored for a verdict: 1 slot, which is under a day."]
    assert any("no unit is given" in line for line in written["warnings"])


def test_the_worst_meter_comes_first_with_its_reason_and_a_shard_says_that_it_is_one(tmp_path):
    loads = pd.DataFrame(habits(3, 4), TIMES, ["a/one", "a/rising", "a/two", "b/other"])
    loads["a/rising"] = 1.1 ** np.arange(72)
    run(tmp_path, loads, "--shard", "0/2")
    written = content(tmp_path)
    meter, *_, reason = written["tables"][1]["rows"][0]
    assert meter == "a/rising" and "Its mean went from" in reason
    assert "shard 0/2 alone" in written["notice"]


@pytest.mark.parametrize(("limit", "value"), [("MOST_SERIES", 2), ("MOST_VIEW_BYTES", 20_000)])
def test_a_large_fleet_is_cut_to_its_outermost_series_and_says_so(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(report, limit, value)
    run(tmp_path, pd.DataFrame(habits(3, 6), TIMES, [f"site/{number}" for number in range(6)]))
    written = content(tmp_path)
    assert [view["meter"] for view in written["views"]] == ["site", "site/0"]
    assert "2 of 7" in written["notice"]
    assert "median of 6 meters" in written["tables"][0]["title"]


@pytest.mark.parametrize(
    ("name", "cause"), [("loads.csv", "overwrite"), ("report.pdf", "end in .html"), ("no/report.html", "missing")]
)
def test_a_report_that_cannot_be_written_is_refused_with_the_cause(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        run(tmp_path, pd.DataFrame({"a": 1.0}, TIMES), name=name)
