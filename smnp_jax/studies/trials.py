"""One replication of a study: its cases, and its scores."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.tiles import seen_in
from smnp_jax.analysis.scores import scored
from smnp_jax.data.choices.cases import offered, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.model.rows import Rows

# A score is a mean over cases, so its integration error is far below any one case's.
SCORING_DRAWS, SCORING_POINTS = 200, 11


class Trial(NamedTuple):
    """One replication: which cases train, and everyone's choices. The rest test."""

    train: Bool[np.ndarray, " N"]
    choice: Int[np.ndarray, " N"]


def trial_rows(prepared: Prepared, trial: Trial) -> Rows:
    """Return all cases. A household with any training case has its own coefficients."""
    rows = Rows.of(np.asarray(prepared.design.features), offered(prepared.data).T)
    if prepared.design.household is None:
        return rows
    household = np.asarray(prepared.design.household)
    if prepared.design.traits is not None:
        rows = rows._replace(traits=np.asarray(prepared.design.traits)[:, household])
    return rows._replace(
        household=np.where(np.isin(household, household[trial.train]), household, -1)
    )


def trial_scores(
    sample: Sample, prepared: Prepared, trial: Trial, floor: float | None
) -> np.ndarray:
    """Return each case's scores. With a floor, the exact log score comes last."""
    rows, seen = trial_rows(prepared, trial), seen_in(prepared.data, trial.choice)
    scores, exact = scored(sample, rows, seen, floor)
    return scores if floor is None else np.column_stack([scores, exact])


def mean_scores(scores: np.ndarray, trial: Trial, data: ChoiceData) -> np.ndarray:
    """Return the mean scores in and out of sample."""
    weights = weights_of(data)
    return np.stack([np.average(scores[x], 0, weights[x]) for x in (trial.train, ~trial.train)])
