import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.stattools import acf

from metercast.models.core.autocorrelation import autocorrelation


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([24, 96]), st.sampled_from([0, 0.3]), st.sampled_from([3e-3, 1, 3e3]))
def test_it_equals_statsmodels_with_and_without_gaps(seed, day, gaps, scale):
    rng = np.random.default_rng(seed)
    series = scale * (2 + np.sin(np.arange(7 * day) * 2 * np.pi / day) + rng.normal(size=(3, 7 * day)))
    series[rng.random(series.shape) < gaps] = np.nan
    expected = [acf(row, nlags=day, missing="conservative")[1:] for row in series]
    np.testing.assert_allclose(autocorrelation(torch.tensor(series).float(), day), expected, atol=1e-5)


@pytest.mark.parametrize("level", [0.0, 0.003, 0.7, 3000.1, np.nan])
def test_a_constant_or_empty_week_has_none(level):
    assert not autocorrelation(torch.full((1, 168), level), 24).any()
