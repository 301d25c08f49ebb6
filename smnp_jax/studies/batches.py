"""The machinery of a study: batches of posteriors over one copy of the data."""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration import auditing
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.data.design import expressions
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import (
    InputError,
    require_count,
    require_fraction,
    warn_interrupted,
)
from smnp_jax.files import PathLike
from smnp_jax.inference.conflicts import require_compatible
from smnp_jax.inference.options import Options
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.settings import FEWEST, Settings
from smnp_jax.model.draws import Draws
from smnp_jax.model.integration.tiling import on_cpu
from smnp_jax.model.small import host
from smnp_jax.samplers.approximate.fitting import approximate
from smnp_jax.samplers.audit import Audit
from smnp_jax.samplers.running import devices, memory, threads
from smnp_jax.samplers.running.checkpoint import (
    Arrays,
    Checkpoint,
    digest,
    predates_origins,
    unpack,
)
from smnp_jax.samplers.running.resident import take
from smnp_jax.samplers.running.run import Plan, Problems, Run, Verdict, join
from smnp_jax.samplers.running.runner import Runner
from smnp_jax.studies import stopping
from smnp_jax.studies.lanes import Lanes
from smnp_jax.studies.partial_results import Ledger
from smnp_jax.studies.pilot import FORGETTING, Pilot, pilot_chains
from smnp_jax.studies.trials import (
    SCORING_DRAWS,
    SCORING_POINTS,
    Trial,
    mean_scores,
    trial_rows,
    trial_scores,
)

INTERVAL = 0.95
_AUDITED = 4  # draws of each later trial: enough to tell an error that is several times too large
_SPLITS_A_CORE = 8  # on a CPU a larger batch is no faster, and only delays results


def study_settings(
    prepared: Prepared, models: Sequence[str], options: Options, trials: int, fewest: int = FEWEST
) -> list[Settings]:
    """Check a study's models and sampling options. By default its trials share a fit's chains."""
    models = [models] if isinstance(models, str) else list(models)
    if not models or len(set(models)) < len(models):
        raise InputError(f"models must name each model once, as in ('mnp', 'smnp'), not {models}.")
    require_compatible({"study", *(["instruments"] if options.instruments else [])})
    for factor in prepared.regressors.formula.factors:
        if any(expressions.called(node) in expressions.LEARNING for node in ast.walk(factor.tree)):
            raise InputError(
                f"{factor.text} would learn from the test cases. Use the plain variable, which "
                "each fit standardises by its own training cases, or fixed numbers, as in I(x - "
                "40)."
            )
    found = [options.for_model(model, models).settings(prepared, model) for model in models]
    if options.chains is not None or not found[0].sampler.exact:
        return found
    filling = 1 if on_cpu() else min(x.chains for x in found)
    return [x.with_chains(max(math.ceil(filling / trials), fewest)) for x in found]


