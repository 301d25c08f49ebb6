"""Households' coefficients, and what those multiply: for questions about utility itself."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from smnp_jax.analysis.economics.covariates import full_values
from smnp_jax.analysis.economics.demand import derivative
from smnp_jax.analysis.integration.sample import DRAWS, sample_of
from smnp_jax.analysis.integration.shoppers import drawn_households
from smnp_jax.analysis.market import Market
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import described, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.parameters import HALF_NORMAL_MEAN

_MOST_HOUSEHOLDS = 4096  # fitted ones under each draw, beyond which they are taken evenly
_AT_ONCE = 2**14  # cases whose regressors are made together
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly over any run of them


def _weights(cases: ChoiceData) -> Float[np.ndarray, "N J+1"]:
    weights = described(cases) * weights_of(cases)[:, None]
    return weights / np.maximum(weights.sum(axis=0), 1e-300)


def mean_regressors(
    fit: Estimate, cases: ChoiceData, given: Any = None
) -> Float[np.ndarray, "J+1 k"]:
    """Return the mean over the cases of what each coefficient multiplies in each utility."""
    return model_of(fit).regressors.by_utility(cases, _weights(cases), given)


def regressors_along(
    fit: Estimate, cases: ChoiceData, name: str, changes: Float[np.ndarray, "G J+1"]
) -> Float[np.ndarray, "G J+1 k"]:
    """Return those when each of some changes is added to a variable."""
    values, weights, found = full_values(fit, cases, name), _weights(cases), []
    for some in np.array_split(
        changes, min(1 + len(changes) * len(cases) // _AT_ONCE, len(changes))
    ):
        copies = cases.take(np.tile(np.arange(len(cases)), len(some)))
        given = {name: np.concatenate(values + some[:, None])}
        each = np.broadcast_to(weights, (len(some), *weights.shape))
        found.append(model_of(fit).regressors.by_utility(copies, each, given))
    return np.concatenate(found)


def regressor_slopes(fit: Estimate, cases: ChoiceData, name: str) -> Float[np.ndarray, "J+1 k"]:
    values = np.nan_to_num(full_values(fit, cases, name), nan=1)
    return derivative(lambda x: mean_regressors(fit, cases, {name: x}), values, np.ones(()), name)


def _households(market: Market, count: int) -> Int[np.ndarray, " n"]:
    """Return strangers, or the market's own households, each once but for any survey weight."""
    if not market.own_tastes or market.known is None:
        return np.full(count, -1)
    whose = market.fit.data if market.source.panel is None else market.source
    own, first = np.unique(ids.households(whose)[0], return_index=True)
    edges = (np.ones(len(own)) if whose.weights is None else whose.weights[first]).cumsum()
    count = min(len(own) * -(-count // len(own)), _MOST_HOUSEHOLDS)
    taken = np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1])
    return ids.among(whose, market.fit.data)[first][taken]


def household_coefficients(market: Market, count: int) -> Float[np.ndarray, "S households k"]:
    """Return those of about `count` households that are spread evenly, under each draw.

    Each household's are known up to its own scale, and the intercepts include the errors' mean.
    """
    from scipy.stats import qmc  # slow to import

    tastes, layout = (parts := model_of(market.fit).specification).tastes, parts.layout
    sample = sample_of(market.fit, DRAWS if tastes.varied else None, own=market.own_tastes)
    count = len(households := _households(market, count if tastes.varied else 1))
    source = qmc.MultivariateNormalQMC(np.zeros(len(tastes.places) or 1), seed=0)
    normals = source.random(2 ** (count - 1).bit_length())[:count]
    # At the means, everyone would be the average household, so the market's demographics stay.
    whole = market.summed() if market.at == "means" else market
    traits = whole.evenly(count).traits if tastes.traits.count else None
    chances = (np.arange(count) * _GOLDEN + 0.5) % 1
    found = drawn_households(sample, sample.population(households, traits), normals, chances)[0]
    lift = np.eye(layout.dimension, layout.coefficients) * layout.intercept * HALF_NORMAL_MEAN
    return found + (np.asarray(sample.draws.theta.delta) @ lift)[:, None]
