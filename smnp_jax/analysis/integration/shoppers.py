"""Simulated shoppers, for questions that need everyone's whole order of preference."""

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.integration.parts import parts
from smnp_jax.analysis.integration.rows import Rows, own_locations
from smnp_jax.analysis.integration.sample import Sample


def simulated_utilities(
    sample: Sample, rows: Rows, random: np.random.Generator, common: bool = False
) -> Float[np.ndarray, "S J+1 n"]:
    """Draw one shopper for each row. With `common`, all draws share their random numbers."""
    (size, count), draws = rows.available.shape, 1 if common else len(sample)
    tastes = 0 if sample.covariance is None else sample.covariance.shape[1]
    noise = random.standard_normal((draws, size + tastes, count), np.float32)
    left = np.array(np.broadcast_to(random.random((draws, count)), (len(sample), count)))
    found = np.zeros((len(sample), size, count), np.float32)
    for plain, own, places, log_weight in parts(sample, rows):
        normals = noise[..., places]
        deviations = plain.households(normals[:, size:].mT).mT if tastes else None
        root = np.linalg.cholesky(plain.sigma - plain.delta[..., None] * plain.delta[:, None])
        values = own_locations(plain, own, deviations).astype("float32")
        values[:, :-1] += root.astype("float32") @ normals[:, 1:size]
        values[:, :-1] += plain.delta[..., None] * np.abs(normals[:, :1])
        # Each part takes over the shoppers that no earlier one has kept.
        found[..., places] = np.where(left[:, None, places] >= 0, values, found[..., places])
        left[:, places] -= np.exp(log_weight)
    return np.where(rows.available, found, -np.inf)
