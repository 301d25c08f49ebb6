"""The integral of a ranking, against simulated shoppers and against itself."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import factorial

from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms import sequential
from smnp_jax.model.error_terms.factors import FactorErrors
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.observations import UNSHOWN, Event, Observation

pytestmark = pytest.mark.usefixtures("x64")
KINDS = {
    "full": lambda size: FullErrors(Layout(size - 1), True),
    "factors": lambda size: FactorErrors(Layout(size - 1), False, 1),
    "iid": lambda size: IidErrors(Layout(size - 1, outside=size - 1), True),
}


def at(kind):
    random = np.random.default_rng(0)
    shape = kind.neutral() + 0.4 * random.normal(size=kind.shape_size)
    return shape, 0.5 * random.normal(size=kind.layout.dimension)


@partial(jax.jit, static_argnums=0)
def _integral(errors, shape, mean, event):
    inputs, count = errors.at(shape).inputs, len(event.choice)
    mean = mean[:, None] + np.zeros(count)
    order = errors.order(mean, inputs, event)
    shift = np.full((errors.lattice_dimension, count), 0.3)
    return errors.integrate(mean, inputs, event, order, shift, lattice(2039, len(shift))), inputs


def observed(kind, ranks):
    ranks = np.transpose(ranks).astype("int8")
    event = Event(ranks.argmin(axis=0).astype("int32"), ranks != UNSHOWN, None, ranks)
    return kind.for_observation(Observation().of_ranks(ranks)), event


def integral(kind, ranks, shape, mean):
    errors, event = observed(kind, ranks)
    return _integral(errors, shape, mean, event)


def probabilities(kind, ranks):
    return np.exp(integral(kind, ranks, *at(kind))[0].logs)


@pytest.mark.parametrize("size", [4, pytest.param(5, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", KINDS)
def test_all_rankings_sum_to_one_and_match_simulated_shoppers(name, size):
    kind, orders = KINDS[name](size), list(itertools.permutations(range(size)))
    found, (shape, mean), random = probabilities(kind, orders), at(kind), np.random.default_rng(1)
    errors, count = jax.jit(kind.at)(shape), 400_000
    utilities = random.multivariate_normal(mean, errors.sigma_u, count)
    utilities += np.abs(random.normal(size=(count, 1))) * np.asarray(errors.delta)
    ranks = (-np.pad(utilities, ((0, 0), (0, 1)))).argsort(axis=1).argsort(axis=1)
    codes = size ** np.arange(size)
    seen = np.bincount(ranks @ codes, minlength=size**size)[np.array(orders) @ codes] / count
    assert found.sum() == pytest.approx(1, abs=1e-3)
    assert (np.abs(seen - found) < 4.5 * np.sqrt(found / count) + 1e-5).all()


def test_a_ranking_of_the_top_one_is_a_choice():
    kind, tops = KINDS["full"](4), np.arange(4, dtype="int32")
    choices = _integral(kind, *at(kind), Event(tops, None))[0].logs
    found = probabilities(kind, np.resize(1 - np.eye(4), (24, 4)))[:4]
    np.testing.assert_allclose(np.log(found), choices, atol=1e-4)


TIED = [
    [0, 1, 1, 2],
    [1, 0, 0, 2],
    [0, 0, 1, 1],
    [0, 1, 0, 0],
    [UNSHOWN, 0, 1, 0],
    [2, 0, UNSHOWN, 1],
]


@pytest.mark.long
def test_ties_are_the_sum_over_their_orders():
    kind, orders = KINDS["full"](4), np.array(list(itertools.permutations(range(4))))
    each = probabilities(kind, orders)
    for tiers, found in zip(np.array(TIED), probabilities(kind, TIED), strict=True):
        above = (tiers[:, None] < tiers) & (tiers != UNSHOWN)
        agree = ((orders[:, :, None] < orders[:, None]) | ~above).all(axis=(1, 2))
        assert found == pytest.approx(each[agree].sum(), rel=2e-3)


def test_the_gradient_with_ties_is_that_of_the_value():
    kind, step = KINDS["full"](4), 1e-7
    (shape, mean), random = at(kind), np.random.default_rng(2)
    turn, push = random.normal(size=len(shape)), random.normal(size=len(mean))
    found, inputs = integral(kind, TIED, shape, mean)
    moved, other = integral(kind, TIED, shape + step * turn, mean + step * push)
    slopes = push @ found.by_mean + (other - inputs) / step @ found.by_inputs
    np.testing.assert_allclose((moved.logs - found.logs) / step, slopes, atol=1e-4)


def in_tiers(size, *counts):
    """Return rankings whose tiers have these sizes, with any other alternatives not on offer."""
    random, rows = np.random.default_rng(3), np.full((len(counts), size), UNSHOWN)
    for row, each in zip(rows, counts, strict=True):
        row[random.permutation(size)[: sum(each)]] = np.repeat(np.arange(len(each)), each)
    return rows


def alike(errors):
    """Return the inputs at which the utilities are independent and alike, with no skew."""
    size = errors.layout.dimension
    covariance = np.eye(size + errors.skewed)
    covariance[:size, :size] += 1
    return covariance[np.tril_indices(len(covariance))]


def estimator(errors, event, points):
    shift = np.random.default_rng(4).random((errors.lattice_dimension, len(event.choice)))
    rule = lattice(points, len(shift))
    order = jax.jit(lambda: event.slots(errors.constraints, errors.skewed))()
    return jax.jit(
        lambda x, y, weight=None: errors.integrate(x, y, event, order, shift, rule, weight)
    )


@pytest.mark.parametrize("tied", [True, False])
def test_the_program_barely_grows_with_the_alternatives(tied):
    def lines(size):
        ranks = in_tiers(size, (1, size - 2, 1) if tied else (1,) * size)
        errors, event = observed(KINDS["full"](size), ranks)
        program = estimator(errors, event, 7).lower(np.zeros((size - 1, 1)), alike(errors))
        return program.as_text().count("\n")

    assert lines(40) < 1.4 * lines(21)


def test_long_rankings_with_ties_have_the_right_values_and_slopes():
    counts = [(1, 38, 1), (1, 20, 1), (2, 38), (2, 3, 2, 4), (1, 1, 30)]
    errors, event = observed(KINDS["full"](40), in_tiers(40, *counts))
    estimate, step = estimator(errors, event, 2039), 1e-7
    mean, inputs, random = np.zeros((39, len(counts))), alike(errors), np.random.default_rng(5)
    # Where the utilities are alike, every order is as likely as any other.
    exact = [factorial(x).prod() / factorial(sum(x)) for x in counts]
    np.testing.assert_allclose(estimate(mean, inputs).logs, np.log(exact), atol=0.15)
    push, turn = random.normal(size=mean.shape), random.normal(size=len(inputs))
    mean, inputs = (
        0.3 * random.normal(size=mean.shape),
        inputs + 0.03 * random.normal(size=len(turn)),
    )
    found, moved = estimate(mean, inputs), estimate(mean + step * push, inputs + step * turn)
    slopes = (push * found.by_mean).sum(axis=0) + turn @ found.by_inputs
    np.testing.assert_allclose((moved.logs - found.logs) / step, slopes, rtol=1e-3, atol=1e-3)


def test_the_loops_give_what_the_unrolled_integral_does(monkeypatch):
    errors, event = observed(KINDS["full"](3), [[0, 1, 2], [2, 0, 1], [1, UNSHOWN, 0], [1, 1, 0]])
    random = np.random.default_rng(6)
    given = (
        random.normal(size=(2, 4)),
        alike(errors) + 0.1 * random.normal(size=6),
        random.random(4),
    )
    unrolled = estimator(errors, event, 7)(*given)
    monkeypatch.setattr(sequential, "_MOST_UNROLLED", 0)
    for found, expected in zip(estimator(errors, event, 7)(*given), unrolled, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
