"""The likelihood as a NumPyro distribution, for models with other priors or structure."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from smnp_jax.errors import InputError, require_count
from smnp_jax.model.integration.constraints import tightest_first
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import joint_covariance
from smnp_jax.model.probabilities import check_errors, common_shift, log_probability
from smnp_jax.model.simulate import draw_choices


class SkewProbit(Distribution):
    """The chosen alternative, from 0 to J with the base last, under skew-normal utilities.

    `log_prob` is a numerical approximation, on a fixed lattice. Where Σ - δδ' is not positive
    definite it is -∞. The arguments are those of `choice_probabilities`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    pytree_data_fields = ("location", "sigma", "delta", "available")
    pytree_aux_fields = ("points",)

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        delta: ArrayLike | None = None,
        *,
        available: ArrayLike | None = None,
        points: int = 127,
        validate_args: bool | None = None,
    ) -> None:
        require_count("points", points)
        dtype = jnp.result_type(jnp.asarray(mean), jnp.asarray(sigma), float)
        self.location, self.sigma = jnp.asarray(mean, dtype), jnp.asarray(sigma, dtype)
        self.delta = None if delta is None else jnp.asarray(delta, dtype)
        self.available = None if available is None else jnp.asarray(available, bool)
        self.points = points
        if self.sigma.shape != self.location.shape[-1:] * 2 or (
            self.delta is not None and self.delta.shape != self.sigma.shape[:1]
        ):
            raise InputError("mean must have shape (..., J), sigma (J, J) and delta (J,).")
        if validate_args:
            check_errors(self.sigma, self.delta)
        super().__init__(self.location.shape[:-1], validate_args=validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:  # type: ignore[override]
        return constraints.integer_interval(0, len(self.sigma))

    def _flat(self, shape: tuple[int, ...]) -> tuple[Float[Array, "J N"], Any]:
        def columns(x: Array) -> Array:
            return jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1]).T

        return columns(self.location), None if self.available is None else columns(self.available)

    def sample(
        self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()
    ) -> Int[Array, "*shape"]:
        mean, available = self._flat(shape := (*sample_shape, *self.batch_shape))
        delta = jnp.zeros_like(self.sigma[0]) if self.delta is None else self.delta
        return draw_choices(key, mean, self.sigma, delta, available).reshape(shape)

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*shape"]:
        mean, available = self._flat(
            shape := jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        )
        choice = jnp.broadcast_to(jnp.asarray(value, jnp.int32), shape).ravel()
        covariance, event = joint_covariance(self.sigma, self.delta), Event(choice, available)
        size = len(covariance)
        order = tightest_first(*jax.lax.stop_gradient((mean, covariance)), event)
        # Each case has its own shift, so that errors cancel in the sum rather than add up.
        shift = common_shift(jnp.arange(math.prod(shape)), size, mean)
        logs = log_probability(
            mean, covariance, event, order, shift, lattice(self.points if size > 1 else 1, size - 1)
        )
        possible = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(covariance))).all()
        possible &= (choice >= 0) & (choice <= len(mean))
        if available is not None:
            possible &= jnp.take_along_axis(available, choice[None], axis=0)[0]
        return jnp.where(possible, logs, -jnp.inf).reshape(shape)
