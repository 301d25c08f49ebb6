"""The one loop that drives any kernel over any batch of posteriors and chains."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import PyTree

from smnp_jax.model.draws import Draws
from smnp_jax.samplers.protocol import STORED_NAMES, Kernel
from smnp_jax.samplers.running import thinning
from smnp_jax.samplers.running.chunks import Span, chunk, restarter, starter
from smnp_jax.samplers.running.compilation import shapes
from smnp_jax.samplers.running.devices import Program, take, vector_width
from smnp_jax.samplers.running.run import FEWEST_DRAWS, Moved, Plan, Problems, Run, Verdict, join
from smnp_jax.samplers.running.threads import agree, in_threads

_CHUNK_SECONDS = 1.0  # short enough for Ctrl-C and the progress bar, long enough to cost nothing


class Runner:
    """Compiles a kernel for `problems`, and runs it. Use it under `jax.enable_x64`.

    Args:
        batch: The most posteriors that any call will bring, if not as many as in `problems`.
        total: The posteriors in the whole job. It fixes the vector width, so that rounding does
            not depend on how the job is cut into batches.
        starts: How many different starts the chains take in turn, if not one each.
    """

    def __init__(
        self,
        kernel: Kernel,
        problems: Problems,
        chains: int,
        batch: int = 0,
        total: int = 0,
        starts: int = 0,
    ) -> None:
        started = time.perf_counter()
        self.kernel, self.verdict = kernel, Verdict(np.nan, 0, 0, False)
        batch, total = batch or len(problems.keys), total or len(problems.keys)
        lane, zero = shapes((problems.keys, problems.lanes), 1), np.int32(0)
        static, width = (kernel, problems.bind), vector_width(total, problems.rows)
        self._start = Program(
            starter,
            (*static, chains, starts or chains),
            lane,
            problems.shared,
            batch,
            width,
            not kernel.searches,
        )
        self.state_shapes = shapes(self._start.output, 1)
        self._shared = self._start.place(problems.shared)
        self._lanes = batch * chains, vector_width(total * chains, problems.rows)
        self._recipe = static, (*lane, shapes(zero), self.state_shapes), problems.shared
        self.compile_seconds = time.perf_counter() - started

    @cached_property
    def _chunk(self) -> Program:
        """Traced on first use, so that the search for modes can go on meanwhile."""
        static, lane, shared = self._recipe
        span = Span(*np.zeros(3, np.int32))
        return Program(chunk, static, lane, (span, shared), *self._lanes)

    @property
    def draw_shapes(self) -> Draws:
        return self._chunk.output[1]

    def _wait(self) -> None:
        started = time.perf_counter()
        self._chunk.wait()
        self.compile_seconds += time.perf_counter() - started

    def start(self, problems: Problems, plan: Plan) -> Run:
        """Search each posterior and start its chains, while the steps compile."""
        started, count = time.perf_counter(), len(problems.keys)
        steps = self._chunk
        self._start.wait()
        searching = time.perf_counter()
        states = self._start((problems.keys, problems.lanes), self._shared)
        seconds = time.perf_counter() - searching
        steps.wait()
        self.compile_seconds += time.perf_counter() - started - seconds
        return Run.first(states, plan, count, agree(seconds))

    def restart(self, problems: Problems, plan: Plan, tuning: PyTree, positions: PyTree) -> Run:
        """Start the chains at `positions` (posterior, chain, D), with a given tuning."""
        started, lanes = time.perf_counter(), (problems.keys, problems.lanes, positions)
        program = Program(
            restarter,
            self._recipe[0],
            shapes(lanes, 1),
            (tuning, problems.shared),
            self._lanes[0] // plan.chains,
            1,
        )
        states = program(lanes, (tuning, self._shared))
        return Run.first(states, plan, len(problems.keys), agree(time.perf_counter() - started))

    def advance(self, problems: Problems, plan: Plan, run: Run) -> Iterator[Run]:
        """Yield the run after each chunk, until the plan is met."""
        self._wait()
        steps = 1.0
        while not self._finished(plan, run):
            started, before = time.perf_counter(), run.step
            phase = self._warm_up if run.step < run.warmup else self._sample
            run = phase(problems, plan, run, max(int(steps), 1))
            seconds = agree(time.perf_counter() - started)
            steps = min((run.step - before) * _CHUNK_SECONDS / seconds, 20 * steps, 1e8)
            run = replace(run, seconds=run.seconds + seconds)
            if run.seconds > plan.max_seconds / 2:  # leave half the budget for draws
                rest = self.kernel.round if self.kernel.adapt else 0
                run = replace(run, warmup=min(run.warmup, run.step + rest))
            yield run

    @staticmethod
    def _finished(plan: Plan, run: Run) -> bool:
        kept = run.kept(plan.thin)
        late = run.seconds >= plan.max_seconds and kept >= FEWEST_DRAWS
        return late or kept >= plan.draws or not run.going.any()

    def _steps(self, problems: Problems, run: Run, count: int, thin: int) -> tuple[Moved, Draws]:
        """Advance the posteriors that are still going. Return all states, and their draws."""
        held = run.held
        chains = jax.tree.leaves(held.before if isinstance(held, Moved) else held)[0].shape[1]
        which = np.repeat(np.flatnonzero(run.going), chains)
        chain = np.resize(np.arange(chains, dtype=np.int32), len(which))
        if isinstance(held, Moved) and np.array_equal(held.places[0], which):
            before, states = held.before, held.resident
        else:
            before, states = run.states, take(run.states, (which, chain))
        lanes = *take((problems.keys, problems.lanes), which), chain
        span = Span(*np.array([run.step, count, thin], np.int32))
        moved, draws = self._chunk.carrying(lanes, states, (span, self._shared))

        def by_posterior(x: np.ndarray) -> np.ndarray:
            return x[:, :count].reshape(len(x) // chains, chains, count, *x.shape[2:]).copy()

        return Moved(before, (which, chain), moved), jax.tree.map(by_posterior, draws)

    def _warm_up(self, problems: Problems, plan: Plan, run: Run, steps: int) -> Run:
        kernel = self.kernel
        steps = min(steps, run.warmup - run.step, kernel.round - run.step % kernel.round)
        step = run.step + steps
        if kernel.adapt is None or plan.tuned:
            return replace(run, held=self._steps(problems, run, 1, steps)[0], step=step)
        moved, draws = self._steps(problems, run, steps, 1)
        states = moved.states
        history = draws.info if run.history is None else join([run.history, draws.info], 2)
        if plan.flexible and kernel.length and step % kernel.round == 0:
            length = kernel.length(take(states, 0), take(history, 0), run.warmup, plan.warmup)
            run = replace(run, warmup=length)
        if step % kernel.round == 0 or step == run.warmup:
            tuned = [
                kernel.adapt(take(states, index), take(history, index), run.warmup)
                for index in range(len(run.going))
            ]
            states = jax.tree.map(lambda old, *new: np.stack(new).astype(old.dtype), states, *tuned)
        return replace(run, held=states, step=step, history=None if step == run.warmup else history)

    def _sample(self, problems: Problems, plan: Plan, run: Run, steps: int) -> Run:
        kept = run.kept(plan.thin)
        stop = plan.next_stop(kept)
        count = min(max(steps // plan.thin, 1), stop - kept, self.draw_shapes.theta.beta.shape[0])
        states, draws = self._steps(problems, run, count, plan.thin)
        fields = draws.info._asdict().items()
        info = {STORED_NAMES.get(name, name): x for name, x in fields if x.ndim == 3}
        draws = draws._replace(info=info).of_households(problems.households)
        pieces, going = list(run.draws), run.going.copy()
        for place, index in enumerate(np.flatnonzero(run.going)):
            pieces[index] = thinning.extended(pieces[index], kept, take(draws, place))
            if plan.judge is not None and kept + count == stop:
                pieces[index] = (join(pieces[index]),)
        if plan.judge is not None and kept + count == stop:
            judge, due = plan.judge, np.flatnonzero(run.going).tolist()
            verdicts = in_threads(lambda index: judge(pieces[index][0], index), due)
            self.verdict, going[due] = verdicts[-1], [not x.passed for x in verdicts]
        step = run.step + count * plan.thin
        return replace(run, held=states, step=step, draws=tuple(pieces), going=going)
