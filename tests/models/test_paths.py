import numpy as np
import pytest
from scipy import stats

from metercast.models.core.spec import LEVELS
from metercast.models.fleet.paths import chances_above, sample


def random_forecasts(seed, meters=6, leads=30):
    """Skewed, some of them exports, and some with quantiles that coincide."""
    random = np.random.default_rng(seed)
    widths = random.exponential(size=(meters, leads, 7)) * (random.random((meters, leads, 7)) > 0.15)
    quantiles = widths.cumsum(-1) - random.choice([0, 0, 4, 50], (meters, 1, 1))
    slow = random.uniform(0, 0.9, meters)
    kw = np.concatenate([quantiles.mean(-1, keepdims=True), quantiles], -1).astype(np.float32)
    return kw, {"slow": slow, "brisk": random.uniform(0, 1 - slow)}


@pytest.mark.parametrize(("seed", "count"), [*enumerate([1, 2, 7, 100, 200, 1000])])
def test_each_quantile_has_its_share_of_the_paths_below_it_and_no_tail_crosses_zero(seed, count):
    kw, traits = random_forecasts(seed)
    paths = sample(kw, traits, 900, count)
    below, not_above = ((paths[:, :, None] < kw[..., 1:, None] + slack).mean(-1) for slack in (-1e-4, 1e-4))
    assert (below <= np.array(LEVELS) + 0.51 / count).all() and (not_above >= np.array(LEVELS) - 0.51 / count).all()
    assert (paths[kw[..., 1] >= 0] >= 0).all() and (paths[kw[..., -1] <= 0] <= 1e-5).all()


def test_a_meters_paths_do_not_depend_on_the_others_or_on_how_far_they_are_followed():
    kw, traits = random_forecasts(0)
    alone = sample(kw[2:3], {name: values[2:3] for name, values in traits.items()}, 3600, 200, leads=5)
    np.testing.assert_allclose(alone[0], sample(kw, traits, 3600, 200)[2, :5], atol=1e-5)


@pytest.mark.parametrize(("slow", "brisk"), [(0, 0), (0.1, 0.5), (0.8, 0.2)])
def test_the_sum_of_normal_slots_spreads_as_their_correlation_says(slow, brisk):
    kw = np.tile(np.float32([0, *stats.norm.ppf(LEVELS)]), (1, 24, 1))
    paths = sample(kw, {"slow": np.array([slow]), "brisk": np.array([brisk])}, 3600, 200)[0]
    apart = np.abs(np.subtract.outer(np.arange(24), np.arange(24)))
    correlation = slow * np.exp(-apart / 72) + brisk * np.exp(-apart / 3) + (1 - slow - brisk) * np.exp(-apart * 4)
    assert paths.sum(0).std() == pytest.approx(np.sqrt(correlation.sum()), rel=0.04)


@pytest.mark.parametrize("seed", range(5))
def test_a_slots_chance_is_the_share_of_paths_that_pass_the_limit(seed):
    kw, traits = random_forecasts(seed)
    limit_kw = np.array([0, -0.5, 1, 3, 9, -45], float)
    passing = (sample(kw, traits, 3600, 250) > limit_kw[:, None, None]).mean(-1)
    np.testing.assert_allclose(chances_above(kw, limit_kw), passing, atol=0.004)
