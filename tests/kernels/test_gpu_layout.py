"""A gradient as a GPU takes it: the CPU's result, with no loop over points and no large scatter."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

from smnp_jax.model import flow
from smnp_jax.model.integration.lattice import Wanted, lattice
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.random import make_key
from smnp_jax.samplers.sites import Households
from tests.invariances.kinds import KINDS
from tests.invariances.posteriors import Posterior

LONG = (
    *("households on the lattice", "rankings on the lattice", "classes on the lattice"),
    *("factors with households", "rankings with households", "mnp", "shocks", "instruments"),
    "nested logit, dual, with households",
)


def equations(jaxpr):
    """Leave out only the branch for lattices of over 128 points, which no chain steps on."""
    for equation in jaxpr.eqns:
        yield equation
        inner = list(core.jaxprs_in_params(equation.params))
        finest = equation.primitive.name == "cond" and len(inner) == 4
        for each in inner[:-1] if finest else inner:
            yield from equations(each)


def gradients(name):
    """Return four lanes' evaluations on lattices of each size, and what the program is made of."""
    found = Posterior(KINDS[name].read(KINDS[name].table()), KINDS[name])
    size, start = found.target[1].coordinates.size, found.point(0)

    def evaluate(position, rule):
        posterior = posterior_of(*found.target)
        if found.terms is not None:
            sites = Households.first(jnp.zeros(found.terms.size), found.target[0]).sites
            posterior = replace(posterior, sites=sites)
        latents = posterior.latent_shape and jnp.full(posterior.latent_shape, 0.1)
        shift, order = posterior.draw_shift(make_key(0)), jnp.asarray(posterior.blank_order())
        wanted = Wanted(position[0] < 99, found.terms is None and position[0] < 99, make_key(1))
        wanted = wanted if posterior.lattice_dimension else Wanted()
        how = Integration(order, shift, rule, wanted, True, by_sites=True)
        result = posterior.evaluate(Point(position, latents), how)
        return result.log_density, result.gradient, result.cases.logs, result.cases.point

    dimension, lanes = posterior_of(*found.target).lattice_dimension, np.tile(start[:size], (2, 1))
    rules = [
        jax.tree.map(lambda *x: np.stack(x), lattice(5, dimension), lattice(most, dimension))
        for most in (7, 31, 89, 251)
    ]
    program = jax.jit(jax.vmap(evaluate))
    return [program(lanes, x) for x in rules], [
        *equations(program.trace(lanes, rules[0]).jaxpr.jaxpr)
    ]


def read_back(found):
    """A loop with a fixed count is a `scan`, which the device runs by itself."""
    return sum(x.primitive.name == "while" for x in found)


def scattered(found):
    sums = (x for x in found if x.primitive.name == "scatter-add")
    return max((x.invars[1].aval.size for x in sums), default=0)


@pytest.mark.long
@pytest.mark.parametrize("name", ["smnp on the lattice", *LONG])
def test_a_gradient_is_the_cpus_with_no_loop_to_read_back_and_no_scatter(x64, as_gpu, name):
    expected, before = gradients(name)
    as_gpu()
    found, after = gradients(name)
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        if one.dtype.kind == "i":  # a drawn point, which rounding may change once in a while
            assert (one != other).mean() < 0.01
        else:
            np.testing.assert_allclose(one, other, atol=2e-5 * np.abs(other).max(initial=1))
    # The deterministic integral has no points, and one loop over any very unlikely cases.
    assert read_back(after) == (name in ("mnp", "rankings with households", "instruments"))
    assert read_back(before) > 0 or name == "shocks"  # whose points are fixed
    assert scattered(after) < 100


def test_sorted_sums_are_a_scatters_and_keep_a_nan_to_its_own_household(x64, as_gpu):
    random = np.random.default_rng(0)
    index, values = random.choice([0, 2, 3, 7], 333), random.normal(size=(333, 2))
    values[np.argmax(index == 2), 0] = np.nan
    expected = flow.totals(jnp.asarray(index), values, 9)
    as_gpu()
    np.testing.assert_allclose(flow.totals(jnp.asarray(index), values, 9), expected)
