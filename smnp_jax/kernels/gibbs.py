"""The sampler of the paper's Appendix B, with one pure function for each of its seven steps."""

from smnp_jax.samplers.gibbs.blocks import (
    sample_coefficients,
    sample_gamma,
    sample_mixing_weights,
    sample_other_skewness,
    sample_psi,
    sample_utilities,
)
from smnp_jax.samplers.gibbs.first_skewness import sample_first_skewness
from smnp_jax.samplers.gibbs.sweep import Info, State, init, step

__all__ = [
    "Info",
    "State",
    "init",
    "sample_coefficients",
    "sample_first_skewness",
    "sample_gamma",
    "sample_mixing_weights",
    "sample_other_skewness",
    "sample_psi",
    "sample_utilities",
    "step",
]
