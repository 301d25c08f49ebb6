"""errors="equal": an outside option whose error is like every other alternative's."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import smnp_jax as smnp
from smnp_jax.inference.options import Options
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.equal import EqualErrors
from smnp_jax.model.observations import Event
from tests.helpers import fit_at, refused, wide_table

SD = 0.5**0.5


def survey():
    table = wide_table(40).filter(regex="choice|price")
    table.loc[::5, "choice"] = "none"
    return smnp.ChoiceData.from_wide(table, outside="none")


def errors_of(data, model="smnp", **options):
    options = Options(**{"errors": "equal"} | options)
    return options.settings(options.prepare(data, "price | 0"), model).specification.errors


def exact_answers(mean):
    """Return the chance that each product is best and is bought, and that it is best and is not.

    It integrates over the best product's utility, on a fine grid and in float64. None is last.
    """
    x = np.linspace(-20, 20, 2001)
    each = stats.norm(mean[:, None], SD)
    logs = each.logcdf(x)[:-1]
    best = each.pdf(x)[:-1] * np.exp(logs.sum(axis=0) - logs)
    return [integrate.trapezoid(best * y[-1], x) for y in (each.cdf(x), each.sf(x))]


@pytest.mark.parametrize("products", [1, 4, 11])
def test_every_answer_to_a_dual_response_has_its_exact_probability(x64, products):
    errors, random = EqualErrors(Layout(products, outside=products), True), np.random.default_rng(0)
    means = random.normal(size=(5, products + 1))
    means[:, -1] = [-3, -1, 0, 2, 4]  # from a none that is seldom taken to one that mostly is
    each = np.arange(products)
    choice = np.append(each, [products] * (products + 1))
    best = np.append([-1] * (products + 1), each)
    event = Event(np.tile(choice, len(means)), None, np.tile(best, len(means)))
    relative = (means[:, :-1] - means[:, -1:]).repeat(len(choice), axis=0).T.astype("float32")

    @jax.jit
    def logs(mean):
        inputs = errors.at(np.zeros(0)).inputs.astype(mean.dtype)
        return errors.integrate(mean, inputs, event, None, None, None).logs

    found = np.exp(logs(relative))
    exact = np.concatenate([[*yes, no.sum(), *no] for yes, no in map(exact_answers, means)])
    np.testing.assert_allclose(found, exact, 0, 1e-3)
    np.testing.assert_allclose(found[exact > 1e-9], exact[exact > 1e-9], 0.02)


def test_a_saved_fit_predicts_a_new_market_by_the_exact_integrals(tmp_path):
    fit_at(survey(), "price | 0", [1.5, -2], errors="equal").save(tmp_path / "fit.nc")
    fit, prices = smnp.load(tmp_path / "fit.nc"), {"x": 0.8, "y": 1.1}
    market = pd.DataFrame({f"price.{name}": [x] for name, x in prices.items()})
    bought, not_bought = exact_answers(np.append(1.5 - 2 * np.array([*prices.values()]), 0))
    found = fit.predict(market)[[*prices, "none"]].iloc[0]
    np.testing.assert_allclose(found, [*bought, not_bought.sum()], atol=1e-4)
    assert list(fit.summary().index) == ["purchase", "price"]


def test_smnp_has_no_skew_to_fit_and_says_how_to_free_that_of_none():
    errors = errors_of(survey())
    assert (errors.skewed, errors.shape_size) == (False, 0)
    assert all(x in errors.notes(True)[-1] for x in ("no skew to fit", 'errors="iid"'))
    assert "iid" not in " ".join(errors.notes(False))


def test_with_no_outside_option_iid_is_the_same_model_and_no_remedy():
    data = smnp.ChoiceData.from_wide(wide_table(40))
    equal, iid = (errors_of(data, errors=x) for x in ("equal", "iid"))
    assert (vars(equal), equal.shape_size) == (vars(iid), iid.shape_size)
    assert "iid" not in " ".join(equal.notes(True))


def test_gibbs_and_the_papers_prior_refuse_it():
    with refused("Gibbs sampler has no steps for equal", 'sampler="collapsed"'):
        errors_of(survey(), sampler="gibbs")
    with refused('errors="equal"'):
        errors_of(survey(), prior=smnp.Prior())
