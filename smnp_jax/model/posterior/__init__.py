"""The one log posterior, with its gradient. `base.py` joins its parts, and each kind has a file."""

from smnp_jax.model.design import Design
from smnp_jax.model.posterior.base import Posterior
from smnp_jax.model.posterior.classes import ClassPosterior
from smnp_jax.model.posterior.households import PanelPosterior
from smnp_jax.model.posterior.markets import MarketPosterior
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.specification import Model


def posterior_of(design: Design, model: Model, sites: Sites | None = None) -> Posterior:
    """`sites` are those of any households with random coefficients."""
    parts = model.specification
    if parts.random is not None:
        return PanelPosterior(design, model, sites)
    if parts.shocks is not None:
        return MarketPosterior.of(design, model)
    return (PooledPosterior if parts.classes is None else ClassPosterior)(design, model)
