"""The nested logit: products in one nest have correlated Gumbel errors.

A nest's dissimilarity λ is Φ of its entry in the shape, so its prior is uniform. At one the nest is
a plain logit's, and its errors' correlation is 1 - λ². A product in no nest stands alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from scipy import special

from smnp_jax.errors import InputError, listing, unknown
from smnp_jax.model.design import Layout
from smnp_jax.model.draws import Draws, ErrorDraw, Variables
from smnp_jax.model.error_terms.base import Errors, ErrorTerms, Position
from smnp_jax.model.error_terms.gumbel import Every, GumbelErrors, Offers, Ties, below_best, gumbels
from smnp_jax.model.relisting import Relisting

_LEAST = 1e-4  # a dissimilarity below which float32 could not tell utilities apart
_EXAMPLE = '{"ground": ["bus", "train"]}'


def _places(name: str, members: Any, alternatives: Sequence[str]) -> list[int]:
    known = {x.casefold(): place for place, x in enumerate(alternatives)}
    if isinstance(members, str) or not isinstance(members, Sequence) or len({*members}) < 2:
        raise InputError(f"The nest {name!r} must list two products or more, as in {_EXAMPLE}.")
    for member in members:
        if str(member).strip().casefold() not in known:
            raise unknown("alternative", member, alternatives)
    return sorted({known[str(x).strip().casefold()] for x in members})


@dataclass(frozen=True)
class NestedErrors(GumbelErrors):
    """`nest` has each alternative's number, or -1. `given` has the nests as they were named."""

    name: ClassVar[str] = "nests"
    anonymous: ClassVar[bool] = False
    share_cost: ClassVar[int] = 2
    refuses: ClassVar[Mapping[str, str]] = {
        "ranks": "A nested logit has no closed form for a ranking. Leave out nests=, or fit a "
        "probit, whose errors may be correlated."
    }

    nest: tuple[int, ...]
    given: dict[str, list[str]] = field(compare=False, repr=False)

    @classmethod
    def of(cls, layout: Layout, skewed: bool, option: Any, alternatives: Sequence[str]) -> Self:
        if not isinstance(option, Mapping) or not option:
            raise InputError(f"nests must list each nest's products by its name, as in {_EXAMPLE}.")
        nest, given = np.full(len(alternatives), -1), {}
        for number, (name, members) in enumerate(option.items()):
            places = _places(name, members, alternatives)
            if twice := [alternatives[j] for j in places if nest[j] >= 0]:
                raise InputError(f"{listing(twice)} is in two nests. Put each product in one.")
            if layout.outside in places or len(places) == len(alternatives):
                raise InputError(
                    f"The nest {name!r} holds every alternative, or the outside option. Leave that "
                    "option, or else some product, out of it."
                )
            nest[places], given[str(name)] = number, [alternatives[j] for j in places]
        return cls(layout, skewed, tuple(nest.tolist()), given)

    @property
    def features(self) -> set[str]:
        return {self.name, GumbelErrors.name}

    @property
    def shape_size(self) -> int:
        return max(self.nest) + 1

    @property
    def _members(self) -> np.ndarray:
        """Whether each nest has each alternative."""
        return np.arange(self.shape_size)[:, None] == self.nest

    def at(self, position: Position) -> Errors:
        dissimilarity = _LEAST + (1 - _LEAST) * ndtr(position[: self.shape_size])
        plain, shrink = super().at(position), jnp.sqrt(self._variance_ratio(dissimilarity))
        plain = plain._replace(units=plain.units * shrink, scale=plain.scale * shrink)
        return plain._replace(inputs=dissimilarity, kept=ErrorDraw(dissimilarity))

    def _variance_ratio(self, dissimilarity: Any) -> Any:
        """Return the variance of a difference over a plain logit's, averaged over all pairs."""
        sizes, count = self._members.sum(axis=1), len(self.nest)
        return 1 - (1 - dissimilarity**2) @ (sizes * (sizes - 1) / (count * (count - 1)))

    def log_probabilities(self, mean: Every, inputs: Array, available: Offers | None) -> Every:
        gaps = below_best(mean, available)
        within, upper, alone = 0 * gaps, gaps, np.array(self.nest)[:, None] < 0
        total = (jnp.exp(gaps) * alone).sum(axis=0)
        for members, dissimilarity in zip(self._members[..., None], inputs, strict=True):
            best = lax.stop_gradient(jnp.where(members, gaps, -jnp.inf).max(axis=0))
            counted = members if available is None else members & available
            scaled = jnp.where(counted, gaps - best, 0) / dissimilarity
            size = jnp.log(jnp.maximum(jnp.where(counted, jnp.exp(scaled), 0).sum(axis=0), 0.5))
            inclusive = best + dissimilarity * size
            within, upper = (
                jnp.where(counted, scaled - size, within),
                jnp.where(counted, inclusive, upper),
            )
            total += jnp.exp(inclusive)
        return within + upper - jnp.log(total)

    def ties(self, shares: Every, inputs: Array) -> Ties:
        ties = super().ties(shares, inputs)
        for members, dissimilarity in zip(self._members[..., None], inputs, strict=True):
            own = shares * members
            ties += own[:, None] * (
                own / jnp.maximum(own.sum(axis=0), 1e-35) * (1 / dissimilarity - 1)
            )
        return ties

    @property
    def normals_needed(self) -> int:
        return super().normals_needed + 2 * self.shape_size

    def _own(self, draws: Draws, normals: np.ndarray) -> Float[np.ndarray, "#S J+1 n"]:
        """A nest's errors are λ(G + log S), where S is positive stable, by Kanter's formula."""
        own, angles, waits = np.split(normals, np.cumsum([len(self.nest), self.shape_size]), axis=1)
        each = self.free_values(draws)[..., None].astype(normals.dtype).clip(0, 1 - 1e-6)
        angles = np.pi * special.ndtr(angles).clip(1e-6, 1 - 1e-6)
        shared = each * np.log(np.sin(each * angles)) - np.log(np.sin(angles))
        shared += (1 - each) * (np.log(np.sin((1 - each) * angles)) + gumbels(waits))
        last = (0, 0), (0, 1), (0, 0)  # for those that stand alone
        scales, shared = np.pad(each, last, constant_values=1), np.pad(shared, last)
        return scales[:, self.nest] * gumbels(own) + shared[:, self.nest]

    def variance(self, draws: Draws) -> Float[np.ndarray, " S"]:
        return super().variance(draws) * self._variance_ratio(self.free_values(draws))

    def relisted(self, draws: Draws, products: Relisting) -> tuple[ErrorTerms, Draws]:
        errors, draws = super().relisted(draws, products)
        nest = tuple(self.nest[j] for j in products.kin)
        return replace(self, layout=errors.layout, nest=nest), draws

    def kinship(self, name: str, like: str, similarity: float) -> str:
        nests = [nest for nest, members in self.given.items() if like in members]
        place = f"joins its nest, {nests[0]}" if nests else "like it stands in no nest"
        return f"{name} has the intercept and tastes of {like}, and {place}."

    def free_names(self, alternatives: Sequence[str]) -> list[str]:
        return [f"dissimilarity[{name}]" for name in self.given]

    def variables(self, draws: Draws, alternatives: Sequence[str]) -> Variables:
        return {"dissimilarity": (("nest",), self.free_values(draws))}, {"nest": [*self.given]}

    def notes(self, asked_for_skewness: bool) -> list[str]:
        nests = "; ".join(f"{name}: {', '.join(members)}" for name, members in self.given.items())
        return [
            f"Nests: {nests}. A dissimilarity of 1 is a plain logit, and the lower it is, the more "
            "a nest's products take from each other.",
            *super().notes(asked_for_skewness),
        ]

    def to_json(self) -> dict[str, Any]:
        return {"nests": self.given}
