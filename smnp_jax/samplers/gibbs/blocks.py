"""Steps 2 to 7 of the paper's Appendix B. G is the inverse of Σᵤ, and rᵢ = Zᵢ - Xᵢβ."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.integration import normal
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.small import canonical_normal, cholesky, inverse, product
from smnp_jax.model.specification import Model
from smnp_jax.samplers.gibbs.conjugacy import conjugate
from smnp_jax.samplers.gibbs.moments import Moments, Residuals

_keep = lax.optimization_barrier


def _normal_beyond(
    uniform: Float[Array, " N"],
    centre: Float[Array, " N"],
    signed_sd: Float[Array, "*N"],
    edge: Float[Array, "*N"],
) -> Float[Array, " N"]:
    """Draw normals below `edge` where the sd is positive, and above it where it is negative."""
    bound = _keep((edge - centre) / signed_sd)
    quantile = normal.truncated_quantile(_keep(uniform), bound, _keep(normal.cdf_mantissa(bound)))
    draw = centre + signed_sd * _keep(quantile)
    return jnp.where(signed_sd > 0, jnp.minimum(draw, edge), jnp.maximum(draw, edge))


def sample_other_skewness(
    key: PRNGKeyArray, residuals: Residuals, theta: Parameters, prior: Model
) -> Float[Array, " J-1"]:
    """Draw δ₂, ..., δ_J given δ₁ (step 2).

    Before conditioning on δ₁, the precision is G Σwᵢ² + I / τ_δ and the shift G Σwᵢrᵢ.
    """
    paper = conjugate(prior)
    assert paper.tau_delta is not None
    g = inverse(theta.sigma_u)
    precision = residuals.ww * g + jnp.eye(len(g)) / paper.tau_delta
    shift = product(g, residuals.rw)[1:] - precision[1:, 0] * theta.delta[0]
    return canonical_normal(random.normal(key, shift.shape), precision[1:, 1:], shift)


def sample_mixing_weights(
    key: PRNGKeyArray, utilities: Float[Array, "J N"], theta: Parameters, design: Design
) -> Float[Array, " N"]:
    """Draw w | Z, the half-normal variables that carry the skewness (step 3).

    wᵢ ~ N⁺(A δ'Grᵢ, A), with A = 1 / (1 + δ'Gδ).
    """
    dtype = utilities.dtype
    pull = product(inverse(theta.sigma_u), theta.delta)
    variance = 1 / (1 + jnp.sum(pull * theta.delta))
    on_z = variance * pull
    on_f = product(on_z, design.layout.loading(theta.beta))
    centre = product(on_z.astype(dtype), utilities) - product(on_f.astype(dtype), design.features)
    uniform = random.uniform(key, centre.shape, dtype)
    draw = _normal_beyond(uniform, centre, -jnp.sqrt(variance).astype(dtype), jnp.zeros((), dtype))
    return jnp.where(design.mask, draw, 0)


def sample_gamma(
    key: PRNGKeyArray, residuals: Residuals, theta: Parameters, prior: Model
) -> Float[Array, " J-1"]:
    """Draw γ, the slope of ηᵢ on eᵢ / (1 - δ₁²), where uᵢ = (eᵢ, ηᵢ) (step 4)."""
    scatter, s = residuals.scatter(theta.delta), 1 - theta.delta[0] ** 2
    weight = inverse(theta.psi)
    paper = conjugate(prior)
    precision = weight * scatter[0, 0] / s**2 + jnp.eye(len(weight)) / paper.tau_gamma
    shift = product(weight, scatter[1:, 0]) / s + paper.gamma_mean / paper.tau_gamma
    return canonical_normal(random.normal(key, shift.shape), precision, shift)


def sample_psi(
    key: PRNGKeyArray, residuals: Residuals, theta: Parameters, prior: Model
) -> Float[Array, "J-1 J-1"]:
    """Draw ψ ~ IW(ν + N, V + Σζᵢζᵢ'), with ζᵢ the residuals of step 4's regression (step 5)."""
    size = len(theta.gamma)
    scatter, slope = residuals.scatter(theta.delta), theta.gamma / (1 - theta.delta[0] ** 2)
    half = jnp.outer(scatter[1:, 0] - 0.5 * scatter[0, 0] * slope, slope)
    paper = conjugate(prior)
    factor = cholesky(paper.psi_scale + scatter[1:, 1:] - half - half.T)
    diagonal_key, lower_key = random.split(key, 2)
    squares = random.chi_square(diagonal_key, paper.psi_df + residuals.size - jnp.arange(size))
    bartlett = jnp.diag(jnp.sqrt(squares)) + jnp.tril(random.normal(lower_key, (size, size)), -1)
    root = solve_triangular(bartlett, factor.T, lower=True)
    return product(root.T, root)


def sample_utilities(
    key: PRNGKeyArray,
    utilities: Float[Array, "J N"],
    weights: Float[Array, " N"] | None,
    theta: Parameters,
    design: Design,
) -> Float[Array, "J N"]:
    """Draw each utility in turn, given the others and the choice (step 6).

    zᵢⱼ has variance 1 / Gⱼⱼ and mean mᵢⱼ - Σₖ Gⱼₖ (zᵢₖ - mᵢₖ) / Gⱼⱼ over k ≠ j, where
    mᵢ = Xᵢβ + δwᵢ. It lies above its available rivals if chosen, and otherwise below the best.
    """
    dtype, size = utilities.dtype, len(utilities)
    g = inverse(theta.sigma_u)
    rows = g / jnp.diag(g)[:, None]
    loading = product(rows, design.layout.loading(theta.beta)).astype(dtype)
    offsets = product(loading, design.features)
    skew, on_others, sds = _keep(
        (
            product(rows, theta.delta).astype(dtype),
            (jnp.eye(size) - rows).astype(dtype),
            lax.rsqrt(jnp.diag(g)).astype(dtype),
        )
    )
    offered = jnp.ones((size + 1, 1), bool) if design.available is None else design.available

    def update(j: Int[Array, ""], z: Float[Array, "J N"]) -> Float[Array, "J N"]:
        centre = offsets[j] + sum(on_others[j, k] * z[k] for k in range(size))
        if weights is not None:
            centre += skew[j] * weights
        best = jnp.where(offered[size], jnp.zeros((), dtype), -jnp.inf)
        for k in range(size):
            best = jnp.maximum(best, jnp.where(offered[k] & (k != j), z[k], -jnp.inf))
        centre, edge = _keep((centre, jnp.where(offered[j], best, jnp.inf)))
        signed_sd = jnp.where(design.choice == j, -sds[j], sds[j])
        uniform = random.uniform(key, centre.shape, dtype, stream=j)
        draw = jnp.where(design.mask, _normal_beyond(uniform, centre, signed_sd, edge), 0)
        return lax.dynamic_update_index_in_dim(z, draw, j, 0)

    return lax.fori_loop(0, size, update, utilities)


def sample_coefficients(
    key: PRNGKeyArray, moments: Moments, theta: Parameters, layout: Layout, prior: Model
) -> Float[Array, " k"]:
    """Draw β from the generalised regression of Zᵢ - δwᵢ on Xᵢ (step 7)."""
    response = moments.zf - jnp.outer(theta.delta, moments.wf)
    precision, shift = layout.normal_equations(moments.ff, response, inverse(theta.sigma_u))
    paper = conjugate(prior)
    shift += product(paper.beta_precision, paper.beta_mean)
    noise = random.normal(key, shift.shape)
    return canonical_normal(noise, precision + paper.beta_precision, shift)
