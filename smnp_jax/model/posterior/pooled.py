"""The posterior when all cases share one set of coefficients."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smnp_jax.model import flow
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import Integral, Order
from smnp_jax.model.likelihood import Cases, Inputs, Likelihood
from smnp_jax.model.posterior.base import (
    ByCase,
    Evaluation,
    Integrated,
    Integration,
    Notes,
    Point,
    Posterior,
    Standing,
)
from smnp_jax.model.posterior.tiles import Tile, over_tiles
from smnp_jax.model.small import product
from smnp_jax.model.specification import Position


def _contested(found: Integral, standing: Standing, tile: Tile) -> Integral:
    """Give back to each case that refuses its new shift what it had under the old."""

    def choose(new: PyTree) -> PyTree:
        threshold, *old = tile.of((standing.threshold, standing.logs, *standing.slopes))
        return flow.select(new[0] > threshold, new, tuple(old))

    return Integral(*flow.when(standing.contested, choose, found[:3]))


@dataclass(frozen=True)
class PooledPosterior(Posterior):
    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model.specification, self.design.offset)

    @property
    def cases(self) -> Cases:
        event = self.model.specification.observation.event(self.design)
        return Cases(self.design.features, event, control=self.design.control)

    def locate(self, point: Point, how: Integration) -> tuple[PyTree, Float[Array, ""], Notes]:
        values = self.model.coordinates.at(point.position)
        log_prior = self.model.log_common(point.position, values)
        return Inputs.of(values), log_prior, Notes(None, (values.brief,))

    def integrate(self, given: Inputs, notes: Notes, how: Integration) -> Integrated:
        return self._over_cases(given, self.cases, how)

    def draw(self, found: Evaluation) -> Draws:
        return self.model.recorded(found.parameters.tree[0], self.design)

    def _best_order(self, inputs: Inputs, cases: Cases, order: Order) -> Order:
        def visit(tile: Tile) -> tuple[Order, None]:
            return self.likelihood.order(inputs, tile.of(cases)), None

        return over_tiles(visit, self.design.mask, self.model.errors.entries, order)[0]

    def order_at(self, position: Position) -> Order:
        """Return what `Integration.reorder` would choose, for a model with no other tastes."""
        values = self.model.coordinates.at(self.model.placed(position))
        inputs = Inputs.of(values).astype(self.design.features.dtype)
        blank = jnp.asarray(self.blank_order())
        return self._best_order(inputs, self.cases, blank) if len(blank) else blank

    def _ordered(self, inputs: Inputs, cases: Cases, how: Integration) -> Order | None:
        if how.order is None or not len(how.order):
            return how.order
        return flow.when(how.reorder, partial(self._best_order, inputs, cases), how.order)

    def _blank_points(self, how: Integration) -> Array | None:
        drawing = how.wanted.point is not False
        return jnp.zeros(self.design.choice.shape, "int32") if drawing else None

    def _over_cases(self, inputs: Inputs, cases: Cases, how: Integration) -> Integrated:
        """Its `units` are each case's weighted slopes in any deviations that it has."""
        errors, dtype, standing = self.model.errors, self.design.features.dtype, how.standing
        rounded, counted = inputs.astype(dtype), self.design.counted.astype(dtype)
        order, points = self._ordered(rounded, cases, how), self._blank_points(how)

        def visit(tile: Tile) -> tuple[PyTree, PyTree]:
            own, shift, weight = tile.of((cases._replace(order=order), how.shift, counted))
            weight *= tile.new
            mean, transpose = jax.vjp(
                lambda beta, more: self.likelihood.mean(beta, own._replace(deviations=more)),
                rounded.beta,
                own.deviations,
            )
            plan = errors.order(mean, rounded.errors, own.event) if order is None else own.order
            summed, wanted = weight if standing is None else None, how.wanted.from_case(tile.start)
            found = kept = errors.integrate(
                mean, rounded.errors, own.event, plan, shift, how.rule, summed, wanted
            )
            by_errors, slopes = found.by_inputs, None
            if standing is not None:
                kept = _contested(found, standing, tile)
                by_errors, slopes = product(kept.by_inputs, weight), kept[1:3]
            by_beta, by_deviations = transpose(kept.by_mean * weight)
            total = jnp.where(weight > 0, kept.logs * weight, 0).sum(dtype=float)
            logs, point = (
                jnp.where(weight > 0, found.logs, 0),
                None if points is None else found.point,
            )
            return (logs, slopes, point, by_deviations), (total, Inputs(by_beta, by_errors))

        like = counted, standing and standing.slopes, points, cases.deviations
        blank = jax.tree.map(jnp.zeros_like, (like, (jnp.zeros(()), inputs)))
        (logs, slopes, points, by_deviations), (total, by_inputs) = over_tiles(
            visit, self.design.mask, errors.entries, *blank
        )
        return Integrated(total, by_inputs, ByCase(logs, slopes, order, points), by_deviations)
