"""Each household's own coefficients."""

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.data.choices import ids
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate, model_of


def panel_effects(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each fitted household's random coefficients, in the data's units, or in money.

    ["mean"], ["lower"] and ["upper"] are each households by coefficients. They are whole
    coefficients, not differences from the population's, and a short history is pulled towards that.
    """
    model = model_of(fit)
    if model.specification.classes is not None:
        raise InputError("This fit has classes. See class_membership() and class_coefficients().")
    if (terms := model.specification.random) is None:
        raise InputError(
            "Everyone has the same coefficients in this fit. Read the data with panel=, and fit "
            'with random=, as in random="1 + log(price)".'
        )
    sample = sample_of(fit, None, own=True)
    assert sample.own is not None
    own = sample.own
    if sample.origin is not None:  # a household's slope on a logarithm moves its intercepts too
        own = sample.origin.units[np.ix_(terms.places, terms.places)].astype(own.dtype) @ own
    draws = (own + sample.beta[:, terms.places, None].astype(own.dtype)).mT
    draws *= terms.reporting_units(sample.beta)[:, None, terms.places].astype(own.dtype)
    names = terms.names(model.regressors.coefficients)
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
