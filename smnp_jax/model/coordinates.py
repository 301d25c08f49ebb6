"""A *position*: unconstrained coordinates of all that the households share.

It holds the errors' shape, then b, any control function, and the tastes' spread. b has the mean
utilities in place of the intercepts, in units that the errors give.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smnp_jax.model.control import Control
from smnp_jax.model.draws import ControlDraw
from smnp_jax.model.error_terms.base import Errors, ErrorTerms, Position
from smnp_jax.model.parameters import HALF_NORMAL_MEAN, Located
from smnp_jax.model.small import host
from smnp_jax.model.tastes.common import Tastes


class Values(NamedTuple):
    """All that follows from a position. `log_jacobian` is that of the tastes' map from b."""

    b: Float[Array, " k"]
    errors: Errors
    located: Located
    log_jacobian: Float[Array, ""]
    control: ControlDraw | None = None

    @property
    def beta(self) -> Float[Array, " k"]:
        return self.located.theta.beta

    @property
    def brief(self) -> "Values":
        """These without what only the integral needs, which can be large."""
        nothing = jnp.zeros(0)
        return self._replace(errors=self.errors._replace(sigma_u=nothing, inputs=nothing))


class Coordinates(NamedTuple):
    """`used` is zero for the coefficients that are padding."""

    errors: ErrorTerms
    tastes: Tastes
    control: Control | None = None
    used: Float[Array, " k"] | float = 1.0

    @property
    def skewness_size(self) -> int:
        return self.errors.skewness_size

    @property
    def shape_size(self) -> int:
        return self.errors.shape_size

    @property
    def size(self) -> int:
        return self.controlling.stop + self.tastes.free

    @property
    def controlling(self) -> slice:
        """Where the control function's entries are."""
        first = self.shape_size + self.errors.layout.coefficients
        return slice(first, first + (0 if self.control is None else self.control.free))

    def neutral(self) -> Position:
        """Return the position with b = 0, no skewness, and errors at or near independence."""
        return host(np.pad(self.errors.neutral(), (0, self.size - self.shape_size)))

    def _coefficients(self, position: Position, errors: Errors) -> tuple[Array, ...]:
        """Return b, the population's mean on its scale, β, and the tastes' log Jacobian."""
        layout = self.errors.layout
        b = position[self.shape_size : self.shape_size + layout.coefficients]
        mean, jacobian = self.tastes.mean_coefficients(b)
        beta = errors.units * mean
        if layout.intercept and self.errors.skewed:
            beta -= HALF_NORMAL_MEAN * jnp.pad(errors.delta, (0, len(b) - layout.dimension))
        return b, mean, beta, jacobian

    def at(self, position: Position) -> Values:
        errors = self.errors.at(position)
        b, mean, beta, jacobian = self._coefficients(position, errors)
        theta = self.errors.parameters(beta, errors)
        volume = errors.log_jacobian + (self.used * jnp.log(errors.units)).sum()
        located = Located(position[: self.shape_size], mean, theta, volume)
        entries = position[self.controlling]
        control = None if self.control is None else self.control.at(entries, errors.scale)
        return Values(b, errors, located, jacobian, control)

    def with_coefficients(self, values: Values, position: Position) -> Values:
        """Return `at`, for a position that has the errors and the control of `values`."""
        b, mean, beta, jacobian = self._coefficients(position, values.errors)
        theta = values.located.theta._replace(beta=beta)
        located = values.located._replace(coefficients=mean, theta=theta)
        return values._replace(b=b, located=located, log_jacobian=jacobian)
