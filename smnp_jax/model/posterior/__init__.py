"""The one log posterior, with its gradient. `base.py` joins its parts, and each kind has a file."""

from smnp_jax.model.design import Design
from smnp_jax.model.posterior.base import Posterior
from smnp_jax.model.posterior.classes import ClassPosterior
from smnp_jax.model.posterior.households import PanelPosterior
from smnp_jax.model.posterior.markets import MarketPosterior
from smnp_jax.model.posterior.pooled import PooledPosterior
from smnp_jax.model.posterior.sites import Sites
from smnp_jax.model.specification import Model
from smnp_jax.model.tastes.classes import Classes
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.shocks import Shocks


def posterior_of(design: Design, model: Model, sites: Sites | None = None) -> Posterior:
    """`sites` are those of any households with random coefficients."""
    if isinstance(model.tastes, RandomTerms):
        return PanelPosterior(design, model, sites)
    if isinstance(model.tastes, Shocks):
        return MarketPosterior.of(design, model)
    return (ClassPosterior if isinstance(model.tastes, Classes) else PooledPosterior)(design, model)
