"""Simulated shoppers, for questions that need everyone's whole order of preference."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.rows import Rows
from smnp_jax.model.tastes.groups import Group


class Households(NamedTuple):
    """One for each row: its coefficients, and the scale of them all."""

    coefficients: Float[np.ndarray, "S n k"]
    scale: Float[np.ndarray, "S n"]


def drawn_households(
    sample: Sample,
    groups: Iterable[Group],
    normals: Float[np.ndarray, "*S n R"],
    chances: Float[np.ndarray, "*S n"],
) -> Households:
    """Each group takes over the households that no earlier one has kept, by their `chances`."""
    left = np.array(np.broadcast_to(chances, (len(sample), chances.shape[-1])))
    found = np.zeros((*left.shape, sample.specification.layout.coefficients)), np.ones(left.shape)
    for group in groups:
        places = group.places if len(group.places) < left.shape[1] else slice(None)
        own, scale = group.coefficients(normals[..., places, :])
        if not (taking := left[:, places] > 0).all():
            own = np.where(taking[..., None], own, found[0][:, places])
        found[0][:, places], found[1][:, places] = own, np.where(taking, scale, found[1][:, places])
        left[:, places] -= np.exp(group.log_weight)
    return Households(*found)


def simulated_utilities(
    sample: Sample, rows: Rows, random: np.random.Generator, common: bool = False
) -> Float[np.ndarray, "S J+1 n"]:
    """Draw one shopper for each row. With `common`, all draws share their random numbers."""
    (size, count), draws = rows.available.shape, 1 if common else len(sample)
    needed, tastes = sample.errors.normals_needed, len(sample.specification.tastes.places)
    noise = random.standard_normal((draws, needed + tastes, count), np.float32)
    left = np.array(np.broadcast_to(random.random((draws, count)), (len(sample), count)))
    found = np.zeros((len(sample), size, count), np.float32)
    for group in sample.groups(rows):
        normals, places = noise[..., group.places], group.places
        own = normals[:, needed:][:, : group.spread.size].mT
        values = group.mean(group.spread.households(own)).astype("float32")
        values += sample.errors.drawn(sample.draws, group.noise, normals[:, :needed])
        # Each group takes over the shoppers that no earlier one has kept.
        found[..., places] = np.where(left[:, None, places] >= 0, values, found[..., places])
        left[:, places] -= np.exp(group.log_weight)
    return np.where(rows.available, found, -np.inf)
