"""The integral of a ranking, against simulated shoppers and against itself."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest

from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.factors import FactorErrors
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.error_terms.sequential import for_observation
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


def integral(kind, ranks, shape, mean):
    ranks = np.transpose(ranks).astype("int8")
    event = Event(ranks.argmin(axis=0).astype("int32"), ranks != UNSHOWN, None, ranks)
    return _integral(for_observation(kind, Observation().of_ranks(ranks)), shape, mean, event)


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
