"""The design and prior on which a kernel works."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from smnp_jax.inference.settings import Scaling, Settings
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.integration.lattice import Lattice
from smnp_jax.model.merging import merged
from smnp_jax.model.posterior.market_sites import fitted_sites
from smnp_jax.model.specification import Model
from smnp_jax.samplers.running.chunks import Bind
from smnp_jax.samplers.running.compilation import build


def _sharer(errors: ErrorTerms) -> Callable[..., tuple[Array, Array]]:
    def evaluate(shape: Array, mean: Array, available: Array, rule: Lattice) -> tuple[Array, Array]:
        inputs = errors.at(shape).inputs.astype(mean.dtype)
        logs, along = jax.linearize(lambda x: errors.log_shares(x, inputs, available, rule), mean)
        axes = jnp.eye(len(mean), dtype=mean.dtype)[..., None]
        return logs, lax.map(lambda axis: along(axis + 0 * mean), axes).swapaxes(0, 1)

    return evaluate


def padded(design: Design, rows: int, settings: Settings) -> Design:
    """Pad a design, and give any markets their sites."""
    design = design.padded(rows)
    if design.markets is None:
        return design
    errors, market = settings.specification.errors, np.asarray(design.household)
    counts = np.zeros((design.layout.dimension + 1, len(design.households)))
    np.add.at(counts, (np.asarray(design.choice), market), np.where(design.mask, design.weight, 0))  # type: ignore[arg-type]
    available = np.ones(counts.shape, bool)
    available[:, market] = True if design.available is None else design.available
    rule = settings.specification.rule(settings.points, 1)
    # The shares know no formula, so neither need their program.
    plain = replace(errors, layout=Layout(design.layout.dimension, outside=design.layout.outside))

    def evaluate(shape: np.ndarray, mean: np.ndarray) -> tuple[Array, Array]:
        arguments = shape, mean.astype(settings.precision), available, rule
        return build(_sharer, plain, arguments).compiled.result()(*arguments)

    group = np.resize(design.markets.group, counts.shape[1])
    return replace(
        design, markets=fitted_sites(evaluate, errors.neutral(), counts, available, group)
    )


def laid_out(design: Design, settings: Settings) -> Design:
    """Merge what can be, and pad to a size that does not depend on how much that was."""
    rows = len(design.choice)
    if settings.merges:
        design, rows = merged(design, settings.sampled.errors.block)
    return padded(design, settings.kernel.capacity(rows), settings)


def standardise(design: Design, model: Model, scaling: Scaling) -> tuple[Design, Model]:
    """Kernels always work on standardised features. Only the prior's units are a choice."""
    design = design.standardise(scaling.precision, scaling.exchangeable)
    return design, model if scaling.autoscale else model.in_units(design.units)


def standardised(design: Design, settings: Settings) -> tuple[Design, Model]:
    """Return the design and the model on which a kernel works, made on the host."""
    return standardise(jax.device_get(design), settings.model, settings.scaling)


@cache
def subset_binder(scaling: Scaling) -> Bind:
    """Return the `bind` of posteriors that each take some rows of one copy of the data.

    A lane holds row numbers, a mask of those that count, their choices, and any merged weights.
    """

    def bind(lane: tuple, shared: tuple[Design, Model]) -> tuple[Design, Model]:
        return standardise(shared[0].take(*lane), shared[1], scaling)

    return bind
