"""Repeated fits to data simulated from known parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.prediction import log_predictive
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.data.simulation import given_parameters, identified, simulate
from smnp_jax.errors import require_count
from smnp_jax.files import PathLike
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.probabilities import DEFAULT_POINTS
from smnp_jax.model.random import make_key
from smnp_jax.model.simulate import draw_choices
from smnp_jax.sampling.checkpoint import digest
from smnp_jax.sampling.chunks import Draws
from smnp_jax.studies.batches import Job, study_settings
from smnp_jax.studies.result import Study, assemble
from smnp_jax.studies.splits import splitter
from smnp_jax.studies.trials import Trial, mean_scores, trial_rows, trial_scores


def simulation_study(
    data: ChoiceData,
    formula: str,
    *,
    beta: ArrayLike | Mapping[str, float],
    sigma: ArrayLike,
    delta: ArrayLike | None = None,
    models: Sequence[str] = ("mnp", "smnp"),
    datasets: int = 100,
    test_size: float = 0.5,
    seed: int = 0,
    factors: int | None = None,
    sampler: str = "auto",
    prior: BasePrior | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int = 2000,
    thin: int | None = None,
    precision: str = "float32",
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Simulate many sets of choices for the variables in `data`, and fit each model to each.

    The result's scores include the "oracle", which knows the parameters, and `recovery()` gives
    bias and coverage. The parameters are as in `simulate`, and the rest as in `split_study`.
    """
    require_count("datasets", datasets)
    prepared = prepare_data(
        simulate(data, formula, beta=beta, sigma=sigma, delta=delta, seed=seed), formula
    )
    # The choices of each trial travel with it, so the shared copy needs none.
    design: Any = replace(prepared.design, choice=np.zeros_like(prepared.design.choice))  # type: ignore[arg-type]
    options: dict[str, Any] = {
        "sampler": sampler,
        "factors": factors,
        "prior": prior,
        "chains": chains,
        "warmup": warmup,
    }
    settings = study_settings(
        prepared, models, options | {"thin": thin, "seed": seed, "precision": precision}
    )
    given = given_parameters(prepared.regressors, beta, sigma, delta)
    train = splitter(np.arange(len(data)), "random", datasets, test_size, seed)
    with jax.enable_x64(True):
        truth, mean = identified(*given), design.mean(given[0])

    def trial(index: int) -> Trial:
        with jax.enable_x64(True):
            choice = draw_choices(make_key(seed, index, 1), mean, *given[1:], design.available)
        return Trial(train(index), np.asarray(choice))

    identity = {"job": "simulation study", "datasets": int(datasets), "test_size": test_size}
    identity["parameters"] = digest(given)
    job = Job(
        prepared._replace(design=design),
        settings,
        trial,
        datasets,
        identity,
        draws,
        max_draws,
        None,
        batch_size,
    )
    results = job.run(checkpoint, progress)
    skewed = replace(settings[0].specification, skewed=True)
    known = Draws(jax.tree.map(lambda x: x[None, None], truth), {})
    logs = log_predictive(
        Sample.of(replace(skewed, factors=0), known, 1, DEFAULT_POINTS),
        trial_rows(prepared, trial(0)),
    )
    trials = map(trial, range(len(results[settings[0].model_name]["scores"])))
    oracle = np.stack([mean_scores(trial_scores(logs, x, None), x, prepared.data) for x in trials])
    return assemble(job, results, 0.0, oracle, skewed.free_values(truth))
