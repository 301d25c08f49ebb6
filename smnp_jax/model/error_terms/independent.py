"""What the kinds share whose utilities are independent given a few `Factors`.

Their cost is linear in the alternatives, and their prior is normal on the position itself.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from smnp_jax.model.draws import Draws, Factors
from smnp_jax.model.error_terms.base import (
    MOST_ALTERNATIVES,
    Errors,
    ErrorTerms,
    Inputs,
    Integral,
    Mean,
    Noise,
    NormalForm,
    Order,
    Position,
    Shift,
)
from smnp_jax.model.error_terms.normal import NormalErrors
from smnp_jax.model.integration import grid
from smnp_jax.model.integration.factor_likelihood import (
    half_normal,
    log_probability_and_scores,
    placement,
)
from smnp_jax.model.integration.lattice import SLOPES, Lattice, Wanted
from smnp_jax.model.observations import Event
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.priors import base
from smnp_jax.model.relisting import Relisting
from smnp_jax.model.small import host

_ENTRIES = 4  # for each alternative, in the integral's largest array
_FACTOR_POINTS = 2  # each is a whole grid, and over 400 draws they make 800
_FEW = 8  # alternatives, up to which GHK takes a population more cheaply than the factors do


@dataclass(frozen=True)
class IndependentErrors(NormalErrors):
    """The inputs are the `Factors`, one after another."""

    share_cost: ClassVar[int] = grid.NODES

    @abstractmethod
    def unscaled(self, position: Position) -> Factors:
        """Return the errors in the units of b, in which a typical own error has variance 1/2."""

    @abstractmethod
    def prior_variances(self, skewness_share: float) -> Float[np.ndarray, " shape"]: ...

    def density(self, prior: base.BasePrior) -> base.Density:
        argument = ", ".join(f"{x}={y!r}".replace("'", '"') for x, y in self.to_json().items())
        return base.shape_density(prior, self.layout, argument, self.prior_variances)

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
        loadings = inputs[: -2 * size].reshape(size, len(inputs) // size - 2, *inputs.shape[1:])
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

    def inputs_of(self, draws: Draws) -> Float[np.ndarray, "S P"]:
        return self.share_inputs(draws, np.zeros((1, 1)))[0]

    def normal_form(self, draws: Draws, noise: Noise, spread: bool) -> NormalForm | None:
        """GHK takes normal coefficients exactly, where each would be one more factor."""
        few = self.layout.dimension < _FEW
        return self._moments(draws, noise) if spread and few else None

    def usual_points(self, spread: bool) -> int:
        return super().usual_points(spread) if spread else _FACTOR_POINTS

    def share_inputs(self, draws: Draws, noise: Noise) -> tuple[Float[np.ndarray, "S P"], int]:
        loadings, skew, sd = _factors_of(draws)
        parts = loadings.reshape(len(sd), loadings[0].size), skew, np.sqrt(sd**2 + noise)
        return np.hstack(parts), loadings.shape[2] + self.skewed

    def shares_at(
        self,
        mean: Float[Array, "J+1 n"],
        inputs: Float[Array, "P n"],
        available: Bool[Array, "J+1 n"],
        normals: Float[Array, "d n"],
        ties: bool,
    ) -> tuple[Float[Array, "J+1 n"], Float[Array, "J+1 J+1 n"] | None]:
        """Given the factors and w, the utilities are independent."""
        loadings, skew, sd = self._factors(inputs)
        mean += (loadings * normals[: loadings.shape[1]]).sum(axis=1)
        mean += skew * half_normal(normals[-1]) if self.skewed else 0
        return grid.shares_and_ties(mean, sd, available, ties)

    def scale_matrices(self, draws: Draws) -> Float[np.ndarray, "S J J"]:
        loadings, skew, sd = _factors_of(draws)
        columns = np.concatenate([loadings, skew[..., None]], axis=2)
        relative = columns[:, :-1] - columns[:, -1:]
        own = np.eye(relative.shape[1]) * sd[:, :-1, None] ** 2 + sd[:, -1:, None] ** 2
        return relative @ relative.mT + own

    def averaged(self, draws: Draws) -> tuple[ErrorTerms, Draws]:
        turning = _factors_of(draws)[0].size > 0
        return super().averaged(draws) if turning else ErrorTerms.averaged(self, draws)

    def _own_covariances(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        loadings, _, sd = _factors_of(draws)
        return loadings @ loadings.mT + sd[..., None] ** 2 * np.eye(sd.shape[-1]), sd**2

    def relisted(self, draws: Draws, products: Relisting) -> tuple[ErrorTerms, Draws]:
        if products.similar:
            return super().relisted(draws, products)
        factors = Factors(*(host(x[:, :, products.kin]) for x in _factors_of(draws)))
        none = draws.theta.beta[..., :0]
        theta = Parameters(
            draws.theta.beta, host(self._skews(draws, products)), none, none[..., None]
        )
        return replace(self, layout=products.layout), draws._replace(theta=theta, factors=factors)

    @property
    def most_products(self) -> int:
        return MOST_ALTERNATIVES


def _factors_of(draws: Draws) -> list[np.ndarray]:
    assert draws.factors is not None
    return [np.asarray(x) for x in draws.factors]
