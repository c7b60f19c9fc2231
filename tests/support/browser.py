"""Headless browsers, kept off the network, and what a reader does with one."""

import csv
import os
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.by import By
from servers import find_binary, wait_until

AXE = Path(__file__).parents[2] / "build/node_modules/axe-core/axe.min.js"
_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,900",
)


def start_chromium(downloads: Path | None = None) -> webdriver.Chrome:
    """Both programs are named, so Selenium downloads nothing. The driver gives it a new, empty profile."""
    options = webdriver.ChromeOptions()
    options.binary_location = find_binary("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    options.accept_insecure_certs = True  # the tests' own proxy has one
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)} if downloads else {})
    for flag in _FLAGS:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # it does not start as root otherwise
    return webdriver.Chrome(options, webdriver.ChromeService(find_binary("chromedriver")))


def start_firefox(downloads: Path) -> webdriver.Firefox:
    options = webdriver.FirefoxOptions()
    options.binary_location = find_binary("firefox-esr") or find_binary("firefox")
    options.accept_insecure_certs = True
    for flag in ("--headless", "--width=1280", "--height=900"):
        options.add_argument(flag)
    options.set_preference("browser.download.folderList", 2)
    options.set_preference("browser.download.dir", str(downloads))
    options.set_preference("network.dns.disabled", True)
    return webdriver.Firefox(options, webdriver.FirefoxService(find_binary("geckodriver")))


def text_of(driver: webdriver.Chrome, selector: str) -> list[str]:
    return driver.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def wait_for_text(driver: webdriver.Chrome, selector: str, text: str) -> None:
    wait_until(lambda: any(text in found for found in text_of(driver, selector)), what=f"{text!r} in {selector}")


def find(driver: webdriver.Chrome, selector: str):
    return wait_until(lambda: driver.find_elements(By.CSS_SELECTOR, selector), what=selector)[0]


def press(driver: webdriver.Chrome, name: str) -> None:
    """A button, by its label or its text."""
    found = """return [...document.querySelectorAll("button")]
        .findLast((one) => !one.hidden && (one.getAttribute("aria-label") ?? one.textContent) === arguments[0])"""
    wait_until(lambda: driver.execute_script(found, name), what=f"the button {name}").click()


def downloaded(driver: webdriver.Chrome, name: str) -> list[dict[str, str]]:
    """The rows of the file that the button `CSV of <name>` saves."""
    press(driver, f"CSV of {name}")
    (file,) = wait_until(lambda: [one for one in driver.downloads.glob("*.csv") if one.stat().st_size], what="a file")
    rows = list(csv.DictReader(file.read_text("utf-8-sig").splitlines()))
    file.unlink()
    return rows


def errors_of(driver: webdriver.Chrome) -> list[str]:
    """Since the last call: scripts that failed, and what the policy refused. Firefox does not tell."""
    entries = driver.get_log("browser") if driver.name == "chrome" else []
    return [entry["message"] for entry in entries if entry["source"] != "network"]


def violations(driver: webdriver.Chrome) -> list[str]:
    """What axe-core finds, of any severity."""
    if not driver.execute_script("return 'axe' in window"):
        driver.execute_script(AXE.read_text("utf-8"))
    found = driver.execute_async_script(
        "axe.run({resultTypes: ['violations']}).then((r) => arguments[0](r.violations))"
    )
    return [f"{one['impact']} {one['id']}: {one['nodes'][0]['html'][:200]}" for one in found]
