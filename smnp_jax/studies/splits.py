"""Repeated train/test splits, as in the paper's Table 2."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import drop_or_refuse
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.errors import InputError, require_count, require_fraction, require_option
from smnp_jax.files import PathLike
from smnp_jax.inference.options import Options, taking_options
from smnp_jax.inference.settings import FEWEST
from smnp_jax.model.random import make_key
from smnp_jax.samplers.running.checkpoint import digest
from smnp_jax.studies import stopping
from smnp_jax.studies.batches import Job, study_settings
from smnp_jax.studies.result import Study, assemble
from smnp_jax.studies.trials import Trial

_SPLITS = 300  # as in the paper


def _holdout(data: ChoiceData, holdout: str | None, group: str | None, single: bool) -> str | None:
    """Return what a panel holds out, or None for a split of cases or of some other group."""
    if data.history is not None and group is not None:
        raise InputError(
            "With terms such as last(), a held-out choice would enter the history of a fitted "
            "case. "
            'Leave group out, and use holdout="households" or "last".'
        )
    if holdout is None:
        return "households" if data.panel is not None and group is None else None
    require_option("holdout", holdout, ("households", "last"))
    if data.panel is None or group is not None:
        raise InputError("holdout needs data read with panel=, and takes the place of group=.")
    if holdout == "last" and not single:
        raise InputError(
            "Each household's last cases make one split only. Leave splits and method out, or "
            'use holdout="households".'
        )
    if holdout == "last" and data.time is None:
        remedy = 'Read the data with time=, or use holdout="households".'
        ids.require_order_in_time(data, 'holdout="last"', remedy)
    return holdout


def _earlier_cases(households: np.ndarray, time: np.ndarray | None, test_size: float) -> np.ndarray:
    """Mark all but the last share of each household's cases. Each keeps at least one."""
    require_fraction("test_size", test_size)
    sizes = np.bincount(households)
    kept = np.maximum(sizes - np.floor(test_size * sizes + 0.5), 1)
    if (kept == sizes).all():
        raise InputError("No household has enough cases to hold one out. Raise test_size.")
    order = pd.Series(np.arange(len(households)) if time is None else time)
    return order.groupby(households).rank(method="min").to_numpy() <= kept[households]


def _groups(data: ChoiceData, group: str | None) -> np.ndarray:
    """Number the units that are split: groups of cases, or else the cases themselves."""
    if group is None and (markets := ids.markets(data)) is not None:  # its counts stay together
        return markets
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


@taking_options
def split_study(
    data: ChoiceData,
    formula: str,
    models: Sequence[str] = ("mnp", "smnp"),
    splits: int | None = None,
    test_size: float = 0.2,
    seed: int = 0,
    *,
    method: str = "random",
    group: str | None = None,
    holdout: str | None = None,
    until: str = "parameters",
    floor: float | None = None,
    draws: int | None = None,
    max_draws: int = 2000,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Fit each model to the training cases of many splits, and score it in and out of sample.

    Each split is standardised by its own training cases, and samples their posterior. Unless
    `warmup` is given, the collapsed sampler searches and tunes once, and every split starts there.

    Args:
        splits: How many, by default 300. With method="kfold" it is the number of folds.
        test_size: The share held out of each random split.
        method: "random" or "kfold".
        group: An individual variable, such as the household, whose cases stay together.
        holdout: What a panel holds out. "households", the default, holds out whole ones, and
            scores them by the population. "last" holds out the last `test_size` of each one's
            cases, by time or else by row, and scores them by its own coefficients. That makes
            one split, whose test is clustered by household.
        until: "parameters" is the rule of `fit`. "scores" stops a split much sooner, once its
            scores have converged, by default with two chains. Its estimates are then rougher.
        floor: As in `Fit.score`. The exact log score is then reported too, as LS_exact.
        draws: Kept for each chain. By default each split goes on until it converges, or has
            `max_draws`.
        batch_size: How many splits run at once. By default it follows the free memory.

    The other arguments are as in `fit`.
    """
    splits = (1 if holdout == "last" else _SPLITS) if splits is None else splits
    require_count("splits", splits)
    require_option("value of until", until, ("parameters", "scores"))
    given = Options(seed=seed, **options).resuming(checkpoint)
    prepared = given.prepare(data, formula, [] if group is None else [group], checkpoint)
    fewest = stopping.CHAINS if until == "scores" else FEWEST
    settings = study_settings(prepared, models, given, splits, fewest)
    if until == "scores" and not settings[0].sampler.exact:
        raise InputError("The approximate sampler has no chain to stop. Leave until out.")
    holdout = _holdout(prepared.data, holdout, group, splits == 1 and method == "random")
    units = _groups(prepared.data, group) if holdout is None else ids.households(prepared.data)[0]
    choice = np.asarray(prepared.data.choice)

    def last(index: int) -> np.ndarray:
        return _earlier_cases(units, prepared.data.time, test_size)

    train = last if holdout == "last" else splitter(units, method, splits, test_size, seed)
    identity = {"job": "split study", "splits": int(splits), "method": method}
    identity |= {"test_size": test_size, "group": digest(units), "holdout": holdout}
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
        until,
        alike=True,
    )
    # Nadeau and Bengio's correction, for training sets that overlap.
    overlap = float(np.mean(len(choice) / job.sizes - 1))
    return assemble(job, job.run(checkpoint, progress), overlap)
