"""The page in a browser, over one real agent. It is Saturday 25 October 2025 in Berlin, and tomorrow has 25 hours."""

import json
import math
import re
import time
from datetime import datetime
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import pytest
from agents import HOUR, AgentProcess, feed, get, issued_until, query, send
from browser import AXE, downloaded, errors_of, find, press, text_of, violations, wait_for_text
from pages import HTML_METER, serving
from selenium.webdriver import ActionChains, Keys
from servers import Mosquitto, TlsProxy, find_binary, free_port, wait_until

from metercast.agent.config import load_config
from metercast.connectors.domain.grid import iso

ZONE = ZoneInfo("Europe/Berlin")
NOW_S = int(datetime(2025, 10, 25, 14, tzinfo=ZONE).timestamp())
HOURS = 110
FORMULA = '=HYPERLINK("x",A1)'
READ, WRITE = "reading-token", "writing-token"
CONFIG = """
timezone = "Europe/Berlin"
model = "clsaf"
clock = "event"
horizon = "49h"
retire_after = "1d"
state_dir = "state"
limit_kw = {{ site = 9 }}
bids = {{ shortage_price = 0.15, surplus_price = 0.05, expected_price = 0.25, gate_closure = "12:00" }}
mqtt = {{ url = "{url}" }}
web = {{ token_file = "token", write_token = "writing-token" }}
meters = [{{ id = "site/unplugged" }}]
"""


def hour_of_readings(hour):
    """Hour 0 ends at NOW_S."""
    end_s = NOW_S + hour * HOUR
    wave, noise = math.sin(2 * math.pi * (hour + 7.5) / 24), hour * 7 % 5 / 20  # the wave is highest at 12:30
    loads = {
        "site/flat": 6 - 2 * wave + noise,
        "site/solar": -8 * max(wave, 0) * (1 - noise),
        "site/stuck": 2.5 if hour > -60 else 2 + wave + noise,
        "site/flaky": None if hour % 4 == 1 else 1 + noise,
        "site/garbled": "1,2x" if hour % 2 else 1 + noise,
        HTML_METER: 1 + noise,
        FORMULA: 0.5 + noise,
    } | ({"gone": 3 + noise} if hour < -70 else {})
    return [(f"metercast/in/{name}", {"ts": end_s, "energy_kwh": kwh, "seconds": HOUR}) for name, kwh in loads.items()]


class Building:
    def __init__(self, folder, broker):
        self.broker, self.hour = broker, 1  # an hour closes with the readings of the next
        listen = {"METERCAST_WEB__LISTEN": f"127.0.0.1:{free_port()}"}
        self.agent = AgentProcess(folder, CONFIG.format(url=broker.url), listen)
        self.token_file = folder / "token"
        self.token_file.write_text(f"{READ} \n")
        told = [
            ("metercast/input/position_kw/site", [{"ts": NOW_S + h * HOUR, "value": 7} for h in range(-48, 34)]),
            ("metercast/event/site/flat", {"kind": "away", "start": "2025-10-26", "end": "2025-10-26"}),
        ]
        traffic = [message for hour in range(-HOURS, 2) for message in hour_of_readings(hour)]
        feed(load_config(self.agent.config_file), [*traffic[:40], *told, *traffic[40:]])

    def close_an_hour(self):
        self.hour += 1
        send(self.broker, hour_of_readings(self.hour))
        wait_until(lambda: issued_until(self.agent.state_dir) == iso(NOW_S + (self.hour - 1) * HOUR))

    def api(self, route, **asked):
        return json.loads(
            get(f"{self.agent.web_url}/api/v1/{route}?{urlencode(asked)}", Authorization=f"Bearer {READ}")[1]
        )


@pytest.fixture(scope="module")
def building(tmp_path_factory):
    if not find_binary("mosquitto"):
        pytest.skip("mosquitto is not installed")
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        building = Building(tmp_path_factory.mktemp("agent"), broker)
        with building.agent.running():
            yield building


