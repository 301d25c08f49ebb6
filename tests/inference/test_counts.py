"""Markets whose counts vary as independent choices would, and ones whose counts vary more."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import smnp_jax as smnp
from smnp_jax.analysis.dispersion import dispersion
from tests.helpers import fit_at

MARKETS, UNITS = 200, 2000


def sales(shock, seed=0):
    random = np.random.default_rng(seed)
    prices = random.uniform(1, 2, (2, MARKETS))
    sold = random.binomial(UNITS, ndtr(prices[1] - prices[0] + shock * random.normal(size=MARKETS)))
    table = {"price.a": prices[0], "price.b": prices[1], "units.a": sold, "units.b": UNITS - sold}
    return smnp.ChoiceData.from_wide(pd.DataFrame(table), None, counts="units.{alt}")


def test_independent_counts_have_a_dispersion_of_one():
    factors = [dispersion(fit_at(sales(0, seed), "price", [0, -1]))[0] for seed in range(10)]
    assert np.mean(factors) == pytest.approx(1, abs=0.1)
    assert "too narrow" not in fit_at(sales(0), "price", [0, -1]).summary().headline


@pytest.mark.long
def test_a_fit_warns_by_the_right_factor_and_its_sandwich_covers_it():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [
            smnp.fit(sales(0.2, seed), "price", "mnp", sampler="approximate", progress=False)
            for seed in range(20)
        ]
    assert sum("too narrow" in str(x.message) for x in caught) == len(fits)
    assert "too narrow" in fits[0].elasticities("price").headline
    slopes = pd.DataFrame([fit.standard_errors().loc["price"] for fit in fits])
    spread, factor = slopes["mean"].std(), np.mean([dispersion(fit)[0] ** 0.5 for fit in fits])
    assert spread > 4 * slopes["sd"].mean()
    assert factor * slopes["sd"].mean() == pytest.approx(spread, rel=0.35)
    assert slopes["sandwich"].mean() == pytest.approx(spread, rel=0.35)


def test_arviz_gets_each_markets_whole_log_likelihood():
    fit = fit_at(data := sales(0), "price", [0, -1])
    gap = data.varying["price"] @ [-1, 1]
    total = data.counts @ np.log(ndtr(np.where(data.choice == 0, gap, -gap)))
    logs = fit.to_arviz()["log_likelihood"]["choice"]
    assert logs.sizes["market"] == MARKETS
    np.testing.assert_allclose(logs.sum("market"), total, 1e-5)
