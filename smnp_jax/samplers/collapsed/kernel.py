"""The collapsed sampler as the runner takes it."""

from functools import partial

from smnp_jax.model.padding import Padding
from smnp_jax.model.posterior.tiles import capacity
from smnp_jax.model.random import Source
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed.start import blank_state, restart_chains, start_chains
from smnp_jax.samplers.collapsed.state import ROUND
from smnp_jax.samplers.collapsed.step import Collapsed
from smnp_jax.samplers.collapsed.warmup.adaptation import adapt, revised_length
from smnp_jax.samplers.collapsed.warmup.schedule import default_length
from smnp_jax.samplers.protocol import Kernel, Start


def kernel(
    specification: Specification, start: Start = "dispersed", points: int | None = None
) -> Kernel:
    """Return the sampler for one specification. `points` fixes the lattice's size."""
    tuned = points is None and specification.shifted
    return Kernel(
        steps=Collapsed,
        blank=lambda key, design, model: blank_state(Source(key), design, model),
        start=partial(start_chains, start=start, points=points),
        adapt=partial(adapt, specification=specification, tune_lattice=tuned),
        length=partial(revised_length, specification=specification),
        round=ROUND,
        warmup=partial(default_length, specification=specification),
        thin=1,
        floats=lambda dimension: 7 * dimension + 12,
        capacity=capacity,
        padding=Padding.of,
        probes=True,
        adapted=("position", "households"),
        restart=None if specification.tastes.has_latents else restart_chains,
    )
