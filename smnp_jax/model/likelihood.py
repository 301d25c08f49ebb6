"""The likelihood of some cases, which joins the errors, the tastes and what is observed.

The posterior takes its mean utilities, and the approximate sampler its scores too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smnp_jax.model import flow
from smnp_jax.model.control import multipliers
from smnp_jax.model.coordinates import Values
from smnp_jax.model.error_terms.base import Mean, Order, Shift
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.observations import Event
from smnp_jax.model.specification import Specification


class Inputs(NamedTuple):
    """What the likelihood needs of the parameters that all cases share.

    After β come the multipliers of any control function.
    """

    beta: Float[Array, " k"]
    errors: Float[Array, " P"]

    @classmethod
    def of(cls, values: Values) -> "Inputs":
        more = [] if values.control is None else [multipliers(values.control)]
        return cls(jnp.concatenate([values.beta, *more]), values.errors.inputs)

    def astype(self, dtype: jax.typing.DTypeLike) -> "Inputs":
        return Inputs(self.beta.astype(dtype), self.errors.astype(dtype))


class Cases(NamedTuple):
    """Cases along the last axis.

    Attributes:
        order: That of each case's inequalities, for an integral that takes them in turn.
        deviations: Each case's household's own coefficients less β.
    """

    features: Float[Array, "M n"]
    event: Event
    order: Order | None = None
    deviations: Float[Array, "R n"] | None = None
    control: Float[Array, "Q J n"] | None = None


class Likelihood(NamedTuple):
    """`offset` is what centring took from the features: see `Design`."""

    specification: Specification
    offset: Float[Array, " M"] | None = None

    def mean(self, beta: Float[Array, " k"], cases: Cases) -> Mean:
        """Return the utilities' locations, less the base's."""
        tastes, layout = self.specification.tastes, self.specification.layout
        given = beta[: layout.coefficients], cases.features, cases.deviations, self.offset
        mean = tastes.utilities(layout, *given)
        return mean if cases.control is None else mean + self.residuals(beta, cases)

    def residuals(self, beta: Float[Array, " k"], cases: Cases) -> Mean | int:
        """Return the part of those that a control function gives."""
        if cases.control is None:
            return 0
        return (beta[-len(cases.control) :, None, None] * cases.control).sum(axis=0)

    def order(self, inputs: Inputs, cases: Cases) -> Order:
        """Return the best order of each case's inequalities."""
        errors = self.specification.errors
        return errors.order(self.mean(inputs.beta, cases), inputs.errors, cases.event)

    def _given(self, inputs: Inputs, cases: Cases) -> tuple[Array, Event, Order]:
        order = self.order(inputs, cases) if cases.order is None else cases.order
        return inputs.errors, cases.event, order

    def scores(
        self, inputs: Inputs, cases: Cases, shift: Shift, rule: Lattice
    ) -> Float[Array, "k+P n"]:
        """Return each case's own gradient in the inputs."""
        layout, errors = self.specification.layout, self.specification.errors
        mean = self.mean(inputs.beta, cases)
        found = errors.integrate(mean, *self._given(inputs, cases), shift, rule)
        coefficient, feature = layout.by_row
        terms = (found.by_mean * cases.features[feature]).reshape(-1, mean.shape[1])
        by_beta = flow.totals(coefficient.ravel(), terms, layout.coefficients + 1, mean.dtype)
        return jnp.concatenate([by_beta[:-1], found.by_inputs])
