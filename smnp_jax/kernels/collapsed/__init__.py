"""A sampler for the paper's posterior with the latent utilities integrated out."""

from smnp_jax.kernels.collapsed.state import Info, State
from smnp_jax.kernels.collapsed.transition import init, step

__all__ = ["Info", "State", "init", "step"]
