"""The machinery of a study: batches of posteriors over one copy of the data."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration import Sample
from smnp_jax.analysis.prediction import log_predictive
from smnp_jax.analysis.scores import pointwise
from smnp_jax.data.design import expressions
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import ConvergenceWarning, InputError, require_count, require_fraction, warn
from smnp_jax.files import PathLike
from smnp_jax.inference import diagnostics
from smnp_jax.inference.problem import subset_binder
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.settings import Settings, make_settings
from smnp_jax.model.random import make_key
from smnp_jax.sampling import devices, memory, threads
from smnp_jax.sampling.checkpoint import Arrays, Checkpoint, digest, unpack
from smnp_jax.sampling.chunks import Draws
from smnp_jax.sampling.run import Plan, Problems, join
from smnp_jax.sampling.runner import Runner
from smnp_jax.studies.ledger import Ledger

INTERVAL = 0.95
# A score is a mean over cases, so its integration error is far below any one case's.
_SCORING_DRAWS, _SCORING_POINTS = 200, 11
_SPLITS_A_CORE = 8  # on a CPU a larger batch is no faster, and only delays results


class Trial(NamedTuple):
    """One replication: which cases train, and everyone's choices. The rest test."""

    train: Bool[np.ndarray, " N"]
    choice: Int[np.ndarray, " N"]


def trial_scores(logs: np.ndarray, trial: Trial, floor: float | None) -> np.ndarray:
    """Return the scores in and out of sample. With a floor, the exact log score comes last."""
    scores = pointwise(logs, trial.choice, floor)
    if floor is not None:
        scores = np.column_stack([scores, logs[np.arange(len(logs)), trial.choice]])
    return np.stack([scores[trial.train].mean(axis=0), scores[~trial.train].mean(axis=0)])


def study_settings(
    prepared: Prepared, models: Sequence[str], options: dict[str, Any]
) -> list[Settings]:
    """Check a study's models and sampling options."""
    models = [models] if isinstance(models, str) else list(models)
    if not models or len(set(models)) < len(models):
        raise InputError(f"models must name each model once, as in ('mnp', 'smnp'), not {models}.")
    for factor in prepared.regressors.formula.factors:
        if any(expressions.called(node) in expressions.LEARNING for node in ast.walk(factor.tree)):
            raise InputError(
                f"{factor.text} would learn from the test cases. Use the plain variable, which "
                "each fit standardises by its own training cases, or fixed numbers, as in I(x - "
                "40)."
            )
    return [make_settings(prepared.design, model, **options) for model in models]


