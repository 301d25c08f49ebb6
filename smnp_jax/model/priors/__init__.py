"""The priors. Importing one's file is what makes its name known to `base.by_name`."""

from smnp_jax.model.priors import exchangeable, paper

__all__ = ["exchangeable", "paper"]
