"""Another list of products for a fit. Each part of the model restates itself for one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.model.design import Layout


class Relisting(NamedTuple):
    """The new products, base last.

    Attributes:
        kin: The fitted alternative that each takes after.
        similarity: How the part of its error that is its own correlates with that one's.
        named: Whether that one was asked for. Otherwise any would do.
        new: Whether it is an entrant, of which no fitted market says anything.
        sources: The fitted place of each coefficient, or -1 for one that is zero.
    """

    layout: Layout
    kin: Int[np.ndarray, " J+1"]
    similarity: Float[np.ndarray, " J+1"]
    named: Bool[np.ndarray, " J+1"]
    new: Bool[np.ndarray, " J+1"]
    sources: Int[np.ndarray, " k"]

    @property
    def similar(self) -> bool:
        return bool(self.similarity.any())

    def coefficients(self, beta: Float[np.ndarray, "*draws old"]) -> Float[np.ndarray, "*draws k"]:
        return np.concatenate([beta, 0 * beta[..., :1]], axis=-1)[..., self.sources]