@pytest.fixture(autouse=True)
def _no_script_fails(browser):
    errors_of(browser)
    yield
    assert errors_of(browser) == []


@pytest.fixture(scope="module", autouse=True)
def _closed_afterwards(browser):
    yield
    browser.get("about:blank")


def sign_in(browser, token):
    find(browser, "input[type=password]").send_keys(token, Keys.ENTER)


@pytest.fixture
def visit(browser, building):
    def visit(heading, **place):
        browser.get(f"{building.agent.web_url}/#{urlencode(place)}")
        wait_until(lambda: text_of(browser, "h1"))
        if text_of(browser, "h1") == ["Sign in"]:
            sign_in(browser, READ)
        wait_until(lambda: text_of(browser, "h1") == [heading], what=heading)

    return visit


def poll(browser):
    """In place of waiting five seconds."""
    browser.execute_script("document.dispatchEvent(new Event('visibilitychange'))")


def numbers(text):
    return [float(one) for one in re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-"))]


def local(stamp):
    return datetime.fromisoformat(stamp).astimezone(ZONE)


def rounded(*values):
    return pytest.approx(list(values), rel=0.005, abs=0.005)  # the page gives three digits


def test_each_figure_on_the_first_screen_is_the_apis(browser, building, visit):
    visit("site")
    totals = building.api("totals", meter="site")
    days = totals["windows"][:2]
    assert datetime.fromisoformat(days[1]["end"]).timestamp() - local(days[1]["start"]).timestamp() == 25 * HOUR
    assert text_of(browser, ".days h2") == ["Rest of today", "Tomorrow"]
    shown = (text_of(browser, f".days [data-figure={name}]") for name in ("energy", "peak", "limit"))
    for day, energy, peak, limit in zip(days, *shown, strict=True):
        kwh, kw, at = day["energy_kwh"], day["peak_kw"], local(day["peak_time"])
        assert numbers(energy) == rounded(kwh["mean"], kwh["q10"], kwh["q90"])
        assert numbers(peak) == rounded(kw["mean"], at.hour, at.minute, kw["q10"], kw["q90"])
        chance = pytest.approx(min(max(100 * day["limit_chance"], 1), 99), abs=0.5)
        assert numbers(limit.replace("kW", " ")) == [totals["limit_kw"], chance]
    today = building.api("history", meter="site", **{"from": "2025-10-25T00:00+02:00"})
    assert numbers(text_of(browser, ".days .note")[0]) == rounded(sum(slot["kw"] for slot in today))
    rows = downloaded(browser, "site today and tomorrow")
    assert [float(row["peak_kw_q90"]) for row in rows] == [day["peak_kw"]["q90"] for day in days]

    listed = downloaded(browser, "sites")
    assert {row["meter"] for row in listed} >= {"site", f"'{FORMULA}"}
    for row in listed:
        windows = building.api("totals", meter=row["meter"].removeprefix("'"))["windows"]
        (day,) = (day for day in windows if f"{local(day['start']):%Y-%m-%d %H:%M:%S}" == row["start"])
        assert float(row["energy_kwh_mean"]) == day["energy_kwh"]["mean"]
    alerts = building.api("alerts")
    (limit,) = (alert for alert in alerts if alert["kind"] == "limit")
    assert limit["text"] + limit["advice"] in text_of(browser, ".problems li")[0]
    assert text_of(browser, "[data-key='all alerts']") == [f"All {len(alerts)}"]
    visit("Alerts", view="alerts")
    assert {row["text"] for row in downloaded(browser, "alerts")} == {alert["text"] for alert in alerts}


def test_faulty_meters_stay_listed_with_advice_and_causes_in_words(browser, visit):
    visit("Meters", view="fleet", show="check")
    rows = dict(zip(text_of(browser, "tbody td:first-child"), text_of(browser, "tbody .problems"), strict=True))
    assert "Stuck" in rows["site/stuck"] and "restart the meter" in rows["site/stuck"]  # for over two days now
    assert "Never heard" in rows["site/unplugged"] and "ACL" in rows["site/unplugged"]
    assert "Silent" in rows["gone"]
    assert "Gaps" in rows["site/flaky"] and "signal" in rows["site/flaky"]
    assert "Unreadable" in rows["site/flaky"] and "Gaps" in rows["site/garbled"]
    assert FORMULA not in rows
    visit("site/garbled", meter="site/garbled")
    assert "Something other than a number" in text_of(browser, "td")
    visit("site/unplugged", meter="site/unplugged")
    assert "Never heard" in text_of(browser, ".pill")


def test_a_retired_meter_has_no_forecast_and_a_solar_one_its_export_peak(browser, building, visit):
    visit("gone", meter="gone")
    assert "no longer forecast" in text_of(browser, ".card")[0]
    assert not text_of(browser, ".tile")
    visit("site/solar", meter="site/solar")
    tomorrow = building.api("forecast", meter="site/solar")["mean"][11 - building.hour :][:25]
    assert numbers(text_of(browser, "[data-figure=export]")[-1])[:1] == rounded(-min(tomorrow))
    assert "Net export" in text_of(browser, "[data-figure=energy]")[-1]


def test_a_meter_has_its_record_its_market_and_its_insides(browser, building, visit):
    visit("site", meter="site")
    wait_for_text(browser, "h2", "Track record")
    gate, next_ = text_of(browser, ".record dd")  # the site's loads are estimates, for two members have gaps
    assert "than repeating the last day that was known then" in gate
    reasons = building.api("forecast", meter="site")["reasons"]
    assert "than repeating the last load" in next_
    assert numbers(next_)[-4:-2] == rounded(reasons["rmse"], reasons["rmse_persistence"])
    rows, bid = downloaded(browser, "site bids"), building.api("bid", meter="site")
    for name in ("quantity_kw", "position_kw"):
        assert [float(row[name]) if row[name] else None for row in rows] == bid[name]
    frozen = [float(row["day_ahead_kw"]) for row in rows if row["time"].startswith("2025-10-26")]
    assert frozen == building.api("day-ahead", meter="site")["quantity_kw"] and len(frozen) == 25
    settled = building.api("settlements", meter="site")
    assert [float(row["cost"]) for row in downloaded(browser, "site settlement")] == [day["cost"] for day in settled][
        ::-1
    ]
    assert settled and "Lags" not in text_of(browser, "h2")
    press(browser, "How the forecast is made")
    wait_for_text(browser, ".note", "θ = 0.64 is its threshold")
    assert len(downloaded(browser, "site lags")) == 24


def test_the_chart_zooms_by_mouse_and_keys_and_its_address_brings_that_back(browser, building, visit):
    visit("site/flat", meter="site/flat")
    name = "site/flat load and forecast"
    whole = downloaded(browser, name)
    assert [float(row["forecast_kw"]) for row in whole[-49:]] == pytest.approx(
        building.api("forecast", meter="site/flat")["mean"], rel=1e-5
    )
    twice = [(row["time_utc"], row["event"]) for row in whole if row["time"] == "2025-10-26 02:00:00"]
    assert twice == [("2025-10-26T00:00:00Z", "away"), ("2025-10-26T01:00:00Z", "away")]
    over = find(browser, ".u-over")
    ActionChains(browser).move_to_element(over).click_and_hold().move_by_offset(
        over.size["width"] // 3, 0
    ).release().perform()
    wait_until(lambda: "until=" in browser.current_url)
    press(browser, f"Table of {name}")
    zoomed = wait_until(lambda: text_of(browser, ".long tbody td:first-child")[:-49])  # the bids follow
    assert abs(len(zoomed) - len(whole) / 3) <= 1
    assert {"Sun 26 Oct, 02:00 (UTC+02:00)", "Sun 26 Oct, 02:00 (UTC+01:00)"} <= set(zoomed)
    browser.refresh()
    wait_until(lambda: text_of(browser, ".long tbody td:first-child")[:-49] == zoomed)
    find(browser, ".chart").send_keys("+")
    wait_until(lambda: abs(len(text_of(browser, ".long tbody tr")) - 49 - len(zoomed) / 2) <= 1)


def test_names_stay_text_on_the_page_and_in_a_spreadsheet(browser, visit):
    visit("Meters", view="fleet")
    find(browser, "[name=q]").send_keys("ONERROR script>")
    wait_for_text(browser, "h2", "2 of")
    find(browser, "tbody tr:last-child a").click()
    wait_for_text(browser, "h1", HTML_METER)
    assert (browser.title, text_of(browser, "img, main script")) == (f"{HTML_METER} · metercast", [])
    find(browser, "nav a:last-child").click()
    wait_for_text(browser, "h2", "POST /api/v1/events")
    assert urlencode({"meter": HTML_METER}) in find(browser, "[aria-label$=history]").get_attribute("href")
    visit(FORMULA, meter=FORMULA)
    assert {row["meter"] for row in downloaded(browser, f"{FORMULA} load and forecast")} == {f"'{FORMULA}"}
    visit("No such meter", meter="<b>nobody")


def test_the_fleet_sorts_and_filters(browser, building, visit):
    visit("Meters", view="fleet", show="meters")
    press(browser, "Mean load")
    wait_until(lambda: text_of(browser, "tbody td:first-child")[0] == "site/flat")
    press(browser, "Error")
    wait_for_text(browser, "[aria-sort=descending]", "Error")
    rows = [row for row in downloaded(browser, "meters") if row["rmse_kw"]]
    errors = [building.api("forecast", meter=row["meter"].removeprefix("'"))["reasons"]["rmse"] for row in rows]
    assert [float(row["rmse_kw"]) for row in rows] == errors == sorted(errors, reverse=True) and len(rows) == 7
    find(browser, "[name=kw]").send_keys("4")
    wait_until(lambda: text_of(browser, "tbody td:first-child") == ["site/flat"])
    visit("Meters", view="fleet", show="gaps")
    wait_until(lambda: text_of(browser, "tbody td:first-child") == ["site/flaky", "site/garbled"])


def test_the_keyboard_reaches_the_chart_its_read_out_outlasts_a_closing_and_pause_holds(browser, building, visit):
    visit("site/flat", meter="site/flat")
    browser.execute_script("document.getElementById('main').focus()")
    for _ in range(16):
        if browser.switch_to.active_element.get_attribute("class") != "chart":
            ActionChains(browser).send_keys(Keys.TAB).perform()
    ActionChains(browser).send_keys(Keys.ARROW_LEFT * 3).perform()
    read, before = text_of(browser, ".readout"), text_of(browser, "#clock")
    assert building.api("history", meter="site/flat")[-3]["kw"] == pytest.approx(numbers(read[0])[5], abs=0.006)
    building.close_an_hour()
    poll(browser)
    wait_until(lambda: text_of(browser, "#clock") != before)
    assert (text_of(browser, ".readout"), browser.switch_to.active_element.get_attribute("class")) == (read, "chart")

    press(browser, "Pause")
    paused = text_of(browser, "#clock, .days")
    building.close_an_hour()
    asked = "return performance.getEntriesByType('resource').filter((one) => one.name.endsWith('status')).length"
    polls = browser.execute_script(asked)
    poll(browser)
    wait_until(lambda: browser.execute_script(asked) > polls)
    press(browser, "7 d back")
    wait_for_text(browser, "[aria-pressed=true]", "7 d")
    assert (text_of(browser, "#clock, .days"), text_of(browser, "#health")) == (paused, ["Paused"])
    press(browser, "Resume")
    wait_until(lambda: text_of(browser, "#clock") != paused[:1])


def test_a_span_is_marked_and_cancelled_through_the_journal_by_a_writer_alone(browser, building, visit):
    second_two = {"from": "2025-10-26T01:00:00Z", "until": "2025-10-26T05:00:00Z"}
    visit("site/solar", meter="site/solar", **second_two)
    press(browser, "Mark a span")
    sign_in(browser, READ)
    wait_for_text(browser, "[role=alert]", "only reads")
    sign_in(browser, WRITE)
    press(browser, "Mark a span")
    find(browser, "form.mark select").send_keys("Closed")
    entries = query(building.agent.state_dir, "SELECT max(seq) FROM journal")
    press(browser, "Mark")
    wait_for_text(browser, "p", "Marked as closed")
    (event,) = building.api("events", meter="site/solar")
    assert (event["kind"], event["start"], event["end"]) == ("closed", *second_two.values())
    assert query(building.agent.state_dir, "SELECT max(seq) FROM journal") > entries
    press(browser, f"Cancel {event['id']}")
    wait_for_text(browser, "p", "is cancelled")
    assert building.api("events", meter="site/solar") == []

    press(browser, "Mark a span")
    over = find(browser, ".u-over")
    ActionChains(browser).move_to_element(over).click_and_hold().move_by_offset(
        over.size["width"] // 4, 0
    ).release().perform()
    typed = "return [...document.querySelectorAll('.mark input')].map((one) => one.value)"
    wait_until(lambda: browser.execute_script(typed) == ["2025-10-26T04:00", "2025-10-26T05:00"])
    browser.execute_script("document.querySelector('[name=end]').value = '2025-10-26T03:00'")
    press(browser, "Mark")
    wait_for_text(browser, ".mark [role=alert]", "is not after the start")


def test_every_view_passes_axe_in_light_and_dark_and_fits_a_phone_that_a_tap_does_not_freeze(browser, building, visit):
    if browser.name != "chrome":
        pytest.skip("it needs Chromium's emulation")
    check = violations if AXE.exists() else lambda browser: []
    visit("site")
    assert check(browser) == []
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    )
    try:
        for heading, place in [
            ("Meters", {"view": "fleet"}),
            ("Alerts", {"view": "alerts"}),
            (HTML_METER, {"meter": HTML_METER, "open": "insides"}),
            ("site", {}),
        ]:
            visit(heading, **place)
            assert browser.execute_script("return document.documentElement.scrollWidth") == 360, heading
            assert check(browser) == [], heading
        assert "Europe/Berlin" in find(browser, "#clock").text and find(browser, ".problems").is_displayed()
        at = "const o = document.querySelector('.u-over'); o.scrollIntoView(); return o.getBoundingClientRect()"
        box, before, read = browser.execute_script(at), text_of(browser, "#clock"), text_of(browser, ".readout")
        for kind, points in (("touchStart", [{"x": box["x"] + 20, "y": box["y"] + 50}]), ("touchEnd", [])):
            browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        wait_until(lambda: text_of(browser, ".readout") != read)
        building.close_an_hour()
        poll(browser)
        wait_until(lambda: text_of(browser, "#clock") != before)
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": []})
    if not AXE.exists():
        pytest.skip("all but axe-core passed: npm install --prefix build axe-core")


