"""The density with classes: p(θ) ∏ₕ Σ_c π_c ∏ᵢ p̂ᵢ(θ_c, sᵢ), over each household's cases.

All classes share a case's shift, so the sum is still unbiased. A household's cases are no longer
independent, so they accept fresh shifts together, and each holds the household's log likelihood.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import ClassDraw, Draws, HouseholdDraw
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model, Position
from smnp_jax.model.tastes.classes import CONCENTRATION, Classes
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.population import Effects
from smnp_jax.samplers.collapsed.households import Sites
from smnp_jax.samplers.collapsed.target import Point, Target, Value, over_tiles

Joint = Float[Array, "C H"]  # the log probability of each class and the household's choices


class ClassTarget(Target):
    """An order lists the first class's, then the second's, and so on."""

    __slots__ = ()

    @property
    def classes(self) -> Classes:
        assert self.model.specification.classes is not None
        return self.model.specification.classes

    @property
    def _one(self) -> Target:
        """The model of a single class."""
        plain = replace(self.model.specification, tastes=Tastes(money=self.classes.money))
        return Target(self.design, replace(self.model, specification=plain))

    @property
    def _repeats(self) -> Float[Array, " N"]:
        """How often each row counts within its household."""
        weight = self.design.households[self.design.household]
        return self.design.counted / jnp.where(weight > 0, weight, 1)

    def blank_order(self) -> Order:
        return jnp.tile(self._one.blank_order(), (self.classes.count, 1))

    def chances(self, key: PRNGKeyArray) -> Float[Array, " N"]:
        each = random.uniform(key, self.design.households.shape, self.design.features.dtype)
        return each[self.design.household]

    def noise(self, changes: Float[Array, " N"]) -> Float[Array, ""]:
        weight = self.design.households
        each = jnp.zeros(len(weight)).at[self.design.household].max(changes**2 * self.design.mask)
        return 0.5 * (each * weight**2).sum()

    def order(self, position: Position, effects: Effects | None = None) -> Order:
        return jnp.concatenate(lax.map(self._one.order, self.classes.apart(position)))

    def _by_class(self, order: Order) -> Array:
        return order.reshape(self.classes.count, len(order) // self.classes.count, order.shape[1])

    def _unpacked(self, position: Position) -> tuple[Inputs, Float[Array, " C"], Float[Array, ""]]:
        """Return each class's inputs, the log shares, and the log prior."""
        model, log_shares = self._one.model, self.classes.log_shares(position)

        def one(own: Position) -> tuple[Inputs, Array, Array]:
            values = model.coordinates.at(own)
            return Inputs.of(values), model.log_prior(values), model.log_coefficients(values)

        inputs, whole, given = jax.vmap(one)(self.classes.apart(position))
        return inputs, log_shares, whole[0] + given[1:].sum() + CONCENTRATION * log_shares.sum()

    def _joint(self, log_shares: Float[Array, " C"], logs: Float[Array, "C N"]) -> Joint:
        counted = jnp.where(self._repeats > 0, logs * self._repeats, 0).T
        sums = (
            jnp.zeros((len(self.design.households), len(logs)))
            .at[self.design.household]
            .add(counted)
        )
        return log_shares[:, None] + sums.T

    def _totals(self, joint: Joint) -> tuple[Float[Array, ""], Float[Array, " N"]]:
        each = logsumexp(joint, axis=0)
        by_row = each[self.design.household].astype(self.design.features.dtype)
        return (each * self.design.households).sum(), by_row

    def value(
        self, point: Point, order: Order, shift: Shift, rule: Lattice, sites: Sites | None = None
    ) -> Value:
        """Each case's own gradient is kept until its household's membership is known."""
        (inputs, log_shares, log_prior), pull_back = jax.vjp(self._unpacked, point.position)
        design, likelihood = self.design, self._one.likelihood
        rounded, cases = inputs.astype(design.features.dtype), self._rows(None, None).cases

        def integrate(own: tuple[Inputs, Order]) -> PyTree:
            def visit(index: Array, tile: PyTree, new: Array) -> tuple[PyTree, None]:
                rows, mean = tile[0], likelihood.mean(own[0].beta, tile[0])
                given = own[0].errors, rows.event, rows.order, tile[1], rule
                return self.model.errors.integrate(mean, *given)[:3], None

            sizes = (), (design.layout.dimension,), own[0].errors.shape
            empty = tuple(jnp.zeros((*x, len(design.choice)), shift.dtype) for x in sizes)
            return over_tiles(visit, self, (cases._replace(order=own[1]), shift), empty, None)[0]

        logs, by_mean, by_errors = lax.map(integrate, (rounded, self._by_class(order)))
        joint = self._joint(log_shares, logs)
        membership = jax.nn.softmax(joint, axis=0)
        weight = (membership[:, design.household] * design.counted).astype(logs.dtype)[:, None]
        means = jax.vmap(lambda beta: likelihood.mean(beta, cases))
        (by_beta,) = jax.vjp(means, rounded.beta)[1](by_mean * weight)
        by_inputs = Inputs(by_beta, (by_errors * weight).sum(axis=2)).astype(float)
        (gradient,) = pull_back((by_inputs, product(membership, design.households), jnp.ones(())))
        total, by_row = self._totals(joint)
        return Value(log_prior + total, Point(gradient), by_row)

    def _selected(
        self, key: PRNGKeyArray, position: Position, order: Order, shift: Shift, rule: Lattice
    ) -> tuple[Joint, Float[Array, "C d N"]]:
        def one(own: tuple[Position, Order]) -> tuple[Array, Shift]:
            return self._one.select(key, *own, shift, rule)[1:]

        logs, points = lax.map(one, (self.classes.apart(position), self._by_class(order)))
        return self._joint(self.classes.log_shares(position), logs), points

    def select(
        self,
        key: PRNGKeyArray,
        position: Position,
        order: Order,
        shift: Shift,
        rule: Lattice,
        effects: Effects | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, " N"], Shift]:
        """A household's points are drawn by the weights of one class, which is drawn first."""
        point_key, class_key = random.split(key, 2)
        joint, points = self._selected(point_key, position, order, shift, rule)
        drawn = jnp.argmax(joint - jnp.log(-jnp.log(random.uniform(class_key, joint.shape))), 0)
        own = jnp.arange(len(joint))[:, None, None] == drawn[self.design.household]
        total, by_row = self._totals(joint)
        return self._unpacked(position)[2] + total, by_row, jnp.where(own, points, 0).sum(axis=0)

    def draw(self, position: Position, order: Order, shift: Shift, rule: Lattice) -> Draws:
        """θ's β is the mean over the classes."""
        each = jax.vmap(lambda x: self._one.model.draw(x, None, self.design))
        draws = each(self.classes.apart(position))
        shares, beta = jnp.exp(self.classes.log_shares(position)), draws.theta.beta
        joint = self._selected(jnp.asarray(random.make_key(0)), position, order, shift, rule)[0]
        first: Draws = jax.tree.map(lambda x: x[0], draws)
        return first._replace(
            theta=first.theta._replace(beta=product(shares, beta)),
            households=HouseholdDraw(jnp.zeros((0, 0)), joint.astype("float32")),
            classes=ClassDraw(shares, beta, jnp.zeros((len(shares), 0, 0))),
        )


def target_of(design: Design, model: Model) -> Target:
    return (Target if model.specification.classes is None else ClassTarget)(design, model)
