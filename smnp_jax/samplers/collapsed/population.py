"""The move of the population's mean and covariance, with each household's coefficients held still.

It needs no likelihood. It suits long histories, as the move with the latents held suits short ones.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from smnp_jax.model import flow, random
from smnp_jax.model.packing import Packed
from smnp_jax.model.posterior.base import Evaluation, Posterior
from smnp_jax.model.tastes.population import noise_size


def population_move(
    key: PRNGKeyArray, stream: int, here: Evaluation, posterior: Posterior
) -> Evaluation:
    """Propose from the conditional under a flat prior on b, and accept by that prior's ratio.

    The result can be recorded, but its density and its gradient are those of the old point.
    """
    model = posterior.model
    if not model.tastes.conjugate:
        return here
    values, population = here.parameters.tree
    given = model.placed(here.point.position), values, population, here.units.effects
    before = model.log_redrawn(values, population, posterior.design)
    chance, noise = random.Noise.of(key, 1 + noise_size(population.terms), stream).split(1)
    proposal, population = model.redrawn_population(noise, *given, posterior.design)
    moved = model.coordinates.with_coefficients(values, proposal)
    gain = model.log_redrawn(moved, population, posterior.design) - before
    accepted = (jnp.log(chance.uniforms[0]) < gain) & jnp.isfinite(proposal).all()
    there = here._replace(
        point=here.point._replace(position=model.gathered(proposal)),
        parameters=Packed.of((moved, population)),
    )
    return flow.select(lax.optimization_barrier(accepted), there, here)
