"""Step 1: the Metropolis-Hastings update of δ₁, the skewness that the scale restriction binds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors.paper import PaperDensity
from smnp_jax.model.small import inverse, product
from smnp_jax.model.specification import Model
from smnp_jax.samplers.gibbs.conjugacy import conjugate
from smnp_jax.samplers.gibbs.moments import Residuals

Scalar = Float[Array, ""]
# The conditional can have two modes, so the search starts once in each quarter of this grid. It
# must not start at the current δ₁, or the proposal would not be an independence proposal.
_GRID = np.sinh(np.linspace(-2.0, 2.0, 64)).reshape(4, -1)
_NEWTON_STEPS = 5
_FREEDOM = 5


def conditional(
    residuals: Residuals, theta: Parameters, prior: PaperDensity
) -> Callable[[Scalar], Scalar]:
    """Return the log density of x = artanh(δ₁ / c), given everything else.

    With uᵢ = (eᵢ, ηᵢ) and s = 1 - δ₁², eᵢ ~ N(0, s) and ηᵢ | eᵢ ~ N(γeᵢ / s, ψ).
    """
    count, rr, rw, ww = residuals
    pull = product(inverse(theta.psi), theta.gamma) if theta.gamma.size else theta.gamma
    size, with_r, with_w = lax.optimization_barrier(
        (
            jnp.sum(pull * theta.gamma),
            jnp.sum(pull * (rr[1:, 0] - theta.delta[1:] * rw[0])),
            jnp.sum(pull * (rw[1:] - theta.delta[1:] * ww)),
        )
    )

    def log_density(x: Scalar) -> Scalar:
        assert prior.tau_delta is not None
        unit = jnp.tanh(x)
        first = prior.c * unit
        s = 1 - first**2
        ee = rr[0, 0] - first * (2 * rw[0] - first * ww)
        fit = (with_r - first * with_w - 0.5 * ee * (1 + size / s)) / s - 0.5 * count * jnp.log(s)
        return fit - 0.5 * first**2 / prior.tau_delta + jnp.log1p(-(unit**2))

    return log_density


def _scale_by_curvature() -> optax.GradientTransformationExtraArgs:
    """Newton's rule, which optax lacks. Its L-BFGS would need several times as many steps."""

    def update(slope: Array, state: Any, params: Any = None, *, curvature: Array) -> Any:
        return slope / jnp.maximum(jnp.abs(curvature), 1e-3), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def laplace(log_density: Callable[[Scalar], Scalar]) -> tuple[Scalar, Scalar]:
    """Return the highest mode, and the second derivative there."""
    optimiser = optax.chain(_scale_by_curvature(), optax.clip(0.2))

    def climb(grid: Float[Array, " G"]) -> tuple[Scalar, Scalar]:
        def ascend(_: Array, carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            x = carry[0]
            slope, curvature = jax.grad(log_density)(x), jax.hessian(log_density)(x)
            move, _ = optimiser.update(slope, optimiser.init(x), curvature=curvature)
            return optax.apply_updates(x, move), curvature

        start = grid[jnp.argmax(jax.vmap(log_density)(grid))]
        return lax.fori_loop(0, _NEWTON_STEPS, ascend, (start, start))

    modes, curvatures = jax.vmap(climb)(jnp.asarray(_GRID))
    best = jnp.argmax(jax.vmap(log_density)(modes))
    return modes[best], jnp.minimum(curvatures[best], -0.1)


def sample_first_skewness(
    key: PRNGKeyArray, residuals: Residuals, theta: Parameters, prior: Model
) -> tuple[Scalar, Bool[Array, ""]]:
    """Draw δ₁ = c tanh(x), and say whether it moved (step 1).

    The proposal for x is a t₅ at the conditional's mode, with the variance -1 / H.
    """
    paper = conjugate(prior)
    log_density = conditional(residuals, theta, paper)
    mode, curvature = laplace(log_density)
    scale = jnp.sqrt(-(_FREEDOM - 2) / (_FREEDOM * curvature))
    # Bailey's polar method makes a t variate from two uniforms.
    radius, angle, chance = lax.optimization_barrier(random.uniform(key, (3,)))
    t = jnp.sqrt(_FREEDOM * (radius ** (-2 / _FREEDOM) - 1)) * jnp.cos(2 * jnp.pi * angle)
    points = jnp.stack([mode + scale * t, jnp.arctanh(theta.delta[0] / paper.c)])
    proposal = -(_FREEDOM + 1) / 2 * jnp.log1p(((points - mode) / scale) ** 2 / _FREEDOM)
    new, old = jax.vmap(log_density)(points) - proposal
    accepted = jnp.log(chance) < new - old
    return jnp.where(accepted, paper.c * jnp.tanh(points[0]), theta.delta[0]), accepted
