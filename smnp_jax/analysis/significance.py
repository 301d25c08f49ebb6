"""Tests that two models predict equally well."""

import numpy as np
from jaxtyping import Float
from scipy import special


def standard_error(
    differences: Float[np.ndarray, "n M"], overlap: float = 0.0
) -> Float[np.ndarray, " M"]:
    """Return the standard error of the mean. `overlap` is Nadeau and Bengio's n_test / n_train."""
    if (count := len(differences)) < 2:
        return np.full(differences.shape[1:], np.nan)
    return np.sqrt(differences.var(axis=0, ddof=1) * (1 / count + overlap))


def p_value(differences: Float[np.ndarray, "n M"], overlap: float = 0.0) -> Float[np.ndarray, " M"]:
    """Return the two-sided p value for a mean difference of zero.

    Without `overlap` this is Giacomini and White's unconditional test, which takes the differences
    as independent. With it, it is Nadeau and Bengio's corrected resampled t test.
    """
    size = np.abs(differences.mean(axis=0)) / np.maximum(
        standard_error(differences, overlap), 1e-300
    )
    return 2 * (special.stdtr(len(differences) - 1, -size) if overlap else special.ndtr(-size))
