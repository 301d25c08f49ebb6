"""Classes of households, each with its own coefficients, or its own normal population of them.

A household's class is never drawn. It is summed out of its likelihood, or out of the prior of its
own coefficients. The shares have a Dirichlet prior, and are a softmax of zero-sum logits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model import flow
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.factors import zero_sum_basis
from smnp_jax.model.tastes.common import Tastes, Variables
from smnp_jax.model.tastes.normal import RandomTerms

Anywhere = Float[Array | np.ndarray, " D"]  # a position in a program, or on the host
MOST_CLASSES = 6  # every order of them is tried, when optima and draws are matched up
CONCENTRATION = 2.0  # of the Dirichlet. Above one, it keeps a class's logit from drifting off.


@dataclass(frozen=True, kw_only=True)
class Segmented(Tastes):
    """What both kinds share. The spread begins with the logits."""

    count: int

    @property
    def features(self) -> set[str]:
        return super().features | {"classes"}

    def log_shares(self, position: Anywhere) -> Any:
        logits = position[-self.free :][: self.count - 1]
        every, xp = zero_sum_basis(self.count - 1) @ logits, flow.namespace(position)
        return jax.nn.log_softmax(every) if xp is jnp else every - np.logaddexp.reduce(every)

    def distinct(self, draws: Draws) -> Float[np.ndarray, "*draws C P"]:
        """Return what differs between classes, apart from their shares."""
        assert draws.classes is not None
        beta = np.asarray(draws.classes.beta)
        return beta * self.reporting_units(beta)

    def reported(self, draws: Draws) -> Float[np.ndarray, "*draws k"]:
        """In money, that is the mean of the classes' ratios, and not the ratio of their means."""
        if self.money is None or draws.classes is None:
            return super().reported(draws)
        shares, beta = np.asarray(draws.classes.shares), np.asarray(draws.classes.beta)
        return (shares[..., None] * beta * self.reporting_units(beta)).sum(axis=-2)

    def distinct_names(self, coefficients: Sequence[str]) -> list[str]:
        return list(coefficients)

    def free_values(self, draws: Draws) -> Float[np.ndarray, "*draws P"]:
        assert draws.classes is not None
        each = self.distinct(draws)
        parts = super().free_values(draws), draws.classes.shares, each.reshape(*each.shape[:-2], -1)
        return np.concatenate(parts, axis=-1)

    def free_names(self, coefficients: Sequence[str], alternatives: Sequence[str]) -> list[str]:
        numbers, names = range(1, self.count + 1), self.distinct_names(coefficients)
        each = (f"class {c}: {name}" for c in numbers for name in names)
        shares = (f"share[{c}]" for c in numbers)
        return [*super().free_names(coefficients, alternatives), *shares, *each]

    def variables(
        self, draws: Draws, coefficients: Sequence[str], alternatives: Sequence[str]
    ) -> Variables:
        assert draws.classes is not None
        values, labels = super().variables(draws, coefficients, alternatives)
        values["class_share"] = ("class",), np.asarray(draws.classes.shares)
        values["class_beta"] = ("class", "coefficient"), np.asarray(draws.classes.beta)
        return values, labels | {"class": [str(c + 1) for c in range(self.count)]}

    def notes(self, coefficients: Sequence[str], layout: Layout, base: str) -> list[str]:
        first = f"{self.count} classes, largest first. The first rows are means over the classes."
        return [first, *super().notes(coefficients, layout, base)]

    def to_json(self) -> dict[str, object]:
        return super().to_json() | {"classes": self.count}


@dataclass(frozen=True, kw_only=True)
class Classes(Segmented):
    """A position's b is the first class's. After the logits comes that of each other class."""

    coefficients: int
    households: int = field(compare=False, repr=False)

    @property
    def free(self) -> int:
        return (self.count - 1) * (1 + self.coefficients)

    @property
    def own_size(self) -> int:
        return self.count

    def placed(self, places: Int[np.ndarray, " k"], count: int) -> Self:
        return replace(super().placed(places, count), coefficients=count)

    def spread_places(self, places: Int[np.ndarray, " k"], count: int) -> Int[np.ndarray, " free"]:
        others = np.arange(self.count - 1)
        return np.append(others, len(others) + count * others[:, None] + places)

    def signed(self, draws: Draws, coefficients: Sequence[str]) -> dict[str, np.ndarray]:
        assert draws.classes is not None
        if self.money is None:
            return {}
        name, beta = coefficients[self.money], np.asarray(draws.classes.beta)
        return {f"{name!r} in class {c + 1}": beta[..., c, self.money] for c in range(self.count)}

    def apart(self, position: Anywhere) -> Any:
        """Return each class's position in the model that has no classes."""
        first, rest = position[: -self.free], position[-self.free :][self.count - 1 :]
        others = rest.reshape(self.count - 1, self.coefficients)
        xp, shape = flow.namespace(position), first[: -self.coefficients]
        each = xp.vstack([first[-self.coefficients :], others])
        return xp.hstack([xp.tile(shape, (self.count, 1)), each])

    def joined(
        self, apart: Float[np.ndarray, "C shape+k"], log_shares: Float[np.ndarray, " C"]
    ) -> Float[np.ndarray, " D"]:
        """Undo `apart` and `log_shares`."""
        logits = log_shares @ zero_sum_basis(self.count - 1)
        return np.concatenate([apart[0], logits, apart[1:, -self.coefficients :].ravel()])

    def to_json(self) -> dict[str, object]:
        return super().to_json() | {"households": self.households}


@dataclass(frozen=True, kw_only=True)
class MixedTerms(Segmented, RandomTerms):
    """Random coefficients from a mixture of normals. The others are the same in all classes.

    After the logits come the classes' means, as zero-sum contrasts, and then each one's Λ.
    """

    @property
    def _each(self) -> int:
        return super().free

    @property
    def free(self) -> int:
        return (self.count - 1) * (1 + self.size) + self.count * self._each

    def contrasts(self, position: Float[Array, " D"]) -> Float[Array, "C-1 R"]:
        entries = position[-self.free : -self.count * self._each][self.count - 1 :]
        return entries.reshape(self.count - 1, self.size)

    def offsets(self, position: Float[Array, " D"]) -> Float[Array, "C R"]:
        """Return each class's mean less the population's, on b's scale."""
        apart = zero_sum_basis(self.count - 1) @ self.contrasts(position)
        return apart - jnp.exp(self.log_shares(position)) @ apart

    def roots(self, position: Float[Array, " D"]) -> list[tuple[Array, Array]]:
        """Return what `root` does, for each class."""
        one = RandomTerms(self.coefficients, self.signs, self.correlated, self.households)
        entries = position[-self.count * self._each :].reshape(self.count, self._each)
        return [one.root(x) for x in entries]

    def distinct(self, draws: Draws) -> Float[np.ndarray, "*draws C P"]:
        assert draws.classes is not None
        _, beta, covariance = map(np.asarray, draws.classes)
        units = self.reporting_units(beta)[..., self.places]
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        return np.concatenate([beta[..., self.places] * units, sd * units], axis=-1)

    def distinct_names(self, coefficients: Sequence[str]) -> list[str]:
        names = self.names(coefficients)
        return [*names, *(f"sd[{name}]" for name in names)]
