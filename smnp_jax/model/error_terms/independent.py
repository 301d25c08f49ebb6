"""What the kinds share whose utilities are independent given a few `Factors`.

Their cost is linear in the alternatives, and their prior is normal on the position itself.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from smnp_jax.model.draws import Factors
from smnp_jax.model.error_terms.base import (
    ErrorDraws,
    Errors,
    ErrorTerms,
    Inputs,
    Integral,
    Mean,
    Order,
    Position,
    Shift,
)
from smnp_jax.model.integration.factor_likelihood import log_probability_and_scores, placement
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.observations import Event
from smnp_jax.model.priors import base
from smnp_jax.model.small import host

_ENTRIES = 4  # for each alternative, in the integral's largest array


@dataclass(frozen=True)
class IndependentErrors(ErrorTerms):
    """The inputs are the `Factors`, one after another."""

    independent: ClassVar[bool] = True

    @abstractmethod
    def unscaled(self, position: Position) -> Factors:
        """Return the errors in the units of b, in which a typical own error has variance 1/2."""

    @abstractmethod
    def prior_variances(self, skewness_share: float) -> Float[np.ndarray, " shape"]: ...

    def density(self, prior: base.BasePrior) -> base.Density:
        return base.shape_density(prior, self.layout, self.name, self.prior_variances)

    def at(self, position: Position) -> Errors:
        raw = self.unscaled(position)
        columns = jnp.column_stack([raw.loadings, raw.skew])
        first = ((columns[0] - columns[-1]) ** 2).sum() + raw.sd[0] ** 2 + raw.sd[-1] ** 2
        square = 2 * (columns.var(axis=0, ddof=1).sum() + (raw.sd**2).mean())
        unit = first**-0.5
        loadings, skew, sd = factors = Factors(*(unit * x for x in raw))
        relative = loadings[:-1] - loadings[-1]
        return Errors(
            units=jnp.full(self.layout.coefficients, unit),
            delta=skew[:-1] - skew[-1],
            sigma_u=relative @ relative.T + jnp.diag(sd[:-1] ** 2) + sd[-1] ** 2,
            scale=unit * jnp.sqrt(square),
            inputs=jnp.concatenate([x.ravel() for x in factors]),
            log_jacobian=jnp.zeros(()),
            factors=factors,
        )

    @property
    def entries(self) -> int:
        return _ENTRIES * self.constraints

    def _factors(self, inputs: Inputs) -> Factors:
        size = self.layout.dimension + 1
        loadings = inputs[: -2 * size].reshape(size, len(inputs) // size - 2)
        return Factors(loadings, inputs[-2 * size : -size], inputs[-size:])

    def blank_order(self, cases: int, dtype: DTypeLike) -> Order:
        size = self.lattice_dimension
        return host(np.zeros((size * (size + 3) // 2, cases), dtype))

    def order(self, mean: Mean, inputs: Inputs, event: Event) -> Order:
        if not self.lattice_dimension:
            return jnp.asarray(self.blank_order(mean.shape[1], mean.dtype))
        return placement(jnp.pad(mean, ((0, 1), (0, 0))), self._factors(inputs), self.skewed, event)

    def integrate(
        self,
        mean: Mean,
        inputs: Inputs,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
        weight: Float[Array, " n"] | None = None,
        wanted: Wanted = SLOPES,
    ) -> Integral:
        logs, by_mean, by_factors = self._scores(
            jnp.pad(mean, ((0, 1), (0, 0))), self._factors(inputs), event, order, shift, rule
        )
        each = [x.reshape(x.size // len(logs), len(logs)) for x in by_factors]
        sums = each if weight is None else [(x * weight).sum(axis=1) for x in each]
        return Integral(logs, by_mean[:-1], jnp.concatenate(sums))

    def _scores(
        self,
        mean: Float[Array, "J+1 n"],
        factors: Factors,
        event: Event,
        order: Order,
        shift: Shift,
        rule: Lattice,
    ) -> tuple[Float[Array, " n"], Float[Array, "J+1 n"], Factors]:
        return log_probability_and_scores(mean, factors, self.skewed, event, order, shift, rule)

    def inputs_of(self, draws: ErrorDraws) -> Float[np.ndarray, "S P"]:
        assert draws.factors is not None
        return np.hstack([np.reshape(x, (len(x), x[0].size)) for x in draws.factors])
