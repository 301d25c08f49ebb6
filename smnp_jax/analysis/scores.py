"""The paper's scoring rules. Larger is better for all of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from smnp_jax.analysis.integration.logs import log_mean_exp, log_sum_exp
from smnp_jax.analysis.integration.sample import DRAWS, Sample
from smnp_jax.analysis.integration.tiles import seen_in, seen_logs
from smnp_jax.analysis.prediction import cases_to_predict, log_predictive, rows_of, sample_for
from smnp_jax.analysis.unobserved import first_purchases, scorable
from smnp_jax.data.choices.cases import case_weights
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.errors import require_fraction
from smnp_jax.inference.estimate import Estimate
from smnp_jax.model.rows import Rows


def score_names(alternatives: Sequence[str]) -> list[str]:
    return ["HR", "LS", *(f"CLS_{name}" for name in alternatives)]


def pointwise(
    logs: Float[np.ndarray, "N J+1"], choice: Int[np.ndarray, " N"], floor: float | None
) -> Float[np.ndarray, "N J+3"]:
    """Return each case's hit, log score and censored likelihood scores."""
    size = logs.shape[1]
    chosen = np.arange(size) == choice[:, None]
    # Summing the rivals stays exact where 1 - p would round to zero.
    rivals = [log_sum_exp(np.delete(logs, j, axis=1), 1) for j in range(size)]
    scores = np.column_stack([logs[chosen], np.where(chosen, logs, np.transpose(rivals))])
    if floor is not None:
        scores = np.maximum(scores, np.log(floor))
    return np.column_stack([logs.argmax(axis=1) == choice, scores])


def scored(
    sample: Sample, rows: Rows, seen: Int[np.ndarray, "_ N"], floor: float | None
) -> tuple[Float[np.ndarray, "N J+3"], Float[np.ndarray, " N"]]:
    """Return each case's scores, and its log score without the floor.

    That of a ranking is of the whole ranking. The other scores are of the first choice.
    """
    logs, every = log_predictive(sample, rows), np.arange(seen.shape[1])
    scores, exact = pointwise(logs, seen[0], floor), logs[every, seen[0]]
    if len(ranks := seen[2:]):
        exact = log_mean_exp(seen_logs(sample, rows, seen))
        firsts = (ranks == 0) / (ranks == 0).sum(axis=0)  # those that tie for it share it
        scores = np.zeros(scores.shape)
        for j, share in enumerate(firsts[..., None]):
            scores += share * np.where(share > 0, pointwise(logs, 0 * every + j, floor), 0)
        scores[:, 0] = ranks[logs.argmax(axis=1), every] == 0
        scores[:, 1] = exact if floor is None else np.maximum(exact, np.log(floor))
    return scores, exact


def case_scores(
    fit: Estimate,
    data: ChoiceData,
    floor: float | None,
    draws: int = DRAWS,
    points: int | None = None,
    conditional: bool = True,
) -> pd.DataFrame:
    if floor is not None:
        require_fraction("floor", floor)
    rows = rows_of(fit, data, conditional)
    scores = scored(sample_for(fit, rows, draws, points), rows, seen_in(data), floor)[0]
    return pd.DataFrame(scores, columns=score_names(data.alternatives))


def score(
    fit: Estimate,
    new: NewData = None,
    *,
    floor: float | None = None,
    conditional: bool = True,
    draws: int = DRAWS,
    points: int | None = None,
) -> pd.Series:
    """Return the hit rate (HR), the log score (LS) and each censored likelihood score (CLS).

    They are means over the cases, by any weights or counts. A ranking's log score is that of the
    whole ranking, and a dual response's is that of what would be bought. In a market that was not
    fitted, it is that of one unit's choice, averaged over any demand shocks.

    Args:
        new: Data with choices, as in `predict`. By default the scores are in sample.
        floor: Raise smaller probabilities to this before taking logarithms. By default none.
        conditional: As in `predict`.
    """
    data = cases_to_predict(fit, new, True, conditional)
    data = scorable(data, first_purchases(fit, data))
    scores = case_scores(fit, data, floor, draws, points, conditional)
    return pd.Series(np.average(scores, 0, case_weights(data)), scores.columns)
