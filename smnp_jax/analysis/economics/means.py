"""Whether the one case at the means, which the paper uses, answers as the whole market does."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from smnp_jax.analysis.economics.demand import Demand, Response
from smnp_jax.analysis.integration.shares import Cost
from smnp_jax.analysis.market import Market
from smnp_jax.errors import InputError, warn

_DRAWS, _POINTS, _LUMPS = 24, 31, (8, 256)  # which give the market's figure to about 2%
_WORK = 5e7  # normal CDFs: a quarter of a second
_MATTERS = 0.1  # of the market's figure
_SLIGHT = 0.2  # of the largest figure. Below that, a tenth of one matters little.


def warn_if_unlike_the_market(
    market: Market,
    demand: Callable[[Market], Demand],
    figures: Callable[[Response], Float[np.ndarray, "S F"]],
    found: Float[np.ndarray, " F"],
    names: Sequence[str],
) -> None:
    """Warn with the figure that differs most. `found` are the posterior means at the means."""
    if market.at != "means" or len(market.source) == 1 or market.has_only_positions:
        return
    point = demand(market)
    sample = replace(point.sample(_DRAWS), points=_POINTS)
    each = len(sample) * Cost.of(sample).work * point.rows * max(point.directions, 1)
    try:
        whole = demand(market.summed()).lumped(int(np.clip(_WORK / each, *_LUMPS)))
    except InputError:  # the formula has no value or no slope in some case, so there is no figure
        return
    theirs = found + (figures(whole.respond(sample)) - figures(point.respond(sample))).mean(axis=0)
    gaps = np.abs(found - theirs) / np.maximum(np.abs(theirs), 1e-300)
    gaps = np.where(np.abs(theirs) > _SLIGHT * np.abs(theirs).max(), gaps, 0)
    if gaps[worst := int(gaps.argmax())] > _MATTERS:
        warn(
            f"At the means, {names[worst]} is {found[worst]:#.3g}, but for "
            f"{market.summed().label} it is about {theirs[worst]:#.2g}. No real case need be like "
            'the mean one. For the market\'s answer, pass at="sample".'
        )
