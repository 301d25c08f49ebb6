"""A group's shares as a mean over points, each of which is one household. Any errors can take it.

The errors give the shares and the ties at a point: see `ErrorTerms.shares_at`.

A population in many dimensions needs thousands of points, and a logit's cost far less than a
probit's. So the logit can be a *guide*: it takes all the points, and the true errors take only a
few, to say how they differ from it.
"""

from collections.abc import Callable
from dataclasses import replace
from threading import Lock
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.design import HIGHEST, Layout
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.error_terms.gumbel import GumbelErrors
from smnp_jax.model.integration.factor_likelihood import standard_normals
from smnp_jax.model.integration.lattice import Lattice, fold, lattice, prime_near
from smnp_jax.model.integration.tiling import each_of_first
from smnp_jax.model.probabilities import common_shift
from smnp_jax.model.tastes.groups import Fitted, Group
from smnp_jax.samplers.running.compilation import build

_LOWEST = -1e6  # a mean utility, less the highest, that float32 can still work with
_LEAST = 1e-35  # about the smallest float32
_BLOCK, _WIDEST = 2**12, 256  # work in one block of columns, so that it fits the cache, and columns
_ENTRIES = 2**15  # alternatives × columns in one call
_MOST_ENTRIES = 2**21  # of the moves in one call
_OWN_POINTS = 31  # a known household needs this many times fewer points than the population
_LARGEST_LOG = 30  # of a lognormal coefficient over its mean
_GUIDED_POINTS, _GUIDED_TERMS = 500, 3  # the fewest at which a guide is worth its two more passes
_SHARPNESS = 2.0  # about a logit's coefficients over a probit's, among many products
GUIDED_SAVING = 12  # times fewer points for the true errors
_COMPILING = Lock()


class _Columns(NamedTuple):
    """Each is one row under one draw. A deviation is e, or `size` expm1(e - var(e) / 2)."""

    centre: Float[Array, "J+1 n"]
    offset: Float[Array, "J+1 n"]
    available: Bool[Array, "J+1 n"]
    inputs: Float[Array, "P n"]
    root: Float[Array, "R R n"]
    size: Float[Array, "R n"]  # zero for a normal coefficient
    regressors: Float[Array, "R J+1 n"]
    moves: Float[Array, "1+B J+1 A n"]  # those that all share, and those of B random coefficients
    number: Int[Array, " n"]


class _Kind(NamedTuple):
    """`moving` are those B, and `scale` is the place of any price in money."""

    errors: ErrorTerms
    moving: tuple[int, ...]
    scale: int | None


def _household(columns: _Columns, normals: Array, scale: int | None) -> tuple[Array, Array, Array]:
    """Return its mean utilities, its scale and its deviations."""
    if not len(normals):
        return columns.centre + columns.offset, jnp.ones_like(columns.centre[0]), normals
    effects = lax.optimization_barrier(sum(columns.root[:, r] * x for r, x in enumerate(normals)))
    ratios = jnp.expm1(jnp.minimum(effects - (columns.root**2).sum(axis=1) / 2, _LARGEST_LOG))
    deviations = jnp.where(columns.size != 0, columns.size * ratios, effects)
    factor = jnp.ones_like(effects[0]) if scale is None else 1 + ratios[scale]
    deviations = lax.optimization_barrier(deviations * (np.arange(len(effects)) != scale)[:, None])
    own = sum(x * y for x, y in zip(columns.regressors, deviations, strict=True))
    return (
        lax.optimization_barrier(factor * (columns.centre + own) + columns.offset),
        factor,
        deviations,
    )


def _flows(ties: Float[Array, "B J+1 J+1 n"], moves: Float[Array, "B J+1 A n"]) -> Array:
    ties *= 1 - np.eye(ties.shape[1], dtype="float32")[..., None]
    across = jnp.einsum("bijn,bjan->ian", ties, moves, precision=HIGHEST)
    return (ties.sum(axis=2)[:, :, None] * moves).sum(axis=0) - across


