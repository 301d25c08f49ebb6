"""The one model for which the paper's conditionals hold."""

from smnp_jax.errors import InputError
from smnp_jax.model.priors.paper import PaperDensity
from smnp_jax.model.specification import Model


def obstacle(model: Model) -> str | None:
    """Say why Gibbs cannot sample a model, if it cannot."""
    if model.random is not None:
        reason = "has no steps for random coefficients"
    elif model.specification.factors:
        reason = "has no steps for factors"
    elif model.specification.weighted:
        reason = "needs a latent utility for each unit, so it takes no weights or counts"
    elif not isinstance(model.density, PaperDensity):
        reason = "needs the paper's prior, under which its steps are conjugate"
    else:
        return None
    return f'The Gibbs sampler {reason}. Use sampler="collapsed".'


def conjugate(model: Model) -> PaperDensity:
    """Return the paper's prior, or refuse a model that is not the paper's."""
    if reason := obstacle(model):
        raise InputError(reason)
    assert isinstance(model.density, PaperDensity)
    return model.density
