"""The options `shocks` and `classes`: which cases belong together."""

from dataclasses import replace

import numpy as np
import pandas as pd

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases, Data, drop_or_refuse, is_unlabelled
from smnp_jax.errors import InputError, require_count, warn
from smnp_jax.model.tastes.classes import MOST_CLASSES

_FEWEST_GROUPS = 3  # from which a shared part's sd can be told from the intercepts


def with_markets(data: Data, shocks: bool | str) -> Data:
    """Number the markets, and the groups that a column puts them in."""
    if not isinstance(shocks, bool | str):
        raise InputError(f'shocks must be True or a column, as in shocks="week", not {shocks!r}.')
    if (market := ids.markets(data)) is None:
        raise InputError(
            "shocks= needs each product's units in each market. Sum the purchases by market, and "
            "read that table with counts= in place of the choices."
        )
    if shocks is True:
        return replace(data, market=market.astype(np.int32), group=np.zeros(len(data), np.int32))
    if is_unlabelled(data) and not data._recipe.get("format_3"):
        raise InputError(
            "Products with no names are not the same from one market to the next, so markets "
            "cannot share their shocks. Name the products' column, or pass shocks=True."
        )
    if (name := labels.find("column", shocks, data.variables)) in data.varying:
        raise InputError(f"{name!r} differs within a market, so it cannot group markets.")
    codes, texts = labels.factorise(data.individual[name])
    drop_or_refuse(data, np.array(texts)[codes] == "", f"Column {name!r} is missing", False)
    group = np.unique(texts, return_inverse=True)[1][codes].astype(np.int32)
    if not _FEWEST_GROUPS <= group.max() + 1 <= market.max():
        raise InputError(
            f"{name!r} has {group.max() + 1:,} values over {market.max() + 1:,} markets, so a "
            "shared part cannot be told from the rest. Pass shocks=True."
        )
    return replace(data, market=market.astype(np.int32), group=group)


def market_ids(data: Cases) -> pd.Index:
    """Return each case's market by its label, as text."""
    cases = data.cases if ids.markets(data) is None else data.cases.droplevel(-1)
    parts = [labels.factorise(cases.get_level_values(x)) for x in range(cases.nlevels)]
    return pd.MultiIndex.from_arrays([np.array(texts, object)[codes] for codes, texts in parts])


def with_households(data: Data, classes: int) -> Data:
    """Without a panel, each case is a household of its own."""
    require_count("classes", classes, 2)
    if classes > MOST_CLASSES:
        raise InputError(
            f"classes={classes} is over the limit of {MOST_CLASSES}. For tastes that vary so "
            "much, use random=."
        )
    if data.panel is None and data.counts is not None:
        raise InputError(
            "Counts do not say which units were one household's, so classes need panel=."
        )
    data = replace(data, panel=np.arange(len(data))) if data.panel is None else data
    if not ids.repeats_households(data) and data.ranks is None:
        warn(
            "With one case for each household, classes are barely identified, and mostly reflect "
            "the model's form. If households appear more than once, read the data with panel=."
        )
    return data
