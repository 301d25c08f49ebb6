"""The move of the population's mean and covariance, with each household's coefficients held still.

It needs no likelihood. It suits long histories, as the move with the latents held suits short ones.
"""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from smnp_jax.model import flow, random
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior.base import Evaluation, Posterior
from smnp_jax.model.specification import Position

_ACCEPT_STREAM = 2**31  # of the key, beyond those that the draw takes


def population_move(
    key: PRNGKeyArray, here: Evaluation, posterior: Posterior
) -> tuple[Position, Parameters]:
    """Propose from the conditional under a flat prior on b, and accept by that prior's ratio."""
    model, staying = posterior.model, (here.point.position, posterior.theta(here))
    if model.random is None or model.random.is_scale.any():  # a new scale changes every utility
        return staying
    if "classes" in model.specification.features:  # a mixture has no such conditional
        return staying
    values, population = here.parameters.tree
    given = model.placed(here.point.position), values, population, here.units.effects
    proposal = model.redrawn_population(key, *given, posterior.design)
    moved = model.coordinates.with_coefficients(values, proposal)
    gain = model.log_coefficients(moved) - model.log_coefficients(values)
    chance = random.uniform(key, (), stream=jnp.uint32(_ACCEPT_STREAM))
    accepted = (jnp.log(chance) < gain) & jnp.isfinite(proposal).all()
    return flow.select(accepted, (model.gathered(proposal), moved.located.theta), staying)
