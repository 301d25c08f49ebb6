"""The one compiled program of a run: a chunk of a chain's steps."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.packing import Packed
from smnp_jax.model.small import host
from smnp_jax.model.specification import Model
from smnp_jax.samplers.protocol import Probe, Steps
from smnp_jax.samplers.scan import scan_steps

_MOST_DRAWS, _FEWEST_DRAWS = 250, 10  # that one chunk has room for
_ROOM = 2**17  # numbers, which decides between those when there are many households
# A posterior's key and own data, the chain's number, what any probe asks, and the state.
Lane = tuple[PRNGKeyArray, PyTree, Int[Array, ""], tuple[Array, Array] | None, PyTree]
Bind = Callable[[PyTree, PyTree], tuple[Design, Model]]


class Span(NamedTuple):
    """From step `first`, keep `kept` draws, `thin` steps apart. These are data, not shapes."""

    first: Int[Array, ""]
    kept: Int[Array, ""]
    thin: Int[Array, ""]
    probing: Bool[Array, ""]

    @classmethod
    def of(cls, first: int, kept: int, thin: int, probing: bool = False) -> "Span":
        return cls(*map(host, (*np.array([first, kept, thin], np.int32), probing)))


def chunk(
    static: tuple[Callable[[Design, Model, Probe | None], Steps], Bind],
) -> Callable[[PyTree, PyTree], tuple[PyTree, tuple[Packed, Packed]]]:
    """Return the function that advances one chain. It gives its rows, and the first on its own.

    A step's key depends on its number alone, so the draws do not depend on where chunks end.
    """
    make, bind = static

    def advance(lane: Lane, shared: tuple[Span, PyTree]) -> PyTree:
        base, problem, number, asked, state = lane
        span, (design, model) = shared[0], bind(problem, shared[1])
        key = random.fold_in(base, 2 + number)
        steps = make(design, model, asked and Probe(span.probing, *asked))

        def step(index: Array, chain: PyTree) -> PyTree:
            return steps.step(random.fold_in(key, index), chain)

        each = model.specification.tastes.own_size
        own = each * len(design.households) if each else 1
        room = min(max(_ROOM // own, _FEWEST_DRAWS), _MOST_DRAWS)
        chain, draws = scan_steps(step, steps.record, steps.enter(state), *span[:3], room)
        return steps.leave(chain), (draws, replace(draws, flat=draws.flat[0]))

    return advance


def unpacked(rows: Packed) -> Draws:
    """Return the draws of a chunk, with their info."""
    draws, info = rows.tree
    return draws._replace(info=info)
