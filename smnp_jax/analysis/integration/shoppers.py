"""Simulated shoppers, for questions that need everyone's whole order of preference."""

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.rows import Rows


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
