"""The collapsed sampler as the runner takes it."""

from functools import cache, partial

from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed.markets import chain as markets
from smnp_jax.samplers.collapsed.modes.search import find_modes
from smnp_jax.samplers.collapsed.start import restart_chains, start_chain
from smnp_jax.samplers.collapsed.state import ROUND
from smnp_jax.samplers.collapsed.target import capacity
from smnp_jax.samplers.collapsed.transition.step import record, step
from smnp_jax.samplers.collapsed.warmup.adaptation import adapt, revised_length
from smnp_jax.samplers.collapsed.warmup.schedule import default_length
from smnp_jax.samplers.protocol import Kernel, Start


@cache
def kernel(
    specification: Specification, start: Start = "dispersed", points: int | None = None
) -> Kernel:
    """Return the sampler for one specification. `points` fixes the lattice's size."""
    usual = Kernel(
        search=find_modes,
        start=partial(start_chain, start=start, points=points),
        step=step,
        adapt=partial(adapt, specification=specification, tune_lattice=points is None),
        length=partial(revised_length, specification=specification),
        round=ROUND,
        warmup=partial(default_length, specification=specification),
        thin=1,
        floats=lambda dimension: 7 * dimension + 12,
        capacity=capacity,
        record=record,
        searches=specification.has_modes,
        restart=restart_chains if specification.random is None else None,
    )
    if specification.shocks is None:
        return usual
    return usual._replace(
        search=markets.search,
        start=partial(markets.start, start=start, points=points),
        step=markets.step,
        adapt=partial(adapt, specification=specification, tune_lattice=False),
        record=markets.record,
        searches=True,
        restart=None,
    )
