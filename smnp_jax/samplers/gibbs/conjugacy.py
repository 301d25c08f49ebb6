"""The one model for which the paper's conditionals hold."""

from smnp_jax.errors import InputError
from smnp_jax.model.priors.paper import PaperDensity
from smnp_jax.model.specification import Model

REFUSES = {
    "shocks": "has no steps for demand shocks",
    "random": "has no steps for random coefficients",
    "factors": "has no steps for factors",
    "iid": "has no steps for iid errors",
    "equal": "has no steps for equal, independent errors",
    "logit": "has no steps for a logit",
    "nests": "has no steps for a nested logit",
    "weights": "needs a latent utility for each unit, so it takes no weights or counts",
    "dual": "has no steps for a dual response",
    "ranks": "has no steps for rankings",
    "demographics": "has no steps for demographics",
    "classes": "has no steps for classes",
    "instruments": "has no steps for a first stage",
    "money": "has no steps for coefficients in money",
    "exchangeable": "needs the paper's prior, under which its steps are conjugate",
}


def refusal(feature: str) -> InputError:
    return InputError(f'The Gibbs sampler {REFUSES[feature]}. Use sampler="collapsed".')


def conjugate(model: Model) -> PaperDensity:
    """Return the paper's prior, or refuse a model that is not the paper's."""
    for feature in REFUSES:
        if feature in model.specification.features:
            raise refusal(feature)
    if not isinstance(model.density, PaperDensity):
        raise refusal("exchangeable")
    return model.density
