"""Simulated shoppers, for questions that need everyone's whole order of preference."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy import special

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


class Luck(NamedTuple):
    """Each shopper's random numbers, for each draw or for all alike. Errors' normals come first."""

    normals: Float[np.ndarray, "#S M n"]
    chances: Float[np.ndarray, "#S n"]

    @staticmethod
    def _size(sample: Sample) -> int:
        return sample.errors.normals_needed + len(sample.specification.tastes.places)

    @classmethod
    def drawn(cls, sample: Sample, whose: Int[np.ndarray, " n"], random: Generator) -> "Luck":
        """Shoppers with one number in `whose` are one household, and have the same tastes."""
        shape, needed = (len(sample), cls._size(sample), len(whose)), sample.errors.normals_needed
        normals = random.standard_normal(shape, np.float32)
        normals[:, needed:] = normals[:, needed:, whose]
        return cls(normals, random.random(shape[::2])[:, whose])

    @classmethod
    def even(cls, sample: Sample, count: int) -> "Luck":
        """Return a Sobol sequence, any stretch of which is more even than random numbers are."""
        from scipy.stats import qmc  # slow to import

        points = qmc.Sobol(cls._size(sample) + 1, seed=0).random(count).T[None].clip(1e-9)
        return cls(special.ndtri(points[:, 1:]).astype("f"), points[:, 0])

    def take(self, shoppers: np.ndarray) -> "Luck":
        return Luck(*(x[..., shoppers] for x in self))


def simulated_utilities(sample: Sample, rows: Rows, luck: Luck) -> Float[np.ndarray, "S J+1 n"]:
    """Return those of one shopper for each row."""
    (size, count), needed, noise = rows.available.shape, sample.errors.normals_needed, luck.normals
    left = np.array(np.broadcast_to(luck.chances, (len(sample), count)))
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
