"""The likelihood of some cases, which joins the errors, the tastes and what is observed.

The posterior takes its mean utilities, and the approximate sampler its scores too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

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


def _rows(table: Float[Array, "M n"], index: np.ndarray) -> Float[Array, "#J n"]:
    """Return `table[index]`, with zeros past the last row. Slices vectorise, unlike gathers."""
    if index.max() < len(table) and (index == index[0]).all():
        return table[index[0], None]
    if index.max() < len(table) and (np.diff(index) == 1).all():
        return table[index[0] : index[-1] + 1]
    return jnp.pad(table, ((0, 1), (0, 0)))[index]


class Likelihood(NamedTuple):
    """`offset` is what centring took from the features: see `Design`."""

    specification: Specification
    offset: Float[Array, " M"] | None = None

    def mean(self, beta: Float[Array, " k"], cases: Cases) -> Mean:
        """Return the utilities' locations, less the base's."""
        if cases.control is not None:
            plain = self.mean(beta[: -len(cases.control)], cases._replace(control=None))
            return plain + self.residuals(beta, cases)
        layout, terms = self.specification.layout, self.specification.random
        # The barrier keeps the gradient from recomputing the slopes in each term's sum.
        mean = lax.optimization_barrier(layout.utilities(beta, cases.features))
        if terms is None or cases.deviations is None or self.offset is None:
            return mean
        coefficient, feature = layout.by_row
        place = np.full(layout.coefficients + 1, terms.size)
        place[terms.places] = np.arange(terms.size)
        scale = None
        if terms.is_scale.any():
            place[terms.money] = terms.size
            scale = 1 + cases.deviations[int(terms.is_scale.argmax())] / beta[terms.money]
        plain = cases.features + self.offset.astype(mean.dtype)[:, None]
        for own, rows in zip(place[coefficient], feature, strict=True):
            if (own < terms.size).any():
                mean += _rows(cases.deviations, own) * _rows(plain, rows)
        return mean if scale is None else scale * mean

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
        by_beta = jnp.zeros((layout.coefficients + 1, mean.shape[1]), mean.dtype)
        by_beta = by_beta.at[coefficient].add(found.by_mean * cases.features[feature])
        return jnp.concatenate([by_beta[:-1], found.by_inputs])
