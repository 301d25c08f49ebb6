"""The one loop that drives any kernel over any batch of posteriors and chains."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from smnp_jax.samplers.protocol import Kernel
from smnp_jax.samplers.running import thinning
from smnp_jax.samplers.running.chunks import Span, chunk
from smnp_jax.samplers.running.compilation import resized, shapes
from smnp_jax.samplers.running.devices import Program, vector_width
from smnp_jax.samplers.running.probing import Prober, together
from smnp_jax.samplers.running.resident import Group, Resident, take
from smnp_jax.samplers.running.rows import RowReader
from smnp_jax.samplers.running.run import FEWEST_DRAWS, Moved, Plan, Problems, Run, Verdict, join
from smnp_jax.samplers.running.threads import agree, in_threads

_CHUNK_SECONDS = 1.0  # short enough for Ctrl-C and the progress bar, long enough to cost nothing


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: np.stack(xs), *trees)


class Runner:
    """Compiles a kernel for `problems`, and runs it. Use it under `jax.enable_x64`.

    Args:
        batch: The most posteriors that any call will bring, if not as many as in `problems`.
        total: The posteriors in the whole job. It fixes the vector width, so that rounding does
            not depend on how the job is cut into batches.
        starts: How many different starts the chains take in turn, if not one each.
        fewest: The fewest chains for which a device is to have a program, if fewer may come.
    """

    def __init__(
        self,
        kernel: Kernel,
        problems: Problems,
        chains: int,
        batch: int = 0,
        total: int = 0,
        starts: int = 0,
        fewest: int | None = None,
    ) -> None:
        started = time.perf_counter()
        self.kernel, self.verdict, self._starts = kernel, Verdict(np.nan, 0, 0, False), starts
        batch, total = batch or len(problems.keys), total or len(problems.keys)
        design, model = jax.device_get(problems.shared)
        self._padding = kernel.padding(model.specification, problems.rows)
        padded = self._padding.design(design), self._padding.model(model)
        self.state_shapes, self._padded_shapes = (
            shapes(kernel.blank(problems.keys[0], *problems.bind(take(problems.lanes, 0), x)))
            for x in ((design, model), padded)
        )
        self._unasked = (
            (np.zeros(self._padded_shapes.position.shape), np.zeros((), bool))
            if kernel.probes
            else None
        )
        lane = *shapes((problems.keys, problems.lanes), 1), *shapes((np.int32(0), self._unasked))
        self._chunk = Program(
            chunk,
            (kernel.steps, problems.bind),
            (*lane, self._padded_shapes),
            (Span.of(0, 0, 0), padded),
            max(batch * chains, fewest or 0),
            vector_width(total * chains, problems.rows),
            fewest,
        )
        self._shared = self._chunk.place(padded)
        size = self.state_shapes.position.size if kernel.probes else 0
        self._rows = RowReader(self._chunk.output[1][1], self._padding, size, problems.households)
        self.info_shapes = self._rows.info_shapes
        self.compile_seconds = time.perf_counter() - started

    def _wait(self) -> None:
        started = time.perf_counter()
        self._chunk.wait()
        self.compile_seconds += time.perf_counter() - started

    def _begin(self, problems: Problems, plan: Plan, start: Callable[..., Sequence[PyTree]]) -> Run:
        """`start(index, key, design, model, evaluate)` gives the states that one's chains take."""
        self._wait()
        started, program, shared = time.perf_counter(), self._chunk, jax.device_get(problems.shared)

        def of_group(group: Group) -> list[PyTree]:
            places = group.lanes
            given = [
                (problems.keys[x], *problems.bind(take(problems.lanes, x), shared)) for x in places
            ]
            prober, lanes = None, group.padded - places.start
            if self.kernel.probes:
                blanks = resized(
                    _stacked([self.kernel.blank(*x) for x in given]), self._padded_shapes, 1
                )
                own = (
                    *take((problems.keys, problems.lanes), places.start + lanes),
                    lanes.astype("int32"),
                )
                span = program.place(Span.of(0, 1, 1, probing=True))
                prober = Prober(
                    program, own, take(blanks, lanes), (span, self._shared), self.state_shapes
                )
            found = together(
                prober, [partial(start, x, *y) for x, y in zip(places, given, strict=True)]
            )
            return [_stacked([x[chain % len(x)] for chain in range(plan.chains)]) for x in found]

        count = len(problems.keys)
        groups = program.over_groups(of_group, count)
        states = resized(_stacked([x for each in groups for x in each]), self.state_shapes, 2)
        return Run.first(states, plan, count, agree(time.perf_counter() - started))

    def start(self, problems: Problems, plan: Plan) -> Run:
        """Search each posterior, and start its chains."""
        start: Callable[..., Sequence[PyTree]] = self.kernel.start
        count = min(self._starts or plan.chains, plan.chains)
        return self._begin(problems, plan, lambda _, *given: start(*given, count))

    def restart(self, problems: Problems, plan: Plan, tuning: PyTree, positions: PyTree) -> Run:
        """Start the chains at `positions` (posterior, chain, D), with a given tuning."""
        restart = self.kernel.restart
        assert restart is not None
        return self._begin(problems, plan, lambda x, *given: restart(*given, tuning, positions[x]))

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

    def _steps(self, problems: Problems, run: Run, count: int, thin: int) -> tuple[Moved, Resident]:
        """Advance the posteriors that are still going. States and rows stay on the devices."""
        held = run.held
        before = held.before if isinstance(held, Moved) else held
        chains = jax.tree.leaves(before)[0].shape[1]
        which = np.repeat(np.flatnonzero(run.going), chains)
        chain = np.resize(np.arange(chains, dtype=np.int32), len(which))
        if isinstance(held, Moved):
            states, kept = held.resident, np.flatnonzero(run.going[held.places[0]])
        else:
            states = resized(take(before, (which, chain)), self._padded_shapes, 1)
            kept = np.arange(len(which))
        unasked = jax.tree.map(lambda x: np.broadcast_to(x, (len(which), *x.shape)), self._unasked)
        lanes = *take((problems.keys, problems.lanes), which), chain, unasked
        span = Span.of(run.step, count, thin)
        moved, rows = self._chunk.carrying(lanes, states, kept, (span, self._shared))
        return Moved(before, (which, chain), moved), rows.part(lambda x: x[0].flat)

    def _warm_up(self, problems: Problems, plan: Plan, run: Run, steps: int) -> Run:
        kernel = self.kernel
        steps = min(steps, run.warmup - run.step, kernel.round - run.step % kernel.round)
        step = run.step + steps
        if kernel.adapt is None or plan.tuned:
            return replace(run, held=self._steps(problems, run, 1, steps)[0], step=step)
        moved, rows = self._steps(problems, run, steps, 1)
        info = self._rows.info(rows, len(run.going), steps)
        history = info if run.history is None else join([run.history, info], 2)
        if step % kernel.round == 0 or step == run.warmup:
            states = moved.outline(kernel.adapted)
            if plan.flexible and kernel.length and step % kernel.round == 0:
                length = kernel.length(take(states, 0), take(history, 0), run.warmup, plan.warmup)
                run = replace(run, warmup=length)
            tuned = [
                kernel.adapt(take(states, index), take(history, index), run.warmup)
                for index in range(len(run.going))
            ]
            states = jax.tree.map(lambda old, *new: np.stack(new).astype(old.dtype), states, *tuned)
            moved = moved.retuned(states, kernel.adapted, self._padded_shapes)
        return replace(run, held=moved, step=step, history=None if step == run.warmup else history)

    def _sample(self, problems: Problems, plan: Plan, run: Run, steps: int) -> Run:
        kept = run.kept(plan.thin)
        stop = plan.next_stop(kept)
        count = min(max(steps // plan.thin, 1), stop - kept, len(self._chunk.output[1][0].flat))
        states, rows = self._steps(problems, run, count, plan.thin)
        draws = self._rows.draws(rows, int(run.going.sum()), kept, count)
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
