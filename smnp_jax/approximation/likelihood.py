"""The log posterior of a position, evaluated from the host in tiles of cases."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.model import random, scores
from smnp_jax.model.design import Design
from smnp_jax.model.integration.constraints import Event
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.specification import Model, Specification
from smnp_jax.sampling.compilation import build
from smnp_jax.sampling.threads import cores, in_threads

Vector = Float[np.ndarray, " D"]
Matrix = Float[np.ndarray, "D D"]
_TILE_ENTRIES = 2**14  # alternatives × rows whose work fits a core's cache
_SETUP_COST = 6  # of a case, in lattice points
_PROBE = 1e-4  # the step of the differences that give the log prior's curvature


class Rule(NamedTuple):
    """How to evaluate: on how many points, under which shifts, and on what share of the cases."""

    points: int
    stream: int = 0
    share: float = 1.0


def _mapper(_: None) -> Callable[..., Any]:
    def mapped(model: Model, position: Array, by_inputs: Array, by_prior: Array) -> Any:
        def both(x: Array) -> tuple[Array, Array]:
            return scores.inputs_at(model.specification, x), model.parameters_and_log_prior(x)[1]

        (inputs, log_prior), pull_back = jax.vjp(both, position)
        return inputs, log_prior, pull_back((by_inputs, by_prior))[0]

    return mapped


def _scorer(specification: Specification) -> Callable[..., Any]:
    def score(inputs: Array, tile: tuple[Any, ...], key: Array, rule: Lattice) -> Any:
        features, event, weight, number = tile
        streams = np.arange(scores.lattice_dimension(specification))[:, None]
        shift = random.uniform(random.fold_in(key, number), weight.shape, features.dtype, streams)
        logs, each = scores.case_scores(
            specification, inputs.astype(features.dtype), features, event, shift, rule
        )
        return (logs * weight).sum(dtype=float), each @ weight, each

    return score


class Likelihood:
    """One posterior without households. Cases are shuffled, so the first tiles are a minibatch."""

    def __init__(self, design: Design, model: Model, seed: int) -> None:
        self.model, self.structure, self.seed = jax.device_put(model), model.specification, seed
        self.size = self.structure.coordinates.size
        weight = np.asarray(design.mask) * (
            1 if design.weight is None else np.asarray(design.weight)
        )
        order = np.random.default_rng(seed).permutation(np.flatnonzero(weight))
        self.cases, self.width = (
            len(order),
            max(2 ** int(np.log2(_TILE_ENTRIES / max(design.layout.dimension + 1, 16))), 128),
        )
        self.rows = np.resize(order, (-(-len(order) // self.width), self.width))
        self.weight = np.where(
            np.arange(self.rows.size).reshape(self.rows.shape) < len(order), weight[self.rows], 0
        )
        features, choice = np.asarray(design.features), np.asarray(design.choice)
        offers: Any = None if design.available is None else np.asarray(design.available)
        self._tiles = [
            jax.device_put(
                (
                    features[:, rows],
                    Event(choice[rows], None if offers is None else offers[:, rows]),
                    counted.astype(features.dtype),
                    np.uint32(number),
                )
            )  # type: ignore[arg-type]
            for number, (rows, counted) in enumerate(zip(self.rows, self.weight, strict=True))
        ]
        position = np.zeros(self.size)
        self._none = np.zeros(
            jax.eval_shape(lambda x: scores.inputs_at(self.structure, x), position).shape
        )
        arguments = self._none, self._tiles[0], random.make_key(0), self._lattice(1)
        built = (
            build(_scorer, self.structure, arguments),
            build(_mapper, None, (model, position, self._none, np.zeros(()))),
        )
        self._score, self._map = (x.compiled.result() for x in built)

    def _lattice(self, points: int) -> Lattice:
        dimension = scores.lattice_dimension(self.structure)
        return lattice(points if dimension else 1, dimension)

    def cost(self, points: int) -> float:
        """Return the work of one evaluation, in normal CDFs."""
        return (
            self.cases
            * self.structure.constraints
            * (int(self._lattice(points).size) + _SETUP_COST)
        )

    def _pulled(self, position: Vector, by_inputs: np.ndarray, by_prior: float) -> tuple[Any, ...]:
        return self._map(self.model, position, by_inputs, np.float64(by_prior))

    def _visit(
        self, position: Vector, rule: Rule, use: Callable[[int, Any], Any]
    ) -> tuple[Iterator[Any], float]:
        """Return `use` of each tile's results, and what scales those tiles up to all the cases."""
        count = max(round(rule.share * len(self._tiles)), 1)
        inputs = self._pulled(position, self._none, 0)[0]
        shared = jax.device_put(
            (random.make_key(self.seed, rule.stream), self._lattice(rule.points))
        )

        def run(numbers: range) -> list[Any]:
            total = None
            for number in numbers:
                found = use(number, self._score(inputs, self._tiles[number], *shared))
                total = (
                    found if total is None else [x + y for x, y in zip(total, found, strict=True)]
                )
            return total or []

        parts = in_threads(
            run, [range(first, count, cores()) for first in range(min(cores(), count))]
        )
        return map(sum, zip(*parts, strict=True)), self.weight.sum() / self.weight[:count].sum()

    def __call__(self, position: Vector, rule: Rule, prior: float = 1.0) -> tuple[float, Vector]:
        """Return the log posterior and its gradient, or with `prior` zero the log likelihood's."""
        (value, by_inputs), scale = self._visit(
            position, rule, lambda _, x: [np.asarray(y, float) for y in x[:2]]
        )
        _, log_prior, gradient = map(np.asarray, self._pulled(position, scale * by_inputs, prior))
        total = float(scale * value + prior * log_prior)
        return (total, gradient) if np.isfinite(total + gradient.sum()) else (-np.inf, 0 * position)

    @cached_property
    def _units(self) -> np.ndarray:
        return np.eye(len(self._none))

    def _jacobian(self, position: Vector) -> Float[np.ndarray, "P D"]:
        return np.array([self._pulled(position, unit, 0)[2] for unit in self._units])

    def information(self, position: Vector, rule: Rule) -> Matrix:
        """Return the scores' outer product, plus the size of the log prior's curvature."""

        def gram(number: int, found: Any) -> list[np.ndarray]:
            each = np.asarray(found[2], float)
            return [(each * self.weight[number]) @ each.T]

        (total,), scale = self._visit(position, rule, gram)
        steps = position + _PROBE * np.vstack([0 * position, np.eye(self.size)])
        slopes = np.array([self._pulled(x, self._none, 1)[2] for x in steps])
        bend = (slopes[0] - slopes[1:]) / _PROBE
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        jacobian = self._jacobian(position)
        return (
            scale * jacobian.T @ total @ jacobian
            + vectors * np.maximum(np.abs(values), 0.1) @ vectors.T
        )

    def scatter(
        self,
        position: Vector,
        rule: Rule,
        units: Float[np.ndarray, " N"],
        groups: Int[np.ndarray, " N"] | None,
    ) -> Matrix:
        """Return the variance of the weighted scores' sum, over independent units or `groups`."""
        jacobian = self._jacobian(position)

        def gram(number: int, found: Any) -> list[np.ndarray]:
            each = np.asarray(found[2], float).T @ jacobian * self.weight[number][:, None]
            if groups is None:
                return [each.T @ (each / units[self.rows[number]][:, None])]
            sums = np.zeros((groups.max() + 1, self.size))
            np.add.at(sums, groups[self.rows[number]], each)
            return [sums]

        (total,), _ = self._visit(position, rule, gram)
        return total if groups is None else np.cov(total.T).reshape(self.size, -1) * len(total)