@dataclass
class Job:
    """Fit each model to each of `count` trials.

    Attributes:
        identity: What, beside the fields here, a checkpoint must share with this job.
        draws: Kept for each chain, or None to go on until convergence or `max_draws`.
    """

    prepared: Prepared
    settings: list[Settings]
    trial: Callable[[int], Trial]
    count: int
    identity: dict[str, Any]
    draws: int | None
    max_draws: int
    floor: float | None
    batch_size: int | None

    def __post_init__(self) -> None:
        for name in ("draws", "max_draws", "batch_size"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.floor is not None:
            require_fraction("floor", self.floor)
        self.sizes = np.array([self.trial(index).train.sum() for index in range(self.count)])
        for settings in self.settings:
            settings.require_room(self.sizes.max(), self.draws or self.max_draws)

    def _batch_size(self, settings: Settings) -> int:
        each = settings.bytes_needed(self.sizes.max(), self.draws or self.max_draws)
        size = max(memory.free_memory() // (2 * each), 1)
        if jax.default_backend() == "cpu":
            width = devices.vector_width(self.count, self.sizes.max())
            size = min(size, _SPLITS_A_CORE * max(threads.cores(), jax.device_count()) * width)
        return int(threads.agree(min(self.batch_size or size, self.count)))

    def _problems(self, settings: Settings, indices: range) -> Problems:
        design, width = self.prepared.design, int(self.sizes.max())

        def lane(index: int) -> tuple[np.ndarray, ...]:
            train, choice = self.trial(index)
            rows = np.resize(np.flatnonzero(train), width).astype(np.int32)
            return rows, np.arange(width) < train.sum(), choice[rows].astype(np.int32)

        keys = np.stack([make_key(settings.seed, index) for index in indices])
        lanes = tuple(map(np.stack, zip(*map(lane, indices), strict=True)))
        bind = subset_binder(settings.scaling)
        return Problems(keys, lanes, (design, settings.model), bind, width)

    def _assess(self, settings: Settings, index: int, draws: Draws) -> Arrays:
        design: Any = self.prepared.design
        sample = Sample.of(
            draws.theta,
            design.layout,
            settings.specification.skewed,
            _SCORING_DRAWS,
            _SCORING_POINTS,
        )
        logs = log_predictive(sample, design.features, design.available)
        values = settings.specification.free_values(draws.theta)
        divergences = np.rint(np.sum(draws.info.get("diverging", 0)) * settings.thin)
        return {
            "scores": trial_scores(logs, self.trial(index), self.floor),
            "diagnostics": np.array(
                [*diagnostics.judge(draws, settings.specification), values.shape[1], divergences]
            ),
            "estimates": intervals.summarise(values.reshape(-1, values.shape[-1]), INTERVAL),
        }

    def _plan(self, settings: Settings) -> Plan:
        plan = Plan(settings.chains, settings.warmup, settings.thin, self.draws or self.max_draws)
        judge = partial(diagnostics.judge, specification=settings.specification)
        return plan if self.draws else replace(plan, judge=judge)

    def run(self, checkpoint: PathLike | None, progress: bool) -> dict[str, Arrays]:
        """Return each model's results, trial by trial. After Ctrl-C, those that all models have."""
        identity = {
            **self.identity,
            **self.settings[0].to_json(),
            "model": [settings.model_name for settings in self.settings],
            "data": digest(self.prepared.design),
            "formula": self.prepared.regressors.coefficients,
            **{name: getattr(self, name) for name in ("draws", "max_draws", "floor")},
        }
        store = Checkpoint(checkpoint, identity)
        ledger = Ledger(store.read(), [settings.model_name for settings in self.settings])
        try:
            with jax.enable_x64(True), Progress(progress) as bar:
                self._work(ledger, store, bar)
        except KeyboardInterrupt:
            if not (done := ledger.done(ledger.behind())):
                raise
            warn(
                f"Interrupted. The study holds the first {done} of {self.count}.",
                ConvergenceWarning,
            )
        finally:
            store.write(ledger.arrays, now=True)
        done = ledger.done(ledger.behind())
        return jax.tree.map(lambda x: x[:done], ledger.results)

    def _work(self, ledger: Ledger, store: Checkpoint, bar: Progress) -> None:
        """Take the models in turn, a batch at a time, so that an early end leaves pairs."""
        runners: dict[str, Runner] = {}
        size = min(map(self._batch_size, self.settings))
        while (first := ledger.done(model := ledger.behind())) < self.count:
            settings = next(x for x in self.settings if x.model_name == model)
            plan, length = self._plan(settings), min(size, self.count - first)
            length = len(ledger.pending["run.going"]) if ledger.pending else length
            problems = self._problems(settings, range(first, first + length))
            fraction = sum(map(ledger.done, ledger.results)) / (self.count * len(self.settings))
            if model not in runners:
                bar.show("Compiling", fraction, model)
                runners[model] = Runner(
                    settings.kernel, problems, settings.chains, size, self.count
                )
            runner = runners[model]
            if ledger.pending:
                run = unpack(ledger.pending, runner.state_shapes, runner.draw_shapes.info)
            else:
                run = runner.start(problems, plan)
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
            ledger.finish(model, jax.tree.map(lambda *xs: np.stack(xs), *rows))
            store.write(ledger.arrays)
        bar.show("Done", 1)
