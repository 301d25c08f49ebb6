"""Repeated fits to data simulated from known parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.simulation import Truth, simulate
from smnp_jax.errors import InputError, require_count
from smnp_jax.files import PathLike
from smnp_jax.inference.options import Options, taking_options
from smnp_jax.model.probabilities import DEFAULT_POINTS
from smnp_jax.model.random import make_key
from smnp_jax.model.small import host
from smnp_jax.samplers.running.checkpoint import digest
from smnp_jax.studies.batches import Job, study_settings
from smnp_jax.studies.result import Study, assemble, with_skewness
from smnp_jax.studies.splits import splitter
from smnp_jax.studies.trials import Trial, mean_scores, trial_scores


@taking_options
def simulation_study(
    data: ChoiceData,
    formula: str,
    *,
    beta: ArrayLike | Mapping[str, float],
    sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    model: str = "smnp",
    random_covariance: ArrayLike | None = None,
    models: Sequence[str] = ("mnp", "smnp"),
    datasets: int = 100,
    test_size: float = 0.5,
    seed: int = 0,
    draws: int | None = None,
    max_draws: int = 2000,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Simulate many sets of choices for the variables in `data`, and fit each model to each.

    The result's scores include the "oracle", which knows the parameters, and any households' own.
    `recovery()` gives bias and coverage. The parameters and their `model` are as in `simulate`, and
    the rest as in `split_study`.
    """
    require_count("datasets", datasets)
    given = Options(seed=seed, **options).resuming(checkpoint)
    if given.money is not None and given.random is not None:
        raise InputError("simulate draws no households in money. Leave out money or random.")
    if given.classes or given.shocks or given.instruments or given.demographics:
        raise InputError(
            "simulate draws no classes, demographics, shocks or instrumented prices. Leave those "
            "options out."
        )
    if any(x.of is None for x in parse_formula(formula).states.values()):
        raise InputError(
            "The data sets of a study share their regressors, so those cannot depend on earlier "
            "choices. Call simulate and fit in a loop instead."
        )
    first = simulate(
        data,
        formula,
        beta=beta,
        sigma=sigma,
        delta=delta,
        model=model,
        seed=seed,
        random=given.random,
        random_covariance=random_covariance,
    )
    prepared = given.prepare(first, formula)
    # The choices of each trial travel with it, so the shared copy needs none.
    design = replace(prepared.design, choice=host(np.zeros(len(prepared.data), np.int32)))
    settings = study_settings(prepared, models, given, datasets)
    truth = Truth.of(
        prepared.regressors, prepared.random, beta, sigma, delta, random_covariance, model
    )
    train = splitter(np.arange(len(prepared.data)), "random", datasets, test_size, seed)

    def trial(index: int) -> Trial:
        return Trial(train(index), truth.choices(design, make_key(seed, index, 1)))

    identity: dict[str, object] = {"job": "simulation study", "datasets": int(datasets)}
    identity |= {"test_size": test_size, "parameters": digest(truth[:4])}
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
    known = replace(settings[0].specification, errors=truth.errors)
    kin = (
        x.specification for x in settings if x.specification.errors.family == truth.errors.family
    )
    fitted = with_skewness(next(kin, known))

    def oracle(index: int) -> np.ndarray:
        drawn = jax.tree.map(lambda x: x[None, None], truth.draw(make_key(seed, index, 1)))
        sample, cases = (
            Sample.of(known, drawn, 1, DEFAULT_POINTS, True, design.origin),
            trial(index),
        )
        return mean_scores(trial_scores(sample, prepared, cases, None), cases, prepared.data)

    oracles = np.stack([*map(oracle, range(len(results[settings[0].model_name]["scores"])))])
    values = truth.draw(make_key(seed))
    values = values._replace(factors=fitted.errors.matching(values.theta))
    names = fitted.free_names(prepared.regressors.coefficients, prepared.data.alternatives)
    true = pd.Series(fitted.free_values(values), names, name=truth.errors.family)
    return assemble(job, results, 0.0, oracles, true)
