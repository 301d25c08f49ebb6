"""The density with classes: p(θ) ∏ₕ Σ_c π_c ∏ᵢ p̂ᵢ(θ_c, sᵢ), over each household's cases.

All classes share a case's shift, so the sum is still unbiased. A household's cases are no longer
independent, so they accept fresh shifts together, and each holds the household's log likelihood.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from smnp_jax.model import flow, random
from smnp_jax.model.draws import ClassDraw, Draws, HouseholdDraw, ShiftDraw
from smnp_jax.model.error_terms.base import Order
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior.base import (
    ByCase,
    Evaluation,
    Integrated,
    Integration,
    Logs,
    Notes,
    Point,
)
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.posterior.tiles import Tile, over_tiles
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model, Position
from smnp_jax.model.tastes.classes import CONCENTRATION, Classes
from smnp_jax.model.tastes.common import Tastes

Joint = Float[Array, "C H"]  # the log probability of each class and the household's choices
_CLASS_STREAM = 2**31  # of the key that draws points, beyond those that any lattice takes


@dataclass(frozen=True)
class ClassPosterior(PooledPosterior):
    """An order lists the first class's, then the second's, and so on."""

    @property
    def classes(self) -> Classes:
        assert isinstance(self.model.tastes, Classes)
        return self.model.tastes

    @property
    def _one(self) -> Model:
        """The model of a single class."""
        plain = replace(self.model.specification, tastes=Tastes(money=self.classes.money))
        return replace(self.model, specification=plain)

    def blank_order(self) -> Order:
        return flow.namespace(one := super().blank_order()).tile(one, (self.classes.count, 1))

    def chances(self, key: PRNGKeyArray, stream: int) -> Float[Array, " N"]:
        design = self.design
        each = random.uniform(key, design.households.shape, design.features.dtype, stream)
        return each[design.household]

    def noise(self, changes: Logs) -> Float[Array, ""]:
        weight = self.design.households
        each = jnp.zeros(len(weight)).at[self.design.household].max(changes**2 * self.design.mask)
        return 0.5 * (each * weight**2).sum()

    def locate(self, point: Point, how: Integration) -> tuple[PyTree, Float[Array, ""], Notes]:
        model, log_shares = self._one, self.classes.log_shares(point.position)
        apart = self.classes.apart(point.position)
        first = model.coordinates.at(apart[0])

        def one(own: Position) -> PyTree:
            values = model.coordinates.with_coefficients(first, own)
            return values.beta, model.log_coefficients(values)

        betas, given = jax.vmap(one)(apart)
        log_prior = model.log_prior(first) + given[1:].sum() + CONCENTRATION * log_shares.sum()
        odds, own, more = self.classes.with_traits(point.position, self.design.traits)
        notes = Notes(None, (first.brief, betas, log_shares, odds))
        shares = log_shares[:, None] if own is None else own
        return (Inputs(betas, first.errors.inputs), shares), log_prior + more, notes

    def _joint(self, log_shares: Float[Array, "C #H"], logs: Float[Array, "C N"]) -> Joint:
        design = self.design
        weight = design.households[design.household]
        repeats = design.counted / jnp.where(weight > 0, weight, 1)  # within the household
        counted = jnp.where(repeats > 0, logs * repeats, 0).T
        sums = flow.totals(design.household, counted, len(design.households))
        return log_shares + sums.T

    def _drawn(self, key: PRNGKeyArray, joint: Joint, points: Int[Array, "C N"]) -> Array:
        """A household's points are drawn by the weights of one class, which is drawn first."""
        chances = random.uniform(key, joint.shape, stream=jnp.uint32(_CLASS_STREAM))
        drawn = jnp.argmax(joint - jnp.log(-jnp.log(chances)), axis=0)
        own = jnp.arange(len(joint))[:, None] == drawn[self.design.household]
        return jnp.where(own, points, 0).sum(axis=0, dtype=points.dtype)

    def integrate(self, given: PyTree, notes: Notes, how: Integration) -> Integrated:
        """Each case's own gradient is kept until its household's membership is known."""
        (inputs, log_shares), design, errors = given, self.design, self.model.errors
        rounded, cases, count = inputs.astype(design.features.dtype), self.cases, len(log_shares)
        assert how.order is not None
        points = self._blank_points(how)

        def one(own: tuple[Array, Order | None]) -> PyTree:
            beta, order = own
            order = self._ordered(Inputs(beta, rounded.errors), cases, how._replace(order=order))

            def visit(tile: Tile) -> tuple[PyTree, None]:
                rows, plan, shift = tile.of((cases, order, how.shift))
                rest = plan, shift, how.rule, None, how.wanted.from_case(tile.start)
                mean = self.likelihood.mean(beta, rows)
                found = errors.integrate(mean, rounded.errors, rows.event, *rest)
                return (*found[:3], None if points is None else found.point), None

            sizes = (), (design.layout.dimension,), rounded.errors.shape
            blank = (jnp.zeros((*x, len(design.choice)), beta.dtype) for x in sizes)
            return order, *over_tiles(visit, design.mask, errors.entries, (*blank, points))[0]

        by_class = how.order.reshape(count, len(how.order) // count, len(design.choice))
        order, logs, by_mean, by_errors, each_point = lax.map(one, (rounded.beta, by_class))
        each = logsumexp(joint := self._joint(log_shares, logs), axis=0)
        membership = jnp.exp(joint - each)
        weight = (membership[:, design.household] * design.counted).astype(logs.dtype)[:, None]
        means = jax.vmap(lambda beta: self.likelihood.mean(beta, cases))
        (by_beta,) = jax.vjp(means, rounded.beta)[1](by_mean * weight)
        by_inputs = Inputs(by_beta, (by_errors * weight).sum(axis=(0, 2))).astype(float)
        if (key := how.wanted.key) is not None and points is not None:
            points = flow.when(
                how.wanted.point, lambda _: self._drawn(key, joint, each_point), points
            )
        by_shares = membership * design.households
        by_shares = by_shares.sum(axis=1, keepdims=True) if design.traits is None else by_shares
        by_row = each[design.household].astype(logs.dtype)
        return Integrated(
            (each * design.households).sum(),
            (by_inputs, by_shares),
            ByCase(by_row, None, order.reshape(how.order.shape), points),
            joint,
        )

    def draw(self, found: Evaluation) -> Draws:
        """θ's β is the mean over the classes."""
        values, betas, log_shares, odds = found.parameters.tree
        first, shares = self._one.recorded(values, self.design), jnp.exp(log_shares)
        betas = self.model.stated(product(betas, self.design.units.T))
        theta: Parameters = first.theta._replace(beta=product(shares, betas))
        return first._replace(
            theta=theta,
            shifts=None if odds is None else ShiftDraw(odds),
            households=HouseholdDraw(jnp.zeros((0, 0)), found.units.astype("float32")),
            classes=ClassDraw(shares, betas, jnp.zeros((len(shares), 0, 0))),
        )
