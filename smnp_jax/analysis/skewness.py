"""Whether there is skewness, and whose."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.comparison import convergence_lines, leave_out
from smnp_jax.analysis.integration.sample import DRAWS, sample_of
from smnp_jax.errors import InputError
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.error_terms.normal import NormalErrors

CLEAR = 0.975  # the probability of a sign at which the 95% interval leaves out zero
_MOST_NAMED = 5  # rivals in one statement, and statements in one answer


class Skew(NamedTuple):
    """An alternative's skew to one side of some rivals, each by `probability` or more."""

    alternative: str
    side: str
    rivals: tuple[str, ...]
    everyone: bool
    probability: float

    def __str__(self) -> str:
        *others, last = self.rivals
        if len(others) >= _MOST_NAMED:
            others, last = others[: _MOST_NAMED - 1], f"{len(others) + 2 - _MOST_NAMED} others"
        whom = f"{', '.join(others)} and {last}" if others else last
        chance = "above 0.99" if self.probability > 0.99 else f"{self.probability:.2f}"
        least = " or more" if others and self.probability <= 0.99 else ""
        whom = "every rival" if self.everyone and others else whom
        return (
            f"{self.alternative} is skewed to the {self.side} of {whom}, "
            f"with probability {chance}{least}"
        )


class Findings(NamedTuple):
    """The clear skews, and the likeliest one whether or not it is clear.

    `favoured` is the alternative that the prior treats differently, if there is one.
    """

    clear: tuple[Skew, ...]
    likeliest: Skew
    favoured: str | None

    @property
    def answer(self) -> str:
        if self.clear:
            more = "; and more" if len(self.clear) > _MOST_NAMED else ""
            return f"There is skewness: {'; '.join(map(str, self.clear[:_MOST_NAMED]))}{more}."
        return f"There is no clear skewness. At the most, {self.likeliest}."

    @property
    def caveats(self) -> list[str]:
        if self.favoured is None:
            return []
        return [
            f"The prior treats the first alternative, {self.favoured}, differently, and that can "
            "decide which one looks skewed. For one answer in any order, fit with "
            "prior=smnp_jax.ExchangeablePrior()."
        ]


def _pairwise_draws(fit: Estimate) -> Float[np.ndarray, "S J+1 J+1"]:
    if fit.model != "smnp":
        raise InputError(f'A fit of model="{fit.model}" has no skewness. Fit with model="smnp".')
    if not (errors := model_of(fit).specification.errors).skewed:
        raise InputError(" ".join(errors.notes(True)))
    assert isinstance(errors, NormalErrors)
    draws = sample_of(fit, None if errors.dense else DRAWS).draws
    delta = np.pad(draws.theta.delta, ((0, 0), (0, 1)))
    sigma = np.pad(errors.scale_matrices(draws), ((0, 0), (0, 1), (0, 1)))
    own = np.diagonal(sigma, axis1=1, axis2=2)
    squares = own[:, :, None] + own[:, None] - 2 * sigma + np.eye(own.shape[1])
    return (delta[:, :, None] - delta[:, None]) / np.sqrt(squares)


def pairwise_skewness(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return the skewness of each row's utility minus each column's, between -1 and 1.

    It is (δ_row - δ_column) / √(Σ_rr + Σ_cc - 2 Σ_rc), which is free of the base and the scale.
    The table has ["mean"], ["lower"], ["upper"] and ["p_positive"], each alternatives by
    alternatives. On the diagonal the skewness is zero, and `p_positive` is one half.
    """
    draws = _pairwise_draws(fit)
    rows, columns = (intervals.named(name, fit.alternatives) for name in ("alternative", "against"))
    draws = np.where(np.abs(draws) < 1e-12, 0, draws)  # pairs whose errors are alike by the model
    positive = (1 + np.sign(draws).mean(axis=0, keepdims=True)) / 2
    summary = np.concatenate([intervals.summarise(draws, interval), positive])
    return intervals.frame(summary, rows, columns, (*intervals.STATISTICS, "p_positive"))


def findings(fit: Estimate) -> Findings:
    """Cover the clear pairs with few statements, in a way that ignores the alternatives' order."""
    table, names = pairwise_skewness(fit), sorted(fit.alternatives)
    mean, positive = (table[x].loc[names, names].to_numpy() for x in ("mean", "p_positive"))
    chances = {"right": positive, "left": 1 - positive}
    standing = np.abs(mean.sum(axis=1))  # a pair is told from the side of the one that stands out

    def skew(row: int, side: str, rivals: np.ndarray) -> Skew:
        whom = tuple(name for name, is_rival in zip(names, rivals, strict=True) if is_rival)
        least = float(chances[side][row, rivals].min())
        return Skew(names[row], side, whom, len(whom) == len(names) - 1, least)

    views = [(row, side) for row in range(len(names)) for side in chances]
    untold, clear = np.maximum(positive, 1 - positive) >= CLEAR, []
    while untold.any():
        told = {(row, side): untold[row] & (chances[side][row] >= CLEAR) for row, side in views}
        row, side = max(views, key=lambda view: (told[view].sum(), standing[view[0]]))
        clear.append(skew(row, side, chances[side][row] >= CLEAR))
        untold[row, told[row, side]] = untold[told[row, side], row] = False
    row, side = max(views, key=lambda x: (chances[x[1]][x[0]].max().round(9), standing[x[0]]))
    others = np.where(np.arange(len(names)) == row, -1, chances[side][row])
    likeliest = skew(row, side, np.arange(len(names)) == others.argmax())
    ordered = len(names) > 2 and not fit.prior.exchangeable
    return Findings(tuple(clear), likeliest, fit.alternatives[0] if ordered else None)


def skewness(fit: Estimate, mnp: Estimate | None = None, *, interval: float = 0.95) -> HeadedTable:
    """Say in words which alternatives are skewed against which, above δ relative to the base.

    Args:
        mnp: The MNP fit to the same data. With it, the answer includes the predictive gain.
    """
    found = findings(fit)
    if mnp is not None and not (isinstance(mnp, Estimate) and mnp.model == "mnp"):
        raise InputError('mnp must be a fit made with model="mnp".')
    names = intervals.named("alternative", fit.alternatives[:-1])
    delta = fit.posterior["delta"].to_numpy().reshape(-1, len(names))
    table = pd.DataFrame(intervals.summarise(delta, interval).T, names, list(intervals.STATISTICS))
    table["p_positive"], table["p_negative"] = (delta > 0).mean(axis=0), (delta < 0).mean(axis=0)
    fits = {"SMNP": fit} if mnp is None else {"MNP": mnp, "SMNP": fit}
    advice = ["Give the MNP fit too, to see whether skewness improves prediction."]
    loo, reading = (None, advice) if mnp is None else leave_out(fits)
    lines = [*convergence_lines(fits), found.answer, *reading, *found.caveats]
    lines.append(
        f"The table is δ, relative to {fit.data.base}. pairwise_skewness() has every pair."
    )
    result = HeadedTable.of(table, "\n".join(lines))
    result.loo = loo
    return result