@dataclass
class Job:
    """Fit each model to each of `count` trials.

    Attributes:
        identity: What, beside the fields here, a checkpoint must share with this job.
        draws: Kept for each chain, or None to go on until convergence or `max_draws`.
        until: What must converge.
        alike: The trials' posteriors are so alike that they may share one search and tuning.
    """

    prepared: Prepared
    settings: list[Settings]
    trial: Callable[[int], Trial]
    count: int
    identity: dict[str, object]
    draws: int | None
    max_draws: int
    floor: float | None
    batch_size: int | None
    until: str = "parameters"
    alike: bool = False

    def __post_init__(self) -> None:
        for name in ("draws", "max_draws", "batch_size"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.floor is not None:
            require_fraction("floor", self.floor)
        self._lanes: dict[tuple[str, int, str], Lanes] = {}
        self.sizes = np.array([self.trial(index).train.sum() for index in range(self.count)])
        for settings in self.settings:
            settings.require_room(self.sizes.max(), self.draws or self.max_draws)

    def _batch_size(self, settings: Settings) -> int:
        each = settings.bytes_needed(self.sizes.max(), self.draws or self.max_draws)
        size = max(memory.host_memory() // (2 * each), 1)
        if on_cpu():
            width = devices.vector_width(self.count, self.sizes.max())
            size = min(size, _SPLITS_A_CORE * max(threads.cores(), jax.device_count()) * width)
        return int(threads.agree(min(self.batch_size or size, self.count)))

    def _problems(self, settings: Settings, indices: range, filled: bool = False) -> Problems:
        """If `filled`, test cases take up the room that the compiled program has to spare."""
        if (name := (settings.model_name, settings.nodes, settings.precision)) not in self._lanes:
            self._lanes[name] = Lanes(self.prepared.design, settings, self.trial, self.count)
        return self._lanes[name].problems(indices, filled)

    def _audit(self, settings: Settings, index: int, draws: Draws) -> Audit:
        """The first trial's decides the integral of all, so it is as thorough as a fit's."""
        trial, design = self.trial(index), self.prepared.design
        fitted = replace(design, choice=host(trial.choice), mask=host(trial.train))
        count = _AUDITED if index else auditing.DRAWS
        return auditing.audit(settings, draws, fitted, trial_rows(self.prepared, trial), count)

    def _assess(
        self, settings: Settings, index: int, draws: Draws, verdict: Verdict | None = None
    ) -> Arrays:
        trial, draws = self.trial(index), settings.specification.tastes.relabelled(draws)
        origin = self.prepared.design.origin
        sample = Sample.of(
            settings.specification, draws, SCORING_DRAWS, SCORING_POINTS, True, origin
        )
        scores = trial_scores(sample, self.prepared, trial, self.floor)
        values = settings.specification.free_values(draws)
        divergences = np.rint(np.sum(draws.info.get("diverging", 0)) * settings.thin)
        verdict, audited = verdict or self._judge(settings, index, draws), {}
        if settings.nodes:
            audited = (audit := self._audit(settings, index, draws)).arrays()
            verdict = verdict._replace(passed=verdict.passed and audit.passed)
        return {
            **({"held_out": scores[~trial.train]} if self.count == 1 else {}),
            "scores": mean_scores(scores, trial, self.prepared.data),
            "diagnostics": np.array([*verdict, values.shape[1], divergences]),
            "estimates": intervals.summarise(values.reshape(-1, values.shape[-1]), INTERVAL),
            **audited,
        }

    def _judge(self, settings: Settings, index: int, draws: Draws) -> Verdict:
        if self.until == "parameters":
            return settings.judge(draws)
        return stopping.judge_scores(
            draws, settings.specification, self.prepared, self.trial(index)
        )

    def _plan(self, settings: Settings, first: int) -> Plan:
        plan = replace(settings.plan, draws=self.draws or self.max_draws, flexible=False)
        if self.until == "scores":
            plan = replace(plan, first_check=stopping.FIRST_CHECK)
        if self.draws:
            return plan
        return replace(plan, judge=lambda draws, place: self._judge(settings, first + place, draws))

    def _begin(
        self, settings: Settings, runner: Runner, ledger: Ledger, problems: Problems, plan: Plan
    ) -> tuple[Run, Plan]:
        """Resume the batch in progress, or start one from the pilot, or else from nothing."""
        model = settings.model_name
        shared = self.alike and self.count > 1 and plan.warmup < settings.longest_warmup
        tuned = replace(plan, warmup=FORGETTING[self.until], tuned=True)
        if ledger.pending:
            run = unpack(ledger.pending, runner.state_shapes, runner.info_shapes)
            return run, tuned if ledger.pilots[model] else plan
        if not (shared and settings.kernel.restart):
            return runner.start(problems, plan), plan
        if not ledger.pilots[model]:
            nearly_all = self._problems(settings, range(1), filled=True)
            ledger.pilots[model] = Pilot.run(runner, nearly_all, settings.plan).arrays()
        pilot = Pilot.read(ledger.pilots[model], runner)
        starts = pilot.starts(problems.keys, settings.superchains or settings.chains)
        starts = starts[:, np.arange(settings.chains) % starts.shape[1]]
        return runner.restart(problems, tuned, pilot.tuning, starts), tuned

    def _other_errors(self) -> list[object]:
        """Return those of any model whose errors and prior the first one's do not tell."""
        first = self.settings[0].specification.errors.family
        return [x.identity() for x in self.settings if x.specification.errors.family != first]

    def run(self, checkpoint: PathLike | None, progress: bool) -> dict[str, Arrays]:
        """Return each model's results, trial by trial. After Ctrl-C, those that all models have."""
        if predates_origins(checkpoint):
            self.prepared = self.prepared.without_origins()
        identity = {
            **self.identity,
            **self.settings[0].identity(),
            "model": [settings.model_name for settings in self.settings],
            "other errors": self._other_errors() or None,
            "data": digest(self.prepared.design),
            **self.prepared.identity(),
            **{name: getattr(self, name) for name in ("draws", "max_draws", "floor")},
            "until": None if self.until == "parameters" else self.until,
        }
        store = Checkpoint(checkpoint, identity)
        ledger = Ledger(store.read(), {x.model_name: x.integral() for x in self.settings})
        self.settings = [settings.resuming(store.version) for settings in self.settings]
        try:
            with jax.enable_x64(True), Progress(progress) as bar:
                work = self._work if self.settings[0].sampler.exact else self._approximate
                work(ledger, store, bar)
        except (KeyboardInterrupt, Exception) as error:
            if not ((done := ledger.done(ledger.behind())) and threads.is_alone()):
                raise
            warn_interrupted(error, f"The study holds the first {done} of {self.count}")
        finally:
            store.write(ledger.arrays, now=True)
        done = ledger.done(ledger.behind())
        self.settings = [self._settings_of(x, ledger) for x in ledger.results]
        return jax.tree.map(lambda x: x[:done], ledger.results)

    def _settings_of(self, model: str, ledger: Ledger) -> Settings:
        settings = next(x for x in self.settings if x.model_name == model)
        return settings.with_integral(ledger.integrals[model])

    def _approximate(self, ledger: Ledger, store: Checkpoint, bar: Progress) -> None:
        """Take the trials one by one. Each uses every core, and has no R-hat or ESS."""
        while (index := ledger.done(model := ledger.behind())) < self.count:
            settings = self._settings_of(model, ledger)
            bar.show("Fitting", index / self.count, f"{model} {index + 1} of {self.count}")
            problems = self._problems(settings, range(index, index + 1))
            design, fitted = problems.bind(take(problems.lanes, 0), problems.shared)
            found = approximate(
                design,
                fitted,
                int(problems.keys[0, 0]),
                self.draws or SCORING_DRAWS * 2,
                lambda *_: None,
            )
            verdict = Verdict(np.nan, np.nan, np.nan, not found.check.failures)
            row = self._assess(settings, index, found.draws, verdict)
            ledger.finish(model, jax.tree.map(lambda x: x[None], row))
            store.write(ledger.arrays)

    def _work(self, ledger: Ledger, store: Checkpoint, bar: Progress) -> None:
        """Take the models in turn, a batch at a time, so that an early end leaves pairs."""
        runners: dict[str, Runner] = {}
        size = min(map(self._batch_size, self.settings))
        while (first := ledger.done(model := ledger.behind())) < self.count:
            settings = self._settings_of(model, ledger)
            plan, length = self._plan(settings, first), min(size, self.count - first)
            length = len(ledger.pending["run.going"]) if ledger.pending else length
            problems = self._problems(settings, range(first, first + length))
            fraction = sum(map(ledger.done, ledger.results)) / (self.count * len(self.settings))
            if model not in runners:
                bar.show("Compiling", fraction, model)
                runners[model] = Runner(
                    settings.kernel,
                    problems,
                    settings.chains,
                    size,
                    self.count,
                    settings.superchains,
                    pilot_chains(settings.chains),
                )
            runner = runners[model]
            run, plan = self._begin(settings, runner, ledger, problems, plan)
            for run in runner.advance(problems, plan, run):  # noqa: B020 - the last one is the result
                ledger.run = run
                store.write(ledger.arrays)
                bar.show(
                    "Fitting",
                    fraction,
                    f"{model} {first + 1}-{first + length} of {self.count}, step {run.step:,}",
                )
            rows = [
                self._assess(settings, first + i, join(pieces))
                for i, pieces in enumerate(run.draws)
            ]
            if not first and (audit := Audit.among(rows[0])) and not audit.passed:
                ledger.begin_again(model, settings.finer(audit).integral())
                del runners[model]
            else:
                ledger.finish(model, jax.tree.map(lambda *xs: np.stack(xs), *rows))
            store.write(ledger.arrays)
        bar.show("Done", 1)
