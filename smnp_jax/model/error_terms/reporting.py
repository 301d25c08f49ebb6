"""δ and some entries of Σ, as the summary lists them. The first entry is always one."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from smnp_jax.model.parameters import Parameters, scale_matrices

Entries = tuple[np.ndarray, ...]  # rows and columns


def entry_values(
    theta: Parameters, skewed: bool, entries: Entries
) -> Float[np.ndarray, "*draws P"]:
    sigma = scale_matrices(theta)[..., entries[0][1:], entries[1][1:]]
    return np.concatenate([np.asarray(theta.delta), sigma], axis=-1) if skewed else sigma


def entry_names(alternatives: Sequence[str], skewed: bool, entries: Entries) -> list[str]:
    names = alternatives[:-1]
    return [
        *(f"delta[{name}]" for name in names if skewed),
        *(f"sigma[{names[i]}, {names[j]}]" for i, j in np.transpose(entries)[1:]),
    ]
