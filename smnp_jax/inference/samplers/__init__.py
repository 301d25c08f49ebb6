"""The samplers, behind one interface."""

from smnp_jax.inference.samplers.approximate import Approximate
from smnp_jax.inference.samplers.base import Sampler
from smnp_jax.inference.samplers.exact import Collapsed, Gibbs

SAMPLERS: dict[str, Sampler] = {x.name: x for x in (Collapsed(), Gibbs(), Approximate())}
