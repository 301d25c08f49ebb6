"""A market's shares, as a smooth function of its mean utilities.

A count is a power, so a noisy estimate of a share would not do. The lattice therefore has no random
shift, and the shares are scaled to sum to one. What error is left bends the link from utilities to
shares by far less than a shock does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smnp_jax.model.error_terms.base import ErrorTerms, Inputs
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.observations import Event

_POINTS = 31  # which leave an error of about 0.1% in a share


class Shares(NamedTuple):
    """The log shares, and the gradients of their logarithms before they were scaled."""

    logs: Float[Array, "J+1 H"]
    by_mean: Float[Array, "J+1 J H"]
    by_inputs: Float[Array, "J+1 P H"]


def rule_for(errors: ErrorTerms, points: int | None) -> Lattice:
    size = errors.lattice_dimension
    return lattice((points or _POINTS) if size else 1, size)


def shares(
    errors: ErrorTerms,
    mean: Float[Array, "J H"],
    inputs: Inputs,
    available: Bool[Array, "J+1 H"] | None,
    rule: Lattice,
) -> Shares:
    count = mean.shape[1]
    middle = 0.25 / rule.size.astype(mean.dtype)  # where folded points are evenly spaced
    shift = jnp.full((errors.lattice_dimension, count), middle)

    def one(choice: Array) -> tuple[Array, ...]:
        event = Event(jnp.full(count, choice), available)
        order = errors.order(mean, inputs, event)
        return tuple(errors.integrate(mean, inputs, event, order, shift, rule))

    logs, by_mean, by_inputs = lax.map(one, np.arange(len(mean) + 1, dtype="int32"))
    logs = logs if available is None else jnp.where(available, logs, -jnp.inf)
    return Shares(jax.nn.log_softmax(logs.astype(float), axis=0), by_mean, by_inputs)
