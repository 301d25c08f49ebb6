"""A sampler with the latent utilities integrated out."""

from smnp_jax.kernels.collapsed.start import init
from smnp_jax.kernels.collapsed.state import Info, State
from smnp_jax.kernels.collapsed.transition.step import step

__all__ = ["Info", "State", "init", "step"]
