"""The cross-products that steps 1, 2, 4, 5 and 7 read in place of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smnp_jax.model.design import HIGHEST, Design, Layout
from smnp_jax.model.small import product

_BLOCK = 4096  # float32 sums stay accurate over this many terms; blocks are added in float64


def cross(left: Float[Array, "A N"], right: Float[Array, "B N"]) -> Float[Array, "A B"]:
    """Return Σᵢ leftᵢ rightᵢ' in the parameters' precision."""
    blocks = (left.shape[1] - 1) // _BLOCK
    edge = blocks * _BLOCK
    total = jnp.matmul(left[:, edge:], right[:, edge:].T, precision=HIGHEST).astype(float)
    if blocks:
        tiles = [side[:, :edge].reshape(-1, blocks, _BLOCK) for side in (left, right)]
        total += jnp.einsum("atn,btn->tab", *tiles, precision=HIGHEST).astype(float).sum(axis=0)
    return total


class Moments(NamedTuple):
    """Sums over the rows that count, of products of Zᵢ, wᵢ and the features fᵢ."""

    size: Float[Array, ""]
    zz: Float[Array, "J J"]
    zw: Float[Array, " J"]
    zf: Float[Array, "J M"]
    ww: Float[Array, ""]
    wf: Float[Array, " M"]
    ff: Float[Array, "M M"]

    @classmethod
    def of(
        cls, utilities: Float[Array, "J N"], weights: Float[Array, " N"], design: Design
    ) -> "Moments":
        """Sum everything afresh. Z and w must be zero in masked rows."""
        last = len(utilities)
        rows = jnp.vstack([utilities, weights, jnp.where(design.mask, design.features, 0)])
        sums = cross(rows, rows)
        z, w, f = sums[:last], sums[last], sums[last + 1 :, last + 1 :]
        size = design.mask.sum().astype(float)
        return cls(size, z[:, :last], z[:, last], z[:, last + 1 :], w[last], w[last + 1 :], f)

    def with_weights(
        self, weights: Float[Array, " N"], utilities: Float[Array, "J N"], design: Design
    ) -> "Moments":
        """Update the sums after step 3."""
        row = weights[None]
        return self._replace(
            zw=cross(utilities, row)[:, 0],
            ww=cross(row, row)[0, 0],
            wf=cross(design.features, row)[:, 0],
        )

    def with_utilities(
        self, utilities: Float[Array, "J N"], weights: Float[Array, " N"] | None, design: Design
    ) -> "Moments":
        """Update the sums after step 6."""
        zw = self.zw if weights is None else cross(utilities, weights[None])[:, 0]
        zz, zf = cross(utilities, utilities), cross(utilities, design.features)
        return self._replace(zz=zz, zw=zw, zf=zf)

    def residuals(self, beta: Float[Array, " k"], layout: Layout) -> "Residuals":
        """Restate the sums in rᵢ = Zᵢ - Xᵢβ."""
        loading = layout.loading(beta)
        half = product(self.zf - 0.5 * product(loading, self.ff), loading.T)
        rw = self.zw - product(loading, self.wf)
        return Residuals(self.size, self.zz - half - half.T, rw, self.ww)


class Residuals(NamedTuple):
    """Sums of products of rᵢ = Zᵢ - Xᵢβ and wᵢ."""

    size: Float[Array, ""]
    rr: Float[Array, "J J"]
    rw: Float[Array, " J"]
    ww: Float[Array, ""]

    def scatter(self, delta: Float[Array, " J"]) -> Float[Array, "J J"]:
        """Return Σᵢ uᵢuᵢ', with uᵢ = rᵢ - δwᵢ."""
        half = jnp.outer(self.rw - 0.5 * self.ww * delta, delta)
        return self.rr - half - half.T
