"""The move of the population's mean and covariance, with each household's coefficients held still.

It needs no likelihood. It suits long histories, as the move with the latents held suits short ones.
"""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.specification import Position
from smnp_jax.model.tastes.population import Effects
from smnp_jax.samplers.collapsed.target import Target


def population_move(
    key: PRNGKeyArray, position: Position, effects: Effects, target: Target
) -> Position:
    """Propose from the conditional under a flat prior on b, and accept by that prior's ratio."""
    model, (draw_key, accept_key) = target.model, random.split(key, 2)
    if model.random is None or model.random.is_scale.any():  # a new scale changes every utility
        return position
    if "classes" in model.specification.features:  # a mixture has no such conditional
        return position
    values = model.coordinates.at(position)
    proposal = model.redrawn_population(draw_key, position, values, effects, target.design)
    gain = model.log_prior(model.coordinates.at(proposal)) - model.log_prior(values)
    accepted = (jnp.log(random.uniform(accept_key, ())) < gain) & jnp.isfinite(proposal).all()
    return jnp.where(accepted, proposal, position)