def test_signing_in_through_a_tls_proxy_under_a_prefix(browser, building, tmp_path):
    if not find_binary("nginx"):
        pytest.skip("nginx is not installed")
    browser.delete_all_cookies()
    with TlsProxy(tmp_path, building.agent.web_url) as proxy:
        browser.get(f"{proxy.url}#meter=site/flat")
        sign_in(browser, WRITE)
        wait_for_text(browser, "h1", "site/flat")
        (cookie,) = browser.get_cookies()
        assert (cookie["path"], cookie["secure"], cookie["httpOnly"], cookie["sameSite"]) == (
            "/energy",
            True,
            True,
            "Strict",
        )
        browser.refresh()
        press(browser, f"Cancel {building.api('events', meter='site/flat')[0]['id']}")
        wait_for_text(browser, "p", "is cancelled")
        press(browser, "Sign out")
        wait_for_text(browser, "h1", "Sign in")
        browser.get("about:blank")


def test_a_sign_in_says_what_is_wrong_and_outlasts_a_restart_but_not_a_new_token(browser, building):
    browser.get(building.agent.web_url)
    browser.delete_all_cookies()
    browser.refresh()
    sign_in(browser, "wrong")
    wait_for_text(browser, "[role=alert]", "That token is wrong")
    assert not AXE.exists() or violations(browser) == []
    sign_in(browser, READ)
    wait_for_text(browser, "h1", "site")
    browser.refresh()
    wait_for_text(browser, "h1", "site")
    before = text_of(browser, "#clock")
    building.agent.stop()
    poll(browser)
    wait_for_text(browser, "#trouble", "does not answer")
    assert text_of(browser, "#health, h1") == ["Disconnected", "site"]
    building.agent.start()
    building.close_an_hour()
    wait_until(lambda: text_of(browser, "#clock") != before and text_of(browser, "#health") == ["Live"])  # by itself

    building.agent.stop()
    building.token_file.write_text("another")
    building.agent.start()
    poll(browser)
    wait_for_text(browser, "[role=alert]", "The token has changed")
    assert text_of(browser, ".tile") == []


