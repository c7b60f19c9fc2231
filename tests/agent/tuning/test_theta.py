import re
from dataclasses import replace

import numpy as np
import pytest
from fleets import MONDAY, habits

from metercast.agent import InputError
from metercast.agent.backtesting.api import compare
from metercast.agent.backtesting.theta import calibrate, plot
from metercast.agent.config import Config
from metercast.agent.past.walk import Past
from metercast.connectors.domain.slots import LoadTable, Quality

CONFIG = Config.model_validate({"horizon": "1h"})
WEEK_S = 7 * 86_400


def past_of(kw):
    quality = np.where(np.isnan(kw), Quality.UNKNOWN, Quality.MEASURED).astype(np.uint8)
    return Past(LoadTable(CONFIG.grid, MONDAY * 86_400, [f"m{n}" for n in range(kw.shape[1])], kw, quality))


@pytest.fixture(scope="module")
def past():
    kw = np.hstack([habits(8, meters=1, seed=seed, noise=noise) for seed, noise in enumerate((0.1, 0.4, 0.6, 0.9))])
    kw[175:178, 1] = kw[:30, 3] = np.nan
    kw[180, 0] = 500
    return past_of(kw)


@pytest.fixture(scope="module")
def calibrated(past):
    slots = []
    result = calibrate([past], CONFIG, WEEK_S, lambda: slots.append(1))
    assert len(slots) == len(past.loads.kw)
    return result


@pytest.mark.parametrize("theta", [0.3, 0.64])
def test_one_pass_gives_what_a_run_at_that_theta_gives(past, calibrated, theta):
    config, issues = Config.model_validate({"model": "clsaf", "horizon": "1h", "clsaf": {"theta": theta}}), []
    scores = compare(past, {"clsaf": config}, WEEK_S, issues.append)
    states = np.where(np.isnan(past.loads.kw[168:]), np.nan, [issue.reasons["state"] for issue in issues[:-1]])
    row = calibrated.curve.set_index("theta").loc[theta]
    assert 0 < row["default"] < 100
    assert row["default"] == pytest.approx(100 - 100 * np.nanmean(states, 0).mean())
    assert row[["cv", "gain"]].tolist() == pytest.approx(scores[["cv", "gain"]].mean().tolist())


def test_the_chosen_theta_is_the_highest_with_the_lowest_error(calibrated):
    cv = calibrated.curve.set_index("theta")["cv"]
    assert cv[calibrated.theta] == cv.min() < cv[cv.index > calibrated.theta].min()


@pytest.mark.parametrize(("kw", "reason"), [(habits(1), "a longer history"), (np.ones((24, 1)), "that varies")])
def test_a_history_that_says_nothing_of_theta_is_refused(kw, reason):
    with pytest.raises(InputError, match=reason):
        calibrate([past_of(kw)], CONFIG, 3600, lambda: None)


def test_the_page_draws_the_curve_and_fetches_nothing(calibrated, tmp_path):
    plot(calibrated, tmp_path / "theta.html")
    page = (tmp_path / "theta.html").read_text("utf-8")
    heights = [float(point.split()[1]) for point in re.search(r' d="M([^"]+)"', page)[1].split("L")]
    assert np.corrcoef(heights, calibrated.curve["cv"])[0, 1] < -0.999
    assert f"theta = {calibrated.theta:.2f}" in page
    assert not re.search(r"https?:|src=|href=|url\(", page)


def test_a_flat_curve_can_be_drawn(calibrated, tmp_path):
    plot(replace(calibrated, curve=calibrated.curve.assign(cv=0.0, default=100.0)), tmp_path / "theta.html")
    assert not re.search(r"\b(nan|inf)\b", (tmp_path / "theta.html").read_text("utf-8"))
