"""The prior on Λ, the covariance of the households' coefficients, under any prior on the rest.

It is on Λ in error units. Given a scale a for each block of coefficients, Λ is inverse Wishart
with R + 3 degrees of freedom and the mean aM in that block, so no order or base matters. Each a
is exponential, and is integrated out, much as Huang and Wand (2013) do. A plain inverse Wishart
would not let a variance be small. Independent coefficients each get this prior with R = 1.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from smnp_jax.model import random
from smnp_jax.model.design import Layout
from smnp_jax.model.small import cholesky, diagonal, product
from smnp_jax.model.tastes.normal import RandomTerms

_EXTRA_FREEDOM = (
    3  # the least whole number that leaves the mean well inside its range, as in bayesm
)


def blocks(layout: Layout, terms: RandomTerms) -> tuple[np.ndarray, np.ndarray]:
    """Return which coefficients each block holds (B, R), and the matrix with M in each block."""
    if not terms.correlated:
        return np.eye(terms.size), np.eye(terms.size)
    members = np.array([np.isin(terms.places, block) for block in layout.blocks], float)
    shape = layout.exchangeable_covariance()[np.ix_(terms.places, terms.places)]
    return members[members.any(axis=1)], shape


def _scales(
    whiten: Float[Array, "R R"], sd: Float[Array, ""], layout: Layout, terms: RandomTerms
) -> tuple[Float[np.ndarray, " B"], Float[Array, " B"]]:
    """Return the shapes and rates of the scales' gamma distributions."""
    members, shape = blocks(layout, terms)
    traces = (members[:, :, None] * shape * product(whiten.T, whiten)).sum(axis=(1, 2))
    freedom = (terms.size if terms.correlated else 1) + _EXTRA_FREEDOM
    return freedom * members.sum(axis=1) / 2 + 1, (_EXTRA_FREEDOM - 1) / 2 * traces + sd**-2


def log_density(
    whiten: Float[Array, "R R"], sd: Float[Array, ""], layout: Layout, terms: RandomTerms
) -> Float[Array, ""]:
    """Return the log density of Λ's free entries, from its factor's inverse. E[a] is `sd`²."""
    shapes, rates = _scales(whiten, sd, layout, terms)
    size = terms.size if terms.correlated else 1
    total = (2 * size + _EXTRA_FREEDOM + 1) * jnp.log(diagonal(whiten)).sum()
    return total - (shapes * jnp.log(rates)).sum()


def noise_size(terms: RandomTerms) -> int:
    """Return enough for `conditional_root`."""
    return terms.size * (terms.size + 4 * random.PROPOSALS)


def conditional_root(
    noise: random.Noise,
    whiten: Float[Array, "R R"],
    scatter: Float[Array, "R R"],
    count: Float[Array, ""],
    sd: Float[Array, ""],
    layout: Layout,
    terms: RandomTerms,
) -> Float[Array, "R R"]:
    """Draw the scales given Λ, and then its factor given the scatter of `count` effects."""
    (members, shape), (shapes, rates) = blocks(layout, terms), _scales(whiten, sd, layout, terms)
    size, each = terms.size, random.PROPOSALS * (len(shapes) + terms.size)
    proposals, chances, above, _ = noise.split(each, each, size**2)
    # Bartlett's decomposition, in reverse so that the inverse's factor is lower triangular too.
    freedoms = count + _EXTRA_FREEDOM + 1 + np.arange(size) * terms.correlated
    both = (x.reshape(random.PROPOSALS, -1) for x in (proposals.normals, chances.uniforms))
    squares = random.as_chi_square(*both, jnp.concatenate([2 * shapes, freedoms]))  # type: ignore[call-arg]
    squares = lax.optimization_barrier(squares)
    scales = ((squares[:-size] / (2 * rates))[:, None] * members).sum(axis=0)
    total = (_EXTRA_FREEDOM - 1) * shape * scales + scatter
    if not terms.correlated:
        return jnp.sqrt(diagonal(total) / squares[-size:]) * np.eye(size)
    upper = np.tri(size, k=-1).T * above.normals.reshape(size, size)
    upper += np.eye(size) * jnp.sqrt(squares[-size:])
    return solve_triangular(upper, cholesky(total).T, lower=False).T


def draw(
    generator: np.random.Generator, sd: float, layout: Layout, terms: RandomTerms
) -> Float[np.ndarray, "R R"]:
    """Return one draw of Λ."""
    from scipy import stats  # slow to import

    members, shape = blocks(layout, terms)
    scale = (_EXTRA_FREEDOM - 1) * shape * (generator.exponential(sd**2, len(members)) @ members)
    if not terms.correlated:
        return scale / generator.chisquare(1 + _EXTRA_FREEDOM, terms.size)
    return np.atleast_2d(stats.invwishart(terms.size + _EXTRA_FREEDOM, scale).rvs(1, generator))
