"""The two compiled programs of a run: the chains' start, and a chunk of their steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Model
from smnp_jax.samplers.protocol import Kernel
from smnp_jax.samplers.scan import scan_steps

_MOST_DRAWS, _FEWEST_DRAWS = 250, 10  # that one chunk has room for
_ROOM = 2**17  # numbers, which decides between those when there are many households
Bind = Callable[[PyTree, PyTree], tuple[Design, Model]]


class Span(NamedTuple):
    """From step `first`, keep `kept` draws, `thin` steps apart. These are data, not shapes."""

    first: Int[Array, ""]
    kept: Int[Array, ""]
    thin: Int[Array, ""]


def starter(static: tuple[Kernel, Bind, int, int]) -> Callable[[PyTree, PyTree], PyTree]:
    """Return the function that searches one posterior and starts its chains, at `starts` places."""
    kernel, bind, chains, starts = static

    def start(lane: tuple[PRNGKeyArray, PyTree], shared: PyTree) -> PyTree:
        design, model = bind(lane[1], shared)
        search_key, start_key = random.split(lane[0], 2)
        found = kernel.search(search_key, design, model)
        return lax.map(
            lambda chain: kernel.start(
                random.fold_in(start_key, chain), found, chain, design, model
            ),
            jnp.arange(chains) % starts,
        )

    return start


def restarter(static: tuple[Kernel, Bind]) -> Callable[[PyTree, PyTree], PyTree]:
    """Return the function that starts one posterior's chains at given places, already tuned."""
    kernel, bind = static

    def restart(lane: tuple[PRNGKeyArray, PyTree, Array], shared: tuple[PyTree, PyTree]) -> PyTree:
        (key, problem, positions), (tuning, data) = lane, shared
        assert kernel.restart is not None
        return kernel.restart(random.fold_in(key, 0), tuning, positions, *bind(problem, data))

    return restart


def chunk(static: tuple[Kernel, Bind]) -> Callable[[PyTree, PyTree], tuple[PyTree, Draws]]:
    """Return the function that advances one chain.

    A step's key depends on its number alone, so the draws do not depend on where chunks end.
    """
    kernel, bind = static

    def advance(
        lane: tuple[PRNGKeyArray, PyTree, PyTree, PyTree], shared: tuple[Span, PyTree]
    ) -> PyTree:
        base, problem, chain, state = lane
        span, (design, model) = shared[0], bind(problem, shared[1])
        key = random.fold_in(base, 2 + chain)

        def step(index: Array, state: PyTree) -> PyTree:
            return kernel.step(random.fold_in(key, index), state, design, model)

        def record(state: PyTree, info: PyTree) -> Draws:
            return kernel.record(state, design, model)._replace(info=info)

        each = model.specification.tastes.own_size
        own = each * len(design.households) if each else 1
        room = min(max(_ROOM // own, _FEWEST_DRAWS), _MOST_DRAWS)
        lengths = jnp.where(jnp.arange(room) < span.kept, span.thin, 0)
        return scan_steps(step, record, state, span.first, lengths)

    return advance
