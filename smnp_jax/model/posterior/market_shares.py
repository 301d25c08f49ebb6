"""A market's shares, as a smooth function of its mean utilities.

A count is a power, so a noisy estimate of a share would not do. Any lattice therefore has no random
shift, and the shares are scaled to sum to one. What error is left bends the link from utilities to
shares by far less than a shock does. The gradient must be exact, since large terms of it cancel.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smnp_jax.model.error_terms.base import ErrorTerms, Inputs, Integral
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.observations import Event

Mean = Float[Array, "J H"]
Logs = Float[Array, "J+1 H"]
_POINTS = 31  # which leave an error of about 0.1% in a share


def rule_for(errors: ErrorTerms, points: int | None) -> Lattice:
    size = errors.lattice_dimension
    return lattice((points or _POINTS) if size else 1, size)


def _integrals(
    errors: ErrorTerms, mean: Mean, inputs: Inputs, available: Bool[Array, "J+1 H"], rule: Lattice
) -> Integral:
    count = mean.shape[1]
    middle = 0.25 / rule.size.astype(mean.dtype)  # where folded points are evenly spaced
    shift = jnp.full((errors.lattice_dimension, count), middle)

    def one(choice: Array) -> Integral:
        event = Event(jnp.full(count, choice), available)
        return errors.integrate(mean, inputs, event, errors.order(mean, inputs, event), shift, rule)

    return lax.map(one, np.arange(len(mean) + 1, dtype="int32"))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _one_by_one(
    errors: ErrorTerms, mean: Mean, inputs: Inputs, available: Array, rule: Lattice
) -> Logs:
    return _integrals(errors, mean, inputs, available, rule).logs


@_one_by_one.defjvp
def _slopes(errors: ErrorTerms, values: tuple, tangents: tuple) -> tuple[Logs, Logs]:
    logs, by_mean, by_inputs = _integrals(errors, *values)[:3]
    return logs, (by_mean * tangents[0]).sum(axis=1) + (by_inputs * tangents[1][:, None]).sum(
        axis=1
    )


def log_shares(
    errors: ErrorTerms,
    mean: Mean,
    inputs: Inputs,
    available: Bool[Array, "J+1 H"] | None,
    rule: Lattice,
) -> Logs:
    """Return them in float64. That of an alternative that is not on offer is -∞."""
    available = jnp.ones((len(mean) + 1, mean.shape[1]), bool) if available is None else available
    if isinstance(errors, IidErrors):
        logs = errors.log_shares(mean, inputs, available)
    else:
        logs = _one_by_one(errors, mean, inputs, available, rule)
    return jax.nn.log_softmax(jnp.where(available, logs.astype(float), -jnp.inf), axis=0)
