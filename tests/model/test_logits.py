"""The logits' closed forms against sums over orders, and against their definitions."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special

from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.gumbel import GumbelErrors
from smnp_jax.model.error_terms.nested import NestedErrors
from smnp_jax.model.observations import UNSHOWN, Event, Observation

pytestmark = pytest.mark.usefixtures("x64")
NESTED = NestedErrors.of(Layout(4, outside=4), False, {"x": [*"ac"], "y": [*"bd"]}, [*"abcde"])
DISSIMILARITY = np.array([0.3, 0.8])


def integral(errors, mean, event, inputs=np.zeros(0)):  # noqa: B008
    return jax.jit(errors.integrate)(mean[:-1] - mean[-1], inputs, event, None, None, None)


def ranking(mean, ranks):
    errors = GumbelErrors(Layout(len(mean) - 1), False).for_observation(
        Observation().of_ranks(ranks)
    )
    return integral(errors, mean, Event(ranks.argmin(axis=0), ranks != UNSHOWN, None, ranks))


def over_orders(mean, ranks):
    total = 0
    for order in itertools.permutations(np.flatnonzero(ranks != UNSHOWN)):
        if (np.diff(ranks[[*order]]) >= 0).all():
            weights = np.exp(mean[[*order]])
            total += (weights / weights[::-1].cumsum()[::-1]).prod()
    return np.log(total)


@pytest.mark.parametrize(
    "ranks",
    [[2, 0, 1, 3, 4, 5], [2, 0, 1, 2, 2, 2], [1, 0, 1, UNSHOWN, 2, 1], [0, 0, 2, 1, 1, 2]],
)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_ranking_is_the_sum_over_the_orders_that_it_allows(ranks, precision):
    random = np.random.default_rng(0)
    means = random.normal(size=(6, 12)) * np.repeat([0.5, 2, 6], 4)
    ranks = random.permuted(np.tile(np.int8(ranks)[:, None], 12), axis=0)
    found = ranking(means.astype(precision), ranks)
    expected = [over_orders(*x) for x in zip(means.T, ranks.T, strict=True)]
    np.testing.assert_allclose(found.logs, expected, atol=2e-4)
    moved = [over_orders(x + 1e-6 * np.eye(6)[0], y) for x, y in zip(means.T, ranks.T, strict=True)]
    np.testing.assert_allclose(found.by_mean[0], np.subtract(moved, expected) / 1e-6, atol=5e-4)


def test_a_tie_of_38_is_as_accurate():
    mean, ranks = np.random.default_rng(0).normal(size=40), np.int8([0, *[1] * 38, 2])
    ratios = np.exp(mean[1:-1] - mean[-1])
    tie = integrate.quad(lambda t: np.exp(-t) * np.prod(-np.expm1(-ratios * t)), 0, 200, epsabs=0)[
        0
    ]
    alike = ranking(np.zeros((40, 1)), ranks[:, None]).logs
    assert alike == pytest.approx(-np.log(40 * 39), abs=1e-4)
    expected = special.log_softmax(mean)[0] + np.log(tie)
    assert ranking(mean[:, None], ranks[:, None]).logs == pytest.approx(expected, abs=1e-4)


def nested_shares(mean, offered):
    """They are the slopes of the logarithm of McFadden's generating function."""

    def log_generator(v):
        y = np.exp(v) * offered
        nests = ((y[[j, j + 2]] ** (1 / x)).sum() ** x for j, x in enumerate(DISSIMILARITY))
        return np.log(sum(nests) + y[4])

    return (
        np.array([log_generator(mean + x) - log_generator(mean - x) for x in 1e-5 * np.eye(5)])
        / 2e-5
    )


@pytest.mark.parametrize("offered", [[1, 1, 1, 1, 1], [0, 1, 0, 1, 1], [1, 1, 0, 0, 1]])
def test_nested_choices_dual_responses_and_ties_follow_from_the_generating_function(offered):
    mean, offered = np.array([0.5, -1, 1.5, 0.2, 0]), np.array(offered, bool)
    shares, on = nested_shares(mean, offered), np.flatnonzero(offered)
    columns = [np.tile(x[:, None], len(on)) for x in (mean, offered)]
    found = integral(NESTED, columns[0], Event(on, columns[1]), DISSIMILARITY)
    np.testing.assert_allclose(np.exp(found.logs), shares[on], atol=1e-8)
    assert np.isfinite(found.by_inputs).all()
    # A product is second to none if it wins once that is gone, and does not win before.
    second = nested_shares(mean, offered & (np.arange(5) < 4)) - shares
    event = Event(0 * on + 4, columns[1], np.where(on < 4, on, -1))
    logs = integral(NESTED, columns[0], event, DISSIMILARITY).logs
    np.testing.assert_allclose(np.exp(logs), np.append(second[on[:-1]], shares[4]), atol=1e-8)
    ties = NESTED.ties(shares[:, None], DISSIMILARITY[:, None])[:, 1, 0]
    slopes = (nested_shares(mean + 1e-3 * np.eye(5)[1], offered) - shares) / 1e-3
    np.testing.assert_allclose(np.delete(ties + slopes, 1), 0, atol=1e-4)


def test_a_markets_shares_sum_to_one_in_double_precision():
    """Ten million units would turn float32's rounding into noise that stops a chain."""
    mean = np.random.default_rng(0).normal(-4, 1, (24, 50)).astype("float32")
    logs = GumbelErrors(Layout(24), False).log_shares(mean, np.zeros(0, "float32"), None, None)
    np.testing.assert_allclose(np.exp(np.asarray(logs, float)).sum(axis=0), 1, rtol=1e-12)
