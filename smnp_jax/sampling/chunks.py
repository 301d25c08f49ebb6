"""The two compiled programs of a run: the chains' start, and a chunk of their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from smnp_jax.kernels.protocol import Kernel
from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.specification import Model

BLOCK = 250  # the most draws that one chunk keeps
Bind = Callable[[Any, Any], tuple[Design, Model]]


class Draws(NamedTuple):
    """Kept values of θ in the user's units, with the info of the steps that led to each.

    Fractional info is averaged over those steps, and whole numbers are the last step's.
    """

    theta: Parameters
    info: Any


class Span(NamedTuple):
    """From step `first`, keep `kept` draws, `thin` steps apart. These are data, not shapes."""

    first: Int[Array, ""]
    kept: Int[Array, ""]
    thin: Int[Array, ""]


def starter(static: tuple[Kernel, Bind, int]) -> Callable[[Any, Any], Any]:
    """Return the function that searches one posterior and starts its chains."""
    kernel, bind, chains = static

    def start(lane: tuple[PRNGKeyArray, Any], shared: Any) -> Any:
        design, model = bind(lane[1], shared)
        search_key, start_key = random.split(lane[0], 2)
        found = kernel.search(search_key, design, model)
        return lax.map(
            lambda chain: kernel.start(
                random.fold_in(start_key, chain), found, chain, design, model
            ),
            jnp.arange(chains),
        )

    return start


def chunk(static: tuple[Kernel, Bind]) -> Callable[[Any, Any], tuple[Any, Draws]]:
    """Return the function that advances one chain.

    A step's key depends on its number alone, so the draws do not depend on where chunks end.
    """
    kernel, bind = static

    def advance(lane: tuple[PRNGKeyArray, Any, Any, Any], shared: tuple[Span, Any]) -> Any:
        base, problem, chain, state = lane
        span, (design, model) = shared[0], bind(problem, shared[1])
        key = random.fold_in(base, 2 + chain)

        @jax.jit  # so that the step is traced once, for its shapes and for the loop
        def step(index: Array, state: Any) -> Any:
            return kernel.step(random.fold_in(key, index), state, design, model)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, span.first, state)[1])

        def inexact(x: Array) -> bool:
            return bool(jnp.issubdtype(x.dtype, jnp.floating))

        def accumulate(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = step(index, carry[0])
            return state, jax.tree.map(lambda a, b: a + b if inexact(b) else b, carry[1], info)

        def keep(draw: Array, carry: tuple[Any, Draws]) -> tuple[Any, Draws]:
            first = span.first + draw * span.thin
            state, info = lax.fori_loop(first, first + span.thin, accumulate, (carry[0], blank))
            return state, jax.tree.map(
                lambda x, y: x.at[draw].set(y), carry[1], Draws(state.theta, info)
            )

        # This is `lax.scan` with a length known only at run time, so one program serves all chunks.
        empty = jax.tree.map(
            lambda x: jnp.zeros((BLOCK, *x.shape), x.dtype), Draws(state.theta, blank)
        )
        state, (theta, info) = lax.fori_loop(
            jnp.zeros_like(span.kept), span.kept, keep, (state, empty)
        )
        info = jax.tree.map(lambda x: x / span.thin if inexact(x) else x, info)
        return state, Draws(theta._replace(beta=theta.beta @ design.units.T), info)

    return advance