def test_an_empty_agent_says_what_to_do_and_its_first_meter_opens_at_once(browser, tmp_path):
    with serving(tmp_path) as site:
        site.store.database.put("timezone", "Asia/Kathmandu")
        site.health = "offline"
        browser.get(site.url)
        wait_for_text(browser, "h1", "Waiting for the first meter")
        assert "MQTT broker" in find(browser, "#trouble").text
        site.close_hours(range(2), ["house"], weight_profile=0.75, weight_clsaf=0.25)
        poll(browser)
        wait_for_text(browser, "h2", "Track record")
        assert "17:45 (Asia/Kat" in text_of(browser, "#clock")[0]  # 12:00 UTC
        assert 'horizon = "49h"' in text_of(browser, "code")
        press(browser, "How the forecast is made")
        wait_for_text(browser, ".readout", "profile 75%")
        assert "Mark a span" not in text_of(browser, "button")

        site.close_hours([2], [f"meter-{number}" for number in range(250)])
        browser.get(f"{site.url}/#view=fleet&q=meter&page=3")
        wait_for_text(browser, "h2", "250 of 251")
        assert text_of(browser, "tbody td:first-child") == [f"meter-{number}" for number in range(200, 250)]
        assert len(downloaded(browser, "meters")) == 250


def test_the_page_follows_an_agent_on_the_wall_clock(request, browser, mosquitto, tmp_path):
    if not request.config.getoption("--patient"):
        pytest.skip("it waits for a slot to close: pass --patient")
    agent = AgentProcess(tmp_path, f'step = "5m"\nhorizon = "49h"\nstate_dir = "state"\nmqtt.url = "{mosquitto.url}"')
    with agent.running():
        browser.get(agent.web_url)
        wait_for_text(browser, "h1", "Waiting for the first meter")
        for _ in range(90):
            mosquitto.publish("metercast/in/house", {"power_w": 1500})
            time.sleep(10)
            if text_of(browser, ".days"):
                break
        issued = datetime.fromisoformat(issued_until(agent.state_dir))
        assert time.time() - issued.timestamp() < 300
        assert f"{issued:%H:%M} (UTC)" in text_of(browser, "#clock")[0]
        assert (text_of(browser, "h1, #health"), len(text_of(browser, ".days h2"))) == (["Live", "house"], 2)
