"""The one way in to a fit, whichever sampler makes it."""

from smnp_jax.data.design.preparation import Prepared
from smnp_jax.inference import approximate, exact
from smnp_jax.inference.budget import Budget
from smnp_jax.inference.estimate import Estimate, Result
from smnp_jax.inference.settings import Settings
from smnp_jax.samplers.kinds import Chains


def sample(
    make: type[Result],
    prepared: Prepared,
    settings: Settings,
    budget: Budget,
    earlier: Estimate | None = None,
) -> Result:
    """Fit, or go on from an `earlier` fit, and warn unless the result has converged."""
    if isinstance(settings.sampler, Chains):
        seconds = settings.sampler.usual_seconds(prepared.design)
        return exact.sample(make, prepared, settings, budget, seconds, earlier)
    return approximate.sample(make, prepared, settings, budget, earlier)
