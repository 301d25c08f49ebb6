"""A population that is a mixture of normals."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from smnp_jax.model.design import Design
from smnp_jax.model.error_terms.base import Position
from smnp_jax.model.priors import spread
from smnp_jax.model.small import cholesky, diagonal, inverse_root, product, times_each
from smnp_jax.model.tastes.classes import CONCENTRATION, MixedTerms

_APART = 1.5  # the prior sd of a class's mean, in `household_sd`s: wider than a class itself


class Mixture(NamedTuple):
    """Each class's log share, its mean less the population's, and its covariance's factor.

    With traits, those shares are the average household's, `odds` are their shifts, and `own` are
    each household's log shares.
    """

    log_shares: Float[Array, " C"]
    offsets: Float[Array, "C R"]
    roots: list[Float[Array, "R R"]]
    odds: Float[Array, "C Z"] | None = None
    own: Float[Array, "C H"] | None = None

    @classmethod
    def at(
        cls,
        position: Position,
        terms: MixedTerms,
        design: Design,
        in_errors: Float[Array, " R"],
        sd: Float[Array, ""],
    ) -> tuple["Mixture", Float[Array, ""]]:
        """Also return the log prior of its entries. Each Λ has that of a single population."""
        log_shares, (roots, jacobians) = (
            terms.log_shares(position),
            zip(*terms.roots(position), strict=True),
        )
        layout, (odds, own, more) = design.layout, terms.with_traits(position, design.traits)
        shape = layout.exchangeable_covariance()[np.ix_(terms.places, terms.places)]
        apart = terms.contrasts(position) * in_errors / (_APART * sd)
        total = CONCENTRATION * log_shares.sum() + sum(jacobians)
        total -= 0.5 * (product(apart, jnp.asarray(np.linalg.inv(shape))) * apart).sum()
        total += sum(
            spread.log_density(inverse_root(x) / in_errors, sd, layout, terms) for x in roots
        )
        powers = terms.count * (terms.size + 1 if terms.correlated else 2) + terms.count - 1
        total += powers * jnp.log(in_errors).sum()
        return cls(log_shares, terms.offsets(position), list(roots), odds, own), total + more

    @property
    def root(self) -> Float[Array, "R R"]:
        """The factor of the whole population's covariance."""
        parts = zip(jnp.exp(self.log_shares), self.offsets, self.roots, strict=True)
        return cholesky(
            jnp.asarray(sum(w * (jnp.outer(m, m) + product(x, x.T)) for w, m, x in parts))
        )

    def log_density(self, gaps: Float[Array, "R H"]) -> Float[Array, " H"]:
        """Return that of effects less the population's mean."""
        logs = []
        shares = self.log_shares if self.own is None else self.own
        for log_share, offset, root in zip(shares, self.offsets, self.roots, strict=True):
            whiten = inverse_root(root)
            z = times_each(whiten, gaps - offset[:, None])
            logs.append(log_share + jnp.log(diagonal(whiten)).sum() - 0.5 * (z**2).sum(axis=0))
        return logsumexp(jnp.stack(logs), axis=0)
