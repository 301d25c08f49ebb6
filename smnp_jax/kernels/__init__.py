"""One transition of a chain: `gibbs` is the paper's sampler, and `collapsed` the faster one.

Both are pure, and offer `init(key, design, prior) -> state` and
`step(key, state, design, prior) -> (state, info)`. `smnp_jax.prepare` makes the design and prior.
`sample_chain` runs many steps of either.
"""

from smnp_jax.kernels import collapsed, gibbs
from smnp_jax.kernels.chain import sample_chain

__all__ = ["collapsed", "gibbs", "sample_chain"]
