"""Fetching from a chunk's rows only the numbers that are kept."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from smnp_jax.model.draws import Draws
from smnp_jax.model.packing import Packed
from smnp_jax.model.padding import Padding
from smnp_jax.model.small import host
from smnp_jax.samplers.protocol import STORED_NAMES
from smnp_jax.samplers.running import thinning
from smnp_jax.samplers.running.chunks import unpacked
from smnp_jax.samplers.running.compilation import shapes
from smnp_jax.samplers.running.resident import Resident


def _common(draws: PyTree) -> Draws:
    """Return all but the info's vectors, and the households' own coefficients."""
    info = {
        STORED_NAMES.get(name, name): x for name, x in draws.info._asdict().items() if not x.ndim
    }
    own = draws.households and draws.households._replace(deviations=None)
    return draws._replace(info=info, households=own)


def _deviations(draws: PyTree) -> np.ndarray:
    return draws.households.deviations


class RowReader:
    """Knows where each number is in a `row`, whose info has vectors of `size` without padding."""

    def __init__(self, row: Packed, padding: Padding, size: int, households: int | None) -> None:
        def cut(row: Packed) -> Draws:
            draws = padding.cut(unpacked(row)).of_households(households)
            return draws._replace(
                info=jax.tree.map(lambda x: x[:size] if x.ndim else x, draws.info)
            )

        numbered = tuple((shape, np.int32) for shape, _ in row.leaves)
        self._columns = cut(replace(row, flat=host(np.arange(row.flat.size)), leaves=numbered))
        self._blank = cut(replace(row, flat=host(np.zeros(row.flat.size))))
        self.info_shapes = shapes(self._blank.info)

    def _fetch(
        self, rows: Resident, posteriors: int, which: np.ndarray, select: Callable[[Draws], PyTree]
    ) -> PyTree:
        """Return a part of some rows, by posterior and chain."""
        like, structure = jax.tree.flatten(select(self._blank))
        columns = np.concatenate([x.ravel() for x in jax.tree.leaves(select(self._columns))])
        found = rows.cells(which, columns, like[0].dtype if len(like) == 1 else float)
        parts = np.split(found, np.cumsum([x.size for x in like[:-1]], dtype=int), axis=2)
        front = posteriors, len(found) // posteriors, len(which)
        pairs = zip(parts, like, strict=True)
        return jax.tree.unflatten(
            structure, (x.reshape(*front, *y.shape).astype(y.dtype) for x, y in pairs)
        )

    def info(self, rows: Resident, posteriors: int, count: int) -> PyTree:
        return self._fetch(rows, posteriors, np.arange(count), lambda x: x.info)

    def draws(self, rows: Resident, posteriors: int, kept: int, count: int) -> Draws:
        """Return so many more, after those that are `kept` already."""
        draws = self._fetch(rows, posteriors, np.arange(count), _common)
        if draws.households is None:
            return draws
        chains, each = draws.theta.beta.shape[1], _deviations(self._blank).size
        which = thinning.kept_rows(kept, count, chains, each)
        own = self._fetch(rows, posteriors, which, _deviations)
        return draws._replace(households=draws.households._replace(deviations=own))
