"""Running the chains of one fit, from the start, a checkpoint or an earlier result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import jax
import numpy as np

from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import ConvergenceWarning, warn, warn_interrupted
from smnp_jax.inference import diagnostics
from smnp_jax.inference.budget import Budget, require_budget
from smnp_jax.inference.estimate import Estimate, Result, verdict_text
from smnp_jax.inference.problem import laid_out, standardised
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.settings import Settings
from smnp_jax.model.design import Design
from smnp_jax.model.random import make_key
from smnp_jax.samplers.audit import Audit
from smnp_jax.samplers.running.checkpoint import (
    Arrays,
    Checkpoint,
    digest,
    flatten,
    pack,
    predates_origins,
    unflatten,
    unpack,
)
from smnp_jax.samplers.running.run import Plan, Problems, Run, Verdict, as_given, join
from smnp_jax.samplers.running.runner import Runner
from smnp_jax.samplers.running.threads import is_alone

# A fit that has not converged by so many draws in all is audited then, and again at each multiple.
_FIRST_AUDIT, _AUDIT_GROWTH = 2000, 4


def _plan(settings: Settings, budget: Budget, usual_seconds: float, kept: int) -> Plan:
    if budget.draws is not None:
        seconds = budget.max_seconds or math.inf
        return replace(settings.plan, draws=kept + budget.draws, max_seconds=seconds)
    seconds = budget.max_seconds or usual_seconds
    return replace(settings.plan, judge=settings.judge, max_seconds=seconds)


def _detail(kept: int, verdict: Verdict) -> str:
    ess = min(verdict.ess_bulk, verdict.ess_tail)
    judged = "" if math.isnan(verdict.r_hat) else f", ESS {ess:,.0f}, R-hat {verdict.r_hat:.3f}"
    return f"{kept:,} draws a chain{judged}"


def _show(bar: Progress, plan: Plan, run: Run, verdict: Verdict) -> None:
    if run.step <= run.warmup:
        return bar.show("Warming up", run.step / max(run.warmup, 1), f"{run.step:,}/{run.warmup:,}")
    kept, ess = run.kept(plan.thin), min(verdict.ess_bulk, verdict.ess_tail)
    fractions = [kept / plan.draws, run.seconds / plan.max_seconds]
    if plan.judge is not None and not math.isnan(verdict.r_hat):
        fractions.append(min(ess / diagnostics.LEAST_ESS, 0.95))
    return bar.show("Sampling", max(fractions), _detail(kept, verdict))


def _resume(runner: Runner, earlier: Estimate) -> Run:
    settings = earlier._settings
    step = settings.warmup + earlier._draws.theta.beta.shape[1] * settings.thin
    states = unflatten("states", earlier._states, runner.state_shapes)
    return Run(states, settings.warmup, step, None, ((earlier._draws,),), np.ones(1, bool), 0.0)


@dataclass(frozen=True)
class _Attempt(Generic[Result]):
    """One run of the chains, on one integral."""

    make: type[Result]
    prepared: Prepared
    settings: Settings
    plan: Plan
    store: Checkpoint
    bar: Progress

    def _arrays(self, run: Run) -> Arrays:
        return pack(run) | self.settings.integral()

    def _result(self, runner: Runner, run: Run) -> Result:
        (data, regressors, design, _), settings = self.prepared, self.settings
        timing = {"compile": runner.compile_seconds, "sampling": run.seconds}
        settings, states = replace(settings, warmup=run.warmup), flatten("states", run.states)
        draws = settings.specification.tastes.relabelled(join(run.draws[0]))
        result = self.make(data, regressors, settings, draws, states, timing)
        return _audited(result, design, self.bar) if settings.nodes else result

    def _advance(self, runner: Runner, problems: Problems, run: Run, watch: bool) -> Iterator[Run]:
        """Give up early on an integral that is too coarse, since chains mix badly on one."""
        settings, plan, watched = self.settings, self.plan, run.kept(self.plan.thin)
        audited = max(watched, _FIRST_AUDIT // (_AUDIT_GROWTH * settings.chains))
        for now in runner.advance(problems, plan, run):
            yield now
            self.store.write(partial(self._arrays, now))
            kept = now.kept(plan.thin)
            # A run of fixed length is judged only for the bar, and ever more seldom.
            if watch and plan.judge is None and plan.draws / 2 > kept > 2 * watched + 100:
                watched, runner.verdict = kept, settings.judge(join(now.draws[0]))
            _show(self.bar, plan, now, runner.verdict)
            judged = plan.judge is not None and now.going.any() and kept == plan.next_stop(kept - 1)
            if settings.nodes and judged and kept >= _AUDIT_GROWTH * audited:
                audited, audit = kept, Audit.among(self._result(runner, now)._states)
                if audit is not None and not audit.passed:
                    return

    def run(
        self, saved: Arrays, earlier: Estimate | None, watch: bool, keep: bool = True
    ) -> tuple[Result, bool]:
        """Return the fit, and whether it ran without an interruption.

        It goes on from any `earlier` fit, whose draws count as warm-up unless it is to `keep` them.
        """
        settings, plan, whole = self.settings, self.plan, True
        shared = standardised(laid_out(self.prepared.design, settings), settings)
        keys, households = make_key(settings.seed)[None], settings.specification.households
        problems = Problems(keys, None, shared, as_given, len(shared[0].choice), households)
        runner = Runner(settings.kernel, problems, settings.chains, starts=settings.superchains)
        if saved:
            run = unpack(saved, runner.state_shapes, runner.info_shapes)
        else:
            run = runner.start(problems, plan) if earlier is None else _resume(runner, earlier)
        if earlier is not None and not keep:
            run = replace(run, warmup=run.step, draws=((),))
        try:
            for now in self._advance(runner, problems, run, watch):
                run = now
        except (KeyboardInterrupt, Exception) as error:
            if not (run.draws[0] and is_alone()):
                raise
            whole = False
            warn_interrupted(error, f"The fit holds {run.kept(plan.thin):,} draws a chain")
        finally:
            self.store.write(partial(self._arrays, run), now=True)
        return self._result(runner, run), whole


def _audited(result: Result, design: Design, bar: Progress) -> Result:
    bar.show("Measuring the integral's error", 1)
    try:
        found = result._audit(design)
    except (KeyboardInterrupt, Exception):  # nothing that follows sampling may lose the draws
        found = Audit()
    return replace(result, _states=result._states | found.arrays())


def _after(result: Result, before: Estimate | None) -> Result:
    """Count the time that an earlier fit took too."""
    spent = {} if before is None else before.timing
    return replace(result, timing={x: y + spent.get(x, 0.0) for x, y in result.timing.items()})


def _sample_well(attempt: _Attempt[Result], saved: Arrays, watch: bool) -> Result:
    """Sample again with a finer integral, for as long as that is needed and there is time."""
    result, whole = attempt.run(saved, None, watch)
    seconds = attempt.plan.max_seconds
    while whole and (audit := Audit.among(result._states)) and not audit.passed:
        if (left := seconds - result.timing["sampling"]) <= 0 or math.isnan(audit.sd):
            break
        attempt.bar.show("Sampling again with a finer integral", 0)
        settings = attempt.settings.finer(audit)
        attempt = replace(attempt, settings=settings, plan=replace(attempt.plan, max_seconds=left))
        try:
            again, whole = attempt.run({}, result if audit.near else None, watch, keep=False)
        except KeyboardInterrupt as error:
            warn_interrupted(error, "The fit holds the draws from before it started again")
            break
        result = _after(replace(again, _states=again._states | audit.as_rejected()), result)
    return result


def sample(
    make: type[Result],
    prepared: Prepared,
    settings: Settings,
    budget: Budget,
    usual_seconds: float,
    earlier: Estimate | None = None,
) -> Result:
    """Sample, and warn unless the result has converged."""
    draws, max_seconds, progress, checkpoint = budget
    require_budget(draws, max_seconds)
    if earlier is None and predates_origins(checkpoint):
        prepared = prepared.without_origins()
    kept = 0 if earlier is None else earlier._draws.theta.beta.shape[1]
    settings.require_room(len(prepared.data), kept + (draws or 1000))
    identity = {"data": digest(prepared.design), "draws": draws, **prepared.identity()}
    store = Checkpoint(checkpoint, {"job": "fit", "kept": kept, **identity, **settings.identity()})
    if saved := store.read():
        settings = settings.resuming(store.version).with_integral(saved)
    plan = _plan(settings, budget, usual_seconds, kept)
    with jax.enable_x64(True), Progress(progress) as bar:
        bar.show("Compiling, and searching for modes", 0)
        attempt = _Attempt(make, prepared, settings, plan, store, bar)
        if earlier is None:
            result = _sample_well(attempt, saved, progress)
        else:
            result = _after(attempt.run(saved, earlier, progress)[0], earlier)
        try:
            verdict = diagnostics.verdict(result._diagnostics)
            bar.show("Done:", 1, _detail(result._draws.theta.beta.shape[1], verdict))
            complaint = None if result.converged else verdict_text(result)
        except Exception as error:  # nothing that follows sampling may lose the draws
            complaint = f"The draws are kept, but could not be judged ({error!r}). Save the fit."
    if complaint:
        warn(complaint, ConvergenceWarning)
    return result
