"""The move of each household's own effects, in a fit with survey weights.

A weight says how many households one stands for, and nothing of how much its own choices reveal.
So its effects are drawn as if it had no weight, and HMC moves θ alone. By Fisher's identity, θ's
gradient is then on average that of the weighted sum of the households' log likelihoods.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from smnp_jax.kernels.collapsed.state import State
from smnp_jax.kernels.collapsed.target import Target
from smnp_jax.model import random
from smnp_jax.model.tastes.population import Effects

_MOVES = 2  # each costs about a third of a gradient
_Current = tuple[Effects, Float[Array, " N"]]


def move_effects(key: PRNGKeyArray, state: State, target: Target) -> State:
    """Turn each household's latents towards a fresh normal draw, and accept for each apart."""
    households, design = state.households, target.design
    if households is None or design.household_weight is None:
        return state
    conditional = target.conditional(state.position, households.sites)
    units = design.counted / design.household_weight[design.household]

    def log_ratio(effects: Effects, logs: Float[Array, " N"]) -> Float[Array, " H"]:
        """The posterior over the standard normal, which the proposal leaves as it is."""
        own = conditional.log_priors(effects) + 0.5 * (conditional.latents(effects) ** 2).sum(0)
        return own.at[design.household].add(jnp.where(units > 0, units * logs, 0))

    def move(number: Int[Array, ""], current: _Current) -> _Current:
        effects, logs = current
        keys = random.split(random.fold_in(key, number), 4)
        # Half of the turns are whole, and the rest suit a household whose site is poor.
        angle = jnp.pi / 2 * jnp.minimum(2 * random.uniform(keys[0], effects.shape[1:]), 1)
        noise = random.normal(keys[1], effects.shape)
        latents = jnp.cos(angle) * conditional.latents(effects) + jnp.sin(angle) * noise
        proposed = conditional.effects(latents)
        new = target.select(
            keys[2], state.position, state.order, state.shift, state.tuning.rule, proposed
        )[1]
        gain = log_ratio(proposed, new) - log_ratio(effects, logs)
        taken = (jnp.log(random.uniform(keys[3], gain.shape)) < gain) & jnp.isfinite(gain)
        return jnp.where(taken, proposed, effects), jnp.where(taken[design.household], new, logs)

    effects, logs = lax.fori_loop(0, _MOVES, move, (households.effects, state.case_log_likelihood))
    return state._replace(households=households._replace(effects=effects), case_log_likelihood=logs)
