"""The log posterior of a position, evaluated from the host in blocks of cases."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.integration.lattice import Lattice, lattice
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.padding import Padding
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model
from smnp_jax.samplers.approximate import blocks
from smnp_jax.samplers.approximate.blocks import Block
from smnp_jax.samplers.climbing import Matrix, Vector
from smnp_jax.samplers.running.compilation import build
from smnp_jax.samplers.running.threads import cores, in_threads

_SETUP_COST = 8  # of a case, in lattice points
_LEAST_CURVATURE = 0.1  # of the log prior, so that a direction that it leaves flat has a finite sd
_PROBE = 1e-5  # the step of the differences that give that curvature
_key = lru_cache(256)(random.make_key)


class Rule(NamedTuple):
    """How to evaluate: on how many points, under which shifts, and on how many blocks if not all.

    A minibatch of blocks begins at a place that depends on `stream`.
    """

    points: int
    stream: int = 0
    blocks: int | None = None


class BlockPosterior:
    """One posterior without households. Cases are shuffled, so any blocks are a minibatch."""

    def __init__(self, design: Design, model: Model, seed: int) -> None:
        self.structure, self.seed = model.specification, seed
        padding = Padding.of(self.structure, len(design.choice))
        design, self.model = padding.design(design), jax.device_put(padding.model(model))
        self._widened = padding.widened
        self.size = self.structure.coordinates.size
        weight = np.asarray(design.counted, float)
        kept = np.random.default_rng(seed).permutation(np.flatnonzero(weight))
        self.cases, self.count = len(kept), -(-len(kept) // blocks.ROWS)
        # The blocks are equally full, so that each is as good a minibatch, and takes as long.
        parts = np.array_split(kept, self.count)
        self._rows = np.array([np.resize(part, blocks.ROWS) for part in parts])
        self._used = np.array([np.arange(blocks.ROWS) < len(x) for x in parts])
        self._weight = weight[self._rows] * self._used
        self._totals = self._weight.sum(axis=1)
        self._blocks = blocks.cut(design, self._rows, self._used)
        self._compile()

    def _compile(self) -> None:
        model, position, block = self.model, self._widened(np.zeros(self.size)), self._blocks[0]
        self._orderer = None
        if model.errors.ordered:
            self._orderer = build(blocks.orderer, None, (model, position, block))
            block = block._replace(order=self._orderer.output)
        shared = _key(0), self._lattice(1)
        self._evaluator = build(
            blocks.evaluator, None, (model, position, block, *shared, np.ones(()))
        )
        self._linearizer = build(blocks.linearizer, None, (model, position, position))
        inputs = self._linearizer.output[0]
        self._scorer = build(blocks.scorer, None, (model, inputs, block, np.int32(0), *shared))

    def _lattice(self, points: int) -> Lattice:
        dimension = self.structure.errors.lattice_dimension
        return lattice(points if dimension else 1, dimension)

    def _chosen(self, rule: Rule) -> list[int]:
        if rule.blocks is None or rule.blocks >= self.count:
            return list(range(self.count))
        return [(rule.stream * rule.blocks + x) % self.count for x in range(rule.blocks)]

    def share(self, rule: Rule) -> float:
        """Return the share of the data that a rule visits."""
        return float(self._totals[self._chosen(rule)].sum() / self._totals.sum())

    def cost(self, rule: Rule) -> float:
        """Return the work of one evaluation, in normal CDFs."""
        points = int(self._lattice(rule.points).size) + _SETUP_COST
        return self.share(rule) * self.cases * self.structure.errors.constraints * points

    def ordered(self, position: Vector, rule: Rule | None = None) -> list[Block]:
        """Return the blocks, with constraints in the best order at a position, as `rule` needs."""
        found = list(self._blocks)
        if self._orderer is not None:
            program, chosen = self._orderer.compiled.result(), self._chosen(rule or Rule(1))
            orders = in_threads(
                lambda x: jax.block_until_ready(
                    program(self.model, self._widened(position), found[x])
                ),
                chosen,
            )
            for number, order in zip(chosen, orders, strict=True):
                found[number] = found[number]._replace(order=order)
        return found

    def _add_up(self, use: Callable[[int], np.ndarray], rule: Rule) -> np.ndarray:
        chosen = self._chosen(rule)
        shares = [chosen[first :: cores()] for first in range(min(cores(), len(chosen)))]
        return np.sum(
            in_threads(lambda numbers: np.asarray(sum(map(use, numbers))), shares), axis=0
        )

    def __call__(
        self, position: Vector, rule: Rule, ordered: Sequence[Block] = (), prior: float = 1.0
    ) -> tuple[float, Vector]:
        """Return the log posterior and its gradient, or with `prior` zero the log likelihood's."""
        ordered, program = (
            ordered or self.ordered(position, rule),
            self._evaluator.compiled.result(),
        )
        power = np.array(prior * (share := self.share(rule)) / len(self._chosen(rule)))
        shared = _key(self.seed, rule.stream), self._lattice(rule.points), power
        given = self.model, self._widened(position)
        total = self._add_up(lambda x: np.asarray(program(*given, ordered[x], *shared)), rule)
        total = total[: 1 + self.size] / share
        return (float(total[0]), total[1:]) if np.isfinite(total).all() else (-np.inf, 0 * position)

    def _linearised(self, position: Vector) -> tuple[Inputs, Float[np.ndarray, "D P"]]:
        """Return the inputs, and their Jacobian."""
        program, given = self._linearizer.compiled.result(), (self.model, self._widened(position))
        found = [program(*given, unit) for unit in self._widened(np.eye(self.size))]
        return found[0][0], np.array([x[1] for x in found])

    def _prior_hessian(self, position: Vector, block: Block) -> Matrix:
        """Differences save compiling a second derivative, which takes seconds."""
        program, rest = self._evaluator.compiled.result(), (_key(0), self._lattice(1), np.ones(()))
        empty = block._replace(design=replace(block.design, mask=host(np.zeros(blocks.ROWS, bool))))
        steps = self._widened(position + _PROBE * np.eye(self.size + 1, self.size, -1))
        slopes = np.array([program(self.model, x, empty, *rest) for x in steps])[
            :, 1 : 1 + self.size
        ]
        hessian = (slopes[1:] - slopes[0]) / _PROBE
        return (hessian + hessian.T) / 2

    def _scores(self, inputs: Inputs, block: Block, rule: Rule) -> Float[np.ndarray, "P n"]:
        """Return the scores of the tiles that a block has in use."""
        program = self._scorer.compiled.result()
        shared = _key(self.seed, rule.stream), self._lattice(rule.points)
        firsts = range(0, self._used[int(block.number)].sum(), blocks.width(self.structure))
        tiles = [program(self.model, inputs, block, np.int32(x), *shared) for x in firsts]
        return np.concatenate(tiles, axis=1, dtype=float)

    def information(self, position: Vector, rule: Rule, ordered: Sequence[Block]) -> Matrix:
        """Return the scores' outer product, plus the size of the log prior's curvature."""
        inputs, jacobian = self._linearised(position)

        def gram(number: int) -> np.ndarray:
            each = self._scores(inputs, ordered[number], rule)
            each *= np.sqrt(self._weight[number, : each.shape[1]])
            return each @ each.T

        values, vectors = np.linalg.eigh(
            self._prior_hessian(position, ordered[self._chosen(rule)[0]])
        )
        prior = vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
        return jacobian @ self._add_up(gram, rule) @ jacobian.T / self.share(rule) + prior

    def scatter(
        self,
        position: Vector,
        rule: Rule,
        units: Float[np.ndarray, " N"],
        groups: Int[np.ndarray, " N"] | None,
    ) -> Matrix:
        """Return the variance of the weighted scores' sum, over independent units or `groups`."""
        (inputs, jacobian), ordered = self._linearised(position), self.ordered(position)

        def gram(number: int) -> np.ndarray:
            each = (jacobian @ self._scores(inputs, ordered[number], rule)).T
            rows = self._rows[number, : len(each)]
            each *= self._weight[number, : len(each), None]
            if groups is None:
                return each.T @ (each / units[rows, None])
            sums = np.zeros((groups.max() + 1, self.size))
            np.add.at(sums, groups[rows], each)
            return sums

        total = self._add_up(gram, rule)
        return total if groups is None else np.cov(total.T).reshape(self.size, -1) * len(total)


class Anchor:
    """A careful evaluation at one position, which corrects rough ones nearby.

    The error of a small lattice, or of a minibatch, changes slowly with the position. So its value
    and slope here are taken off, as in stochastic variance-reduced gradient descent.
    """

    def __init__(
        self, target: BlockPosterior, position: Vector, points: int, prior: float = 1.0
    ) -> None:
        self.position, self._target, self._prior = position, target, prior
        self.ordered = target.ordered(position)
        self.value, self.gradient = target(position, Rule(points), self.ordered, prior)
        self._errors: dict[Rule, tuple[float, Vector]] = {}

    def __call__(self, position: Vector, rule: Rule) -> tuple[float, Vector]:
        if rule not in self._errors:
            value, gradient = self._target(self.position, rule, self.ordered, self._prior)
            self._errors[rule] = value - self.value, gradient - self.gradient
        error, slope = self._errors[rule]
        value, gradient = self._target(position, rule, self.ordered, self._prior)
        return value - error - slope @ (position - self.position), gradient - slope
