"""A sampler with the latent utilities integrated out."""

from smnp_jax.samplers.collapsed.start import init
from smnp_jax.samplers.collapsed.state import Info, State
from smnp_jax.samplers.collapsed.step import step

__all__ = ["Info", "State", "init", "step"]
