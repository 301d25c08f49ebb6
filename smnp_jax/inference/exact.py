"""Running the chains of one fit, from the start, a checkpoint or an earlier result."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import ConvergenceWarning, warn, warn_interrupted
from smnp_jax.inference import diagnostics
from smnp_jax.inference.budget import Budget, require_budget
from smnp_jax.inference.estimate import Estimate, Result, verdict_text
from smnp_jax.inference.problem import padded, standardised
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.relabelling import relabelled
from smnp_jax.inference.settings import Settings
from smnp_jax.model.random import make_key
from smnp_jax.samplers.running.checkpoint import (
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


def _plan(settings: Settings, budget: Budget, usual_seconds: float, kept: int) -> Plan:
    if budget.draws is not None:
        seconds = budget.max_seconds or math.inf
        return replace(settings.plan, draws=kept + budget.draws, max_seconds=seconds)
    seconds = budget.max_seconds or usual_seconds
    return replace(settings.plan, judge=settings.judge, max_seconds=seconds)


def _show(bar: Progress, plan: Plan, run: Run, verdict: Verdict, last: bool = False) -> None:
    if run.step <= run.warmup:
        return bar.show("Warming up", run.step / max(run.warmup, 1), f"{run.step:,}/{run.warmup:,}")
    kept, ess = run.kept(plan.thin), min(verdict.ess_bulk, verdict.ess_tail)
    fractions = [kept / plan.draws, run.seconds / plan.max_seconds]
    detail = f"{kept:,} draws a chain"
    if not math.isnan(verdict.r_hat):
        detail += f", ESS {ess:,.0f}, R-hat {verdict.r_hat:.3f}"
        fractions += [min(ess / diagnostics.LEAST_ESS, 0.95)] * (plan.judge is not None)
    return bar.show("Done:" if last else "Sampling", 1 if last else max(fractions), detail)


def _resume(runner: Runner, earlier: Estimate) -> Run:
    settings = earlier._settings
    step = settings.warmup + earlier._draws.theta.beta.shape[1] * settings.thin
    states = unflatten("states", earlier._states, runner.state_shapes)
    return Run(states, settings.warmup, step, None, ((earlier._draws,),), np.ones(1, bool), 0.0)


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
    data, regressors, design, _ = prepared
    kept = 0 if earlier is None else earlier._draws.theta.beta.shape[1]
    settings.require_room(len(data), kept + (draws or 1000))
    identity = {"data": digest(design), "formula": regressors.coefficients, "draws": draws}
    store = Checkpoint(checkpoint, {"job": "fit", "kept": kept, **identity, **settings.identity()})
    saved = store.read()
    settings = settings.resuming(store.version)
    plan = _plan(settings, budget, usual_seconds, kept)
    with jax.enable_x64(True), Progress(progress) as bar:
        bar.show("Compiling, and searching for modes", 0)
        rows = settings.kernel.capacity(len(data))
        shared = standardised(padded(design, rows, settings), settings)
        keys, households = make_key(settings.seed)[None], settings.specification.households
        problems = Problems(keys, None, shared, as_given, rows, households)
        runner = Runner(settings.kernel, problems, settings.chains, starts=settings.superchains)
        if saved:
            run = unpack(saved, runner.state_shapes, runner.info_shapes)
        else:
            run = runner.start(problems, plan) if earlier is None else _resume(runner, earlier)
        try:
            watched = kept
            for run in runner.advance(problems, plan, run):  # noqa: B020 - the last one is the result
                store.write(partial(pack, run))
                # A run of fixed length is judged only for the bar, and ever more seldom.
                due = plan.draws / 2 > run.kept(plan.thin) > 2 * watched + 100
                if progress and plan.judge is None and due:
                    watched = run.kept(plan.thin)
                    runner.verdict = settings.judge(join(run.draws[0]))
                _show(bar, plan, run, runner.verdict)
        except (KeyboardInterrupt, Exception) as error:
            if not run.draws[0]:
                raise
            warn_interrupted(error, f"The fit holds {run.kept(plan.thin):,} draws a chain")
        finally:
            store.write(partial(pack, run), now=True)
        before = {"compile": 0.0, "sampling": 0.0} if earlier is None else earlier.timing
        timing = {
            "compile": before["compile"] + runner.compile_seconds,
            "sampling": before["sampling"] + run.seconds,
        }
        settings, states = replace(settings, warmup=run.warmup), flatten("states", run.states)
        kept_draws = relabelled(join(run.draws[0]), settings.specification)
        result = make(data, regressors, settings, kept_draws, states, timing)
        try:
            _show(bar, plan, run, diagnostics.verdict(result._diagnostics), last=True)
            complaint = None if result.converged else verdict_text(result)
        except Exception as error:  # nothing that follows sampling may lose the draws
            complaint = f"The draws are kept, but could not be judged ({error!r}). Save the fit."
    if complaint:
        warn(complaint, ConvergenceWarning)
    return result
