"""Each household's own coefficients."""

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.data.choices import ids
from smnp_jax.inference.estimate import Estimate, model_of


def panel_effects(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each fitted household's own coefficients, in the data's units, or in money.

    ["mean"], ["lower"] and ["upper"] are each households by coefficients. They are whole
    coefficients, not differences from the population's, and a short history is pulled towards that.
    With classes, they are those of whichever class the household is in.
    """
    model = model_of(fit)
    places, draws = model.specification.tastes.own_coefficients(
        sample_of(fit, None, own=True).drawn
    )
    names = np.array(model.regressors.coefficients, object)[places]
    axes = ids.households(fit.data)[1], intervals.named("random", names)
    return intervals.table(draws, interval, *axes).astype(float)


def part_worths(fit: Estimate) -> pd.DataFrame:
    """Return each respondent's posterior mean of every coefficient, shared ones too.

    With `money=` they are in money.
    """
    own, names = panel_effects(fit)["mean"], model_of(fit).regressors.coefficients
    shared = model_of(fit).free_values[..., : len(names)].mean(axis=(0, 1))
    table = pd.DataFrame([shared] * len(own), own.index, intervals.named("coefficient", names))
    table.update(own)
    return table
