"""The move of the population's mean and covariance, with each household's coefficients held still.

It needs no likelihood. It suits long histories, as the move with the latents held suits short ones.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from smnp_jax.model import flow, random
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior.base import Evaluation, Posterior
from smnp_jax.model.specification import Position
from smnp_jax.model.tastes.population import noise_size


def population_move(
    key: PRNGKeyArray, stream: int, here: Evaluation, posterior: Posterior
) -> tuple[Position, Parameters]:
    """Propose from the conditional under a flat prior on b, and accept by that prior's ratio."""
    model, staying = posterior.model, (here.point.position, posterior.theta(here))
    if model.random is None or model.random.is_scale.any():  # a new scale changes every utility
        return staying
    if "classes" in model.specification.features:  # a mixture has no such conditional
        return staying
    values, population = here.parameters.tree
    given = model.placed(here.point.position), values, population, here.units.effects
    chance, noise = random.Noise.of(key, 1 + noise_size(model.random), stream).split(1)
    proposal = model.redrawn_population(noise, *given, posterior.design)
    moved = model.coordinates.with_coefficients(values, proposal)
    gain = model.log_coefficients(moved) - model.log_coefficients(values)
    accepted = (jnp.log(chance.uniforms[0]) < gain) & jnp.isfinite(proposal).all()
    accepted = lax.optimization_barrier(accepted)
    return flow.select(accepted, (model.gathered(proposal), moved.located.theta), staying)
