"""The Gibbs sampler as the runner takes it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smnp_jax.model import random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Model
from smnp_jax.samplers.gibbs import sweep
from smnp_jax.samplers.gibbs.sweep import Info, State
from smnp_jax.samplers.protocol import Evaluate, Kernel, Probe, Start
from smnp_jax.samplers.running.compilation import Built, build


class Sweeps(NamedTuple):
    design: Design
    model: Model
    probe: Probe | None = None

    def enter(self, state: State) -> State:
        return state

    def leave(self, state: State) -> State:
        return state

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return sweep.step(key, state, self.design, self.model)

    def record(self, state: State) -> Draws:
        return Draws(state.theta._replace(beta=self.design.units @ state.theta.beta), {})


def _starter(start: Start) -> Callable[..., State]:
    def first(key: PRNGKeyArray, number: Array, design: Design, model: Model) -> State:
        return sweep.init(random.fold_in(random.fold_in(key, 1), number), design, model, start)

    return first


def _built(key: np.ndarray, design: Design, model: Model, start: Start) -> Built:
    return build(_starter, start, (key, np.int32(0), design, model), brief=True)


def _start(
    key: np.ndarray, design: Design, model: Model, _: Evaluate, count: int, start: Start
) -> list[State]:
    program = _built(key, design, model, start).compiled.result()
    return [jax.device_get(program(key, np.int32(x), design, model)) for x in range(count)]


def _capacity(rows: int) -> int:
    """Padding costs a sweep as much as data, so it is at most an eighth of the rows."""
    step = 2 ** max(rows.bit_length() - 4, 3)
    return step * -(-rows // step)


def kernel(start: Start = "dispersed") -> Kernel:
    return Kernel(
        steps=Sweeps,
        blank=lambda *given: _built(*given, start).output,  # type: ignore[call-arg]
        start=partial(_start, start=start),
        adapt=None,
        length=None,
        round=10_000,
        warmup=lambda rows: 10_000,
        thin=20,
        floats=lambda dimension: 6 * dimension + 12,
        capacity=_capacity,
    )
