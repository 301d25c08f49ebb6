"""Many steps of either kernel under `lax.scan`, as one pure function."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from smnp_jax.errors import require_count, require_option
from smnp_jax.kernels import collapsed, gibbs
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.specification import Model
from smnp_jax.samplers.collapsed.step import Collapsed
from smnp_jax.samplers.gibbs.kernel import Sweeps
from smnp_jax.samplers.scan import scan_steps

_SAMPLERS: dict[str, tuple[Any, Any]] = {
    "collapsed": (collapsed.init, Collapsed),
    "gibbs": (gibbs.init, Sweeps),
}


def sample_chain(
    key: PRNGKeyArray,
    design: Design,
    prior: Model,
    mask: Bool[Array, " N"] | None = None,
    *,
    draws: int,
    warmup: int = 0,
    thin: int = 1,
    sampler: str = "collapsed",
) -> tuple[Parameters, PyTree]:
    """Run one chain, and return its draws of θ, in the data's units, with the steps' info.

    It is pure: `jax.jit` it, and `jax.vmap` it over keys for chains and over masks for splits.
    Unlike `smnp_jax.fit`, it does not retune in warm-up or judge convergence.

    Args:
        design, prior: From `smnp_jax.prepare`, which standardises by all the cases.
        mask: The cases to fit. By default all.
        warmup: Steps to discard.
        thin: Steps for each kept draw.
        sampler: "collapsed" or "gibbs".
    """
    require_option("sampler", sampler, _SAMPLERS)
    for name, value, least in (("draws", draws, 1), ("warmup", warmup, 0), ("thin", thin, 1)):
        require_count(name, value, least)
    if mask is not None:
        kept = design.mask & mask
        design = replace(design, mask=kept, features=jnp.where(kept, design.features, 0))
    start_key, step_key = random.split(key, 2)
    design, prior = jax.tree.map(jnp.asarray, (design, prior))
    init, make = _SAMPLERS[sampler]
    steps = make(design, prior)
    theta, info = scan_steps(
        lambda index, chain: steps.step(random.fold_in(step_key, index), chain),
        lambda chain: steps.leave(chain).theta,
        steps.enter(init(start_key, design, prior)),
        jnp.zeros((), "int32"),
        count=draws,
        thin=thin,
        room=draws,
        skipped=warmup,
    )[1].tree
    return theta._replace(beta=theta.beta @ design.units.T), info