def _integrator(kind: _Kind) -> Callable[..., tuple[Array, Array]]:
    def integrate_block(columns: _Columns, rule: Lattice) -> tuple[Array, Array]:
        shift = common_shift(columns.number, len(rule.generator) + 1, columns.centre)
        own, sloping = len(shift) - len(columns.root), columns.moves.size > 0

        def visit(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            z = lax.optimization_barrier(standard_normals(fold(rule.shifted(index, shift))))
            mean, scale, deviations = _household(columns, z[own:], kind.scale)
            given = mean, columns.inputs, columns.available, z[:own]
            shares, ties = kind.errors.shares_at(*given, sloping)
            if ties is None:
                return sums[0] + shares, sums[1]
            weights = jnp.stack([scale, *(scale * deviations[r] for r in kind.moving)])
            return sums[0] + shares, sums[1] + weights[:, None, None] * ties

        size, width = columns.centre.shape
        empty = jnp.zeros((len(columns.moves) * sloping, size, size, width), "float32")
        shares, ties = lax.fori_loop(0, rule.size, visit, (0 * columns.centre, empty))
        return shares, _flows(ties, columns.moves) if sloping else columns.moves[0]

    def integrate(blocks: _Columns, count: Array, rule: Lattice) -> tuple[Array, Array]:
        return each_of_first(count, lambda columns: integrate_block(columns, rule), blocks)

    return integrate


def _rule(sample: Sample, group: Group, normals: int) -> Lattice:
    size = normals + group.spread.size
    few = isinstance(group, Fitted) and group.is_sure
    return lattice(-(-sample.points // (_OWN_POINTS if few else 1)) if size else 1, size)


def is_guided(sample: Sample, group: Group) -> bool:
    if not sample.guided or sample.points < _GUIDED_POINTS or sample.errors.closed_form:
        return False
    plain = not sample.errors.share_inputs(sample.draws, group.noise)[1]
    return plain and group.spread.size >= _GUIDED_TERMS


def shares_and_flows(
    sample: Sample, group: Group, moves: Float[np.ndarray, "A M n"]
) -> tuple[Float[np.ndarray, "S J+1 n"], Float[np.ndarray, "S J+1 A n"]]:
    """Return the probabilities, which sum to one, and their slopes as the features move."""
    if not is_guided(sample, group):
        return _over_points(sample, group, moves, False)
    few = replace(sample, points=prime_near(sample.points / GUIDED_SAVING))
    passes = (
        _over_points(*x)
        for x in (
            (few, group, moves, False),
            (few, group, moves, True),
            (sample, group, moves, True),
        )
    )
    shares, flows = (
        np.where(
            own * before * after > 0,
            own * after / np.where(before, before, 1),
            own + after - before,
        )
        for own, before, after in zip(*passes, strict=True)
    )
    flows -= np.abs(flows) * (flows.sum(1) / np.abs(flows).sum(1).clip(1e-300))[:, None]
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, flows / total[:, :, None]


def _over_points(
    sample: Sample, group: Group, moves: Float[np.ndarray, "A M n"], as_logit: bool
) -> tuple[Float[np.ndarray, "S J+1 n"], Float[np.ndarray, "S J+1 A n"]]:
    rows, spread, errors, centre = group.rows, group.spread, sample.errors, group.centre()
    (draws, size, count), offers = centre.shape, rows.available
    centre = np.where(offers, centre, -np.inf)
    centre = np.maximum(centre - centre.max(axis=1, keepdims=True), _LOWEST)
    inputs, normals = errors.share_inputs(sample.draws, group.noise)
    shared = group.moved(moves) if len(moves) else np.zeros((draws, size, 0, count))
    own = spread.columns(moves.swapaxes(0, 1))
    moving = np.flatnonzero(own.any(axis=(1, 2, 3)))
    sharpness = _SHARPNESS if as_logit else 1
    if as_logit:
        errors, inputs = GumbelErrors(errors.layout, False), inputs[:, :0]
    centre, shared, own = sharpness * centre, sharpness * shared, sharpness * own
    plain = replace(errors, layout=Layout(size - 1, outside=errors.layout.outside))  # any formula
    scale = int(spread.is_scale.argmax()) if spread.is_scale.any() else None
    kind, rule = _Kind(plain, tuple(moving.tolist()), scale), _rule(sample, group, normals)
    by_draw = inputs, np.linalg.cholesky(spread.covariance), spread.centre * spread.lognormal
    by_draw32 = [np.moveaxis(x, 0, -1).astype("float32") for x in by_draw]
    by_row = (sharpness * spread.regressors(rows.features)).astype("f"), own[moving].astype("f")
    offset, numbers = (
        np.broadcast_to(sharpness * group.offset, centre.shape),
        sample.shift_numbers(rows, 1),
    )
    each = size * ((1 + len(moving)) * len(moves) + spread.size + 1) + spread.size**2
    width = min(2 ** (_BLOCK // (size * errors.share_cost)).bit_length() // 2 or 1, _WIDEST)
    blocks, parts = max(min(_ENTRIES // size, _MOST_ENTRIES // each) // width, 1), []
    for first in range(0, draws * count, blocks * width):
        used = min(-(-(draws * count - first) // width), blocks)
        draw, row = np.divmod(
            np.arange(first, first + used * width).clip(0, draws * count - 1), count
        )
        changes = np.concatenate(
            [np.moveaxis(shared[draw, ..., row], 0, -1)[None], by_row[1][..., row]]
        )
        columns = (
            *(x[draw, :, row].T.astype("float32") for x in (centre, offset)),
            offers[:, row],
            *(x[..., draw] for x in by_draw32),
            by_row[0][..., row],
            changes.astype("float32"),
            numbers[draw, 0, row].astype("uint32"),
        )
        arguments = _Columns(*(_in_blocks(x, blocks, width) for x in columns)), np.int32(used), rule
        with _COMPILING:
            program = build(_integrator, kind, arguments).compiled.result()
        parts.append([np.asarray(x)[:used] for x in program(*arguments)])
    shares, flows = (_joined(x, draws, count) for x in zip(*parts, strict=True))
    shares = np.where(offers, np.maximum(shares, _LEAST), 0)
    total = shares.sum(axis=1, keepdims=True)
    return shares / total, offers[:, None] * flows / total[:, :, None]


def _in_blocks(values: np.ndarray, blocks: int, width: int) -> Array:
    laid, used = (
        np.zeros((blocks, *values.shape[:-1], width), values.dtype),
        values.shape[-1] // width,
    )
    laid[:used] = np.moveaxis(values.reshape(*values.shape[:-1], used, width), -2, 0)
    return laid  # type: ignore[return-value]


def _joined(parts: tuple[np.ndarray, ...], draws: int, count: int) -> np.ndarray:
    columns = np.moveaxis(np.concatenate(parts, dtype=float), -1, 1)
    flat = columns.reshape(len(columns) * columns.shape[1], *columns.shape[2:])[: draws * count]
    return np.moveaxis(flat.reshape(draws, count, *flat.shape[1:]), 1, -1)
