"""How much each attribute matters, as conjoint studies report it."""

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import (
    changed,
    good_of,
    goods,
    is_categorical,
    levels_of,
    observed,
    situation,
)
from smnp_jax.analysis.economics.willingness import mean_regressors, population_coefficients
from smnp_jax.analysis.markets.any_market import as_product
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate

_HOUSEHOLDS = 256  # from the population, under each draw
_STEPS = 9  # over a number's range, since its best value may lie inside


def importance(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each attribute's share of the range of utility that the attributes span together.

    An attribute's range is the gap between its best and its worst value in the fitted data, with
    the others at their means. So it depends on the values that the study tried. Shares are taken
    for each household, and then averaged over the population and the products.
    """
    fit = as_product(fit)
    if not (names := list(fit.data.varying)):
        raise InputError("No variable differs between the alternatives, so there is no attribute.")
    case, beta = situation(fit, "means", None), population_coefficients(fit, _HOUSEHOLDS)
    ranges = np.zeros((*beta.shape[:2], len(names)))
    for k, name in enumerate(names):
        seen = {x: observed(fit, name, good_of(fit, x)) for x in goods(fit)}
        owners = [x for x, each in seen.items() if len(each)]
        every = np.concatenate([*seen.values()])
        values = (
            levels_of(fit, name)
            if is_categorical(fit, name)
            else np.linspace(every.min(), every.max(), _STEPS)
        )
        columns = np.stack(
            [
                mean_regressors(fit, changed(fit, case, {name: dict.fromkeys(owners, x)}))
                for x in values
            ]
        )
        for owner in owners:
            ranges[..., k] += np.ptp(beta @ columns[:, good_of(fit, owner)].T, axis=2) / len(owners)
    shares = (ranges / ranges.sum(axis=2, keepdims=True)).mean(axis=1)
    summary = intervals.summarise(shares, interval).T
    table = pd.DataFrame(summary, intervals.named("attribute", names), list(intervals.STATISTICS))
    return intervals.noted(fit, table.sort_values("mean", ascending=False))
