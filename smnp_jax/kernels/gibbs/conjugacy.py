"""The one model for which the paper's conditionals hold."""

from smnp_jax.errors import InputError
from smnp_jax.model.priors.paper import PaperDensity
from smnp_jax.model.specification import Model


def conjugate(model: Model) -> PaperDensity:
    """Return the paper's prior, or refuse a model that has another."""
    if not isinstance(model.density, PaperDensity):
        raise InputError(
            "The Gibbs sampler needs the paper's prior, under which its steps are conjugate. "
            'Use sampler="collapsed".'
        )
    return model.density
