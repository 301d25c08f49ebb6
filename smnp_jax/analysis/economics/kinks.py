"""Where a price equals its reference, a cut and a rise have different slopes."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from smnp_jax.analysis.market import Market
from smnp_jax.errors import require_option
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import model_of

SIDES = {"cut": -1, "rise": 1}


def by_side(
    market: Market, name: str, side: str | None, answer: Callable[[int], Any], both: bool = True
) -> pd.DataFrame:
    """Return the answer for one side. At a kink the default is `both`, or else the rise's."""
    if side is not None:
        require_option("side", side, SIDES)
    if not model_of(market.fit).regressors.formula.has_kink(name):
        return answer(1)
    sides = list(SIDES) if side is None and both else [side or "rise"]
    found = {x: answer(SIDES[x]) for x in sides}
    first, shown = found[sides[0]], " and that of a ".join(sides)
    note = f"Demand has a kink where {name!r} equals its reference. This is the slope of a {shown}."
    table = pd.concat(found, names=["side"]) if len(sides) > 1 else first
    headed = HeadedTable.of(table, f"{first.headline}\n{note}")
    headed.market = first.market + f", and for a {sides[0]}" * (len(sides) == 1)
    return headed
