"""Each household's own coefficients."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.design import expressions
from smnp_jax.errors import listing
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of


def _own(fit: Estimate) -> tuple[Int[np.ndarray, " R"], Float[np.ndarray, "S H R"], np.ndarray]:
    """Also return the population's coefficients under the same draws."""
    sample, tastes = sample_of(fit, None, own=True), model_of(fit).specification.tastes
    return *tastes.own_coefficients(sample.drawn), tastes.reported(sample.draws)


def _interactions(fit: Estimate, place: int) -> Iterator[tuple[int, Float[np.ndarray, " H"]]]:
    """Yield the coefficients of this term times the chooser's variables, and those variables."""
    regressors, number = model_of(fit).regressors, ids.households(fit.data)[0]
    column, owner = regressors.entries[place]
    own = {(x.text, level) for x, level in column.factors}
    for other, (wider, whose) in enumerate(regressors.entries):
        extra = [(x, level) for x, level in wider.factors if (x.text, level) not in own]
        names = [expressions.names(x.tree) for x, _ in extra]
        alike = (wider.part, whose) == (column.part, owner) and len(wider.factors) == len(
            own
        ) + len(extra)
        if (
            alike
            and extra
            and all(x and all(labels.match(y, fit.data.individual) for y in x) for x in names)
        ):
            parts = ((regressors.evaluate(x, fit.data)[:, 0], level) for x, level in extra)
            values = np.prod([x if level is None else x == level for x, level in parts], axis=0)
            yield other, np.bincount(number, values) / np.bincount(number)


def panel_effects(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return each fitted household's own coefficients, in the data's units, or in money.

    ["mean"], ["lower"] and ["upper"] are each households by coefficients. They are whole
    coefficients, not differences from the population's, and a short history is pulled towards that.
    They include what demographics add, and what terms such as price:income add at the household's
    mean income. With classes, they are those of whichever class the household is in.
    """
    (places, own, shared), names = (
        _own(fit),
        np.array(model_of(fit).regressors.coefficients, object),
    )
    draws, added = own.copy(), []
    for r, place in enumerate(places):
        for other, values in _interactions(fit, place):
            slopes = (
                own[..., places == other][..., 0] if other in places else shared[:, other, None]
            )
            draws[..., r] += slopes * values
            added.append(names[other])
    axes = ids.households(fit.data)[1], intervals.named("random", names[places])
    table = intervals.table(draws, interval, *axes).astype(float)
    return (
        HeadedTable.of(table, f"These include {listing(added)} at each household's own values.")
        if added
        else table
    )


def part_worths(fit: Estimate) -> pd.DataFrame:
    """Return each respondent's posterior mean of every coefficient, shared ones too.

    With `money=` they are in money. An interaction has a column of its own, and is in no other.
    """
    (places, own, _), names = _own(fit), model_of(fit).regressors.coefficients
    means = np.tile(
        model_of(fit).free_values[..., : len(names)].mean(axis=(0, 1)), (own.shape[1], 1)
    )
    means[:, places] = own.mean(axis=0)
    return pd.DataFrame(means, ids.households(fit.data)[1], intervals.named("coefficient", names))
