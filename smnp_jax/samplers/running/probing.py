"""Evaluating for searches on the host, through the program that will also sample.

That program may take several lanes at once. Each posterior's search then has a thread of its own,
and one call answers them all when the last has asked.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from smnp_jax.samplers.protocol import Evaluate, Reading
from smnp_jax.samplers.running.chunks import unpacked
from smnp_jax.samplers.running.compilation import resized
from smnp_jax.samplers.running.devices import Program
from smnp_jax.samplers.running.resident import to_host

Result = TypeVar("Result")
Question = tuple[np.ndarray, bool]


class Prober:
    """One group of lanes, whose states stay on the device and keep their shifts and order.

    Args:
        lanes: The arguments of a chunk that come before the probe and the state.
        like: The shapes of a state in the formula's own sizes.
    """

    def __init__(
        self, program: Program, lanes: PyTree, states: PyTree, shared: PyTree, like: PyTree
    ) -> None:
        self._program, self._lanes, self._shared, self._like = program, lanes, shared, like
        self._states, self._positions = states, np.array(states.position)

    def __call__(self, asked: dict[int, Question]) -> dict[int, Reading]:
        positions, reorder = self._positions.copy(), np.zeros(len(self._positions), bool)
        for lane, (position, ordering) in asked.items():
            positions[lane, : len(position)], reorder[lane] = position, ordering
            positions[lane, len(position) :] = 0
        group = *self._lanes, (positions, reorder), self._states
        self._states, (_, first) = self._program.once(group, self._shared)
        states, size = self._states, len(self._like.position)
        logs = unpacked(jax.tree.map(to_host, first)).info.log_density
        gradients = to_host(states.gradient)[:, :size]
        theta = resized(jax.tree.map(to_host, states.theta), self._like.theta, 1)
        orders = to_host(states.order) if reorder.any() else None

        def reading(lane: int) -> Reading:
            order = orders[lane] if orders is not None and reorder[lane] else None
            return Reading(logs[lane], gradients[lane], theta._make(x[lane] for x in theta), order)

        return {lane: reading(lane) for lane in asked}


class _Meeting(Generic[Result]):
    """Searches that wait for one another at every question."""

    def __init__(
        self, answer: Callable[[dict[int, Question]], dict[int, Reading]], count: int
    ) -> None:
        self._answer, self._going, self._turn = answer, count, threading.Condition()
        self._asked: dict[int, Question] = {}
        self._answers: dict[int, Reading] = {}
        self._results: dict[int, Result] = {}
        self._failure: BaseException | None = None

    def _ask(self, lane: int, position: np.ndarray, reorder: bool) -> Reading:
        with self._turn:
            self._asked[lane] = position, reorder
            if len(self._asked) == self._going:
                self._turn.notify_all()
            self._turn.wait_for(lambda: lane in self._answers or self._failure is not None)
            if self._failure is not None:
                raise self._failure
            return self._answers.pop(lane)

    def _work(self, lane: int, task: Callable[[Evaluate], Result]) -> None:
        try:
            with jax.enable_x64(True):
                self._results[lane] = task(partial(self._ask, lane))
        except BaseException as error:
            self._failure = self._failure or error
        with self._turn:
            self._going -= 1
            self._turn.notify_all()

    def run(self, tasks: Sequence[Callable[[Evaluate], Result]]) -> list[Result]:
        """This thread answers, so that Ctrl-C reaches it, and all hosts call in one order."""
        for given in enumerate(tasks):
            threading.Thread(target=self._work, args=given, daemon=True).start()
        with self._turn:
            try:
                while self._going and self._failure is None:
                    if len(self._asked) < self._going:
                        self._turn.wait()
                        continue
                    self._answers, self._asked = self._answer(self._asked), {}
                    self._turn.notify_all()
            except BaseException as error:
                self._failure = error
            if self._failure is not None:
                self._turn.notify_all()
                raise self._failure
        return [self._results[lane] for lane in range(len(tasks))]


def together(answer: Any, tasks: Sequence[Callable[[Evaluate], Result]]) -> list[Result]:
    """Run each task with a way to evaluate in its own lane of a `Prober`."""
    if len(tasks) == 1:
        return [tasks[0](lambda *question: answer({0: question})[0])]
    return _Meeting[Result](answer, len(tasks)).run(tasks)
