"""Repeated train/test splits, as in the paper's Table 2."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import drop_or_refuse
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.errors import InputError, require_count, require_fraction, require_option
from smnp_jax.files import PathLike
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.random import make_key
from smnp_jax.sampling.checkpoint import digest
from smnp_jax.studies.batches import Job, Trial, study_settings
from smnp_jax.studies.result import Study, assemble


def _groups(data: ChoiceData, group: str | None) -> np.ndarray:
    """Number the units that are split: groups of cases, or else the cases themselves."""
    if group is None:
        return np.arange(len(data))
    if (name := labels.find("variable", group, data.variables)) in data.varying:
        raise InputError(f"{name!r} differs within a case, so it cannot group cases. Use an id.")
    codes, texts = labels.factorise(data.individual[name])
    drop_or_refuse(data, np.array(texts)[codes] == "", f"Column {name!r} is missing", False)
    return np.unique(texts, return_inverse=True)[1][codes]


def splitter(
    units: np.ndarray, method: str, splits: int, test_size: float, seed: int
) -> Callable[[int], np.ndarray]:
    """Return the function from a split's number to its mask of training cases."""
    require_option("method", method, ("random", "kfold"))
    require_fraction("test_size", test_size)
    count = int(units.max()) + 1
    held = round(test_size * count)
    if not (1 < splits <= count if method == "kfold" else 0 < held < count):
        option = f"splits between 2 and {count}" if method == "kfold" else "test_size nearer 0.5"
        raise InputError(f"With {count} to split, one side would be empty. Use {option}.")

    def train(index: int) -> np.ndarray:
        key = make_key(seed, index * (method == "random"), 0)
        rank = np.random.RandomState(key).permutation(count)
        return (rank % splits != index if method == "kfold" else rank >= held)[units]

    return train


def split_study(
    data: ChoiceData,
    formula: str,
    models: Sequence[str] = ("mnp", "smnp"),
    splits: int = 300,
    test_size: float = 0.2,
    seed: int = 0,
    *,
    method: str = "random",
    group: str | None = None,
    floor: float | None = None,
    sampler: str = "auto",
    prior: BasePrior | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    max_draws: int = 2000,
    thin: int | None = None,
    start: str | Sequence[float] = "dispersed",
    precision: str = "float32",
    drop_missing: bool = False,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Fit each model to the training cases of many splits, and score it in and out of sample.

    Splits share nothing but the raw data: each is standardised, searched and tuned on its own.

    Args:
        splits: How many. With method="kfold" it is the number of folds.
        test_size: The share held out of each random split.
        method: "random" or "kfold".
        group: An individual variable, such as the household, whose cases stay together.
        floor: As in `Fit.score`. The exact log score is then reported too, as LS_exact.
        draws: Kept for each chain. By default each split goes on until it converges, or has
            `max_draws`.
        batch_size: How many splits run at once. By default it follows the free memory.

    The other arguments are as in `fit`.
    """
    require_count("splits", splits)
    prepared = prepare_data(data, formula, drop_missing, keep=[group] * (group is not None))
    options: dict[str, Any] = {
        "sampler": sampler,
        "prior": prior,
        "chains": chains,
        "warmup": warmup,
    }
    options |= {"thin": thin, "seed": seed, "start": start, "precision": precision}
    settings = study_settings(prepared, models, options)
    units = _groups(prepared.data, group)
    train, choice = (
        splitter(units, method, splits, test_size, seed),
        np.asarray(prepared.data.choice),
    )
    identity = {"job": "split study", "splits": int(splits), "method": method}
    identity |= {"test_size": test_size, "group": digest(units)}
    job = Job(
        prepared,
        settings,
        lambda index: Trial(train(index), choice),
        splits,
        identity,
        draws,
        max_draws,
        floor,
        batch_size,
    )
    # Nadeau and Bengio's correction, for training sets that overlap.
    overlap = float(np.mean(len(choice) / job.sizes - 1))
    return assemble(job, job.run(checkpoint, progress), overlap)
