"""A market whose column "product" gives its products names of their own."""

from dataclasses import replace

import numpy as np

from smnp_jax.analysis.economics.covariates import goods
from smnp_jax.analysis.markets.relisting import Kin, relisted
from smnp_jax.analysis.unobserved import forgotten
from smnp_jax.data import labels
from smnp_jax.data.choices import alternatives
from smnp_jax.data.choices.cases import is_unlabelled
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import conform
from smnp_jax.data.choices.markets import outside_rows, positions
from smnp_jax.data.choices.outside import real_values
from smnp_jax.data.limits import require_alternatives
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate

PRODUCT = "product"


def names_products(table: Table, like: ChoiceData) -> bool:
    """Whether it is such a market. A fitted column of that name goes on meaning what it did."""
    recipe = like._recipe
    if not table.has(PRODUCT) or not like.varying or not all(map(table.has, like.varying)):
        return False
    if labels.match(PRODUCT, [*like.variables, recipe.get("alternative") or ""]):
        return False
    if not labels.match(PRODUCT, recipe.get("columns", ())):
        return True
    answers = [recipe.get(x) for x in ("chosen", "counts", "ranks")]
    return is_unlabelled(like) and not any(isinstance(x, str) and table.has(x) for x in answers)


def _likes(table: Table, like: ChoiceData, names: np.ndarray) -> np.ndarray:
    """Return the place of the fitted alternative that each row stands for."""
    recipe, column = like._recipe, like._recipe.get("alternative")
    if is_unlabelled(like):
        given = positions(table, like)
    elif column and table.has(column):
        given = np.asarray(alternatives.decoded(table, table.column(column), recipe.get("codes")))
    else:
        given = names
    if (unknown := (places := labels.encode(given, like.alternatives)) < 0).any():
        raise InputError(
            f"This fit knows only {listing(like.alternatives, 12)}, and the market has "
            f"{listing(labels.distinct(given[unknown]))} in {table.where(unknown)}. To add a "
            "product, use 'launch' in a scenario. Or fit a logit or errors='iid' with no "
            "intercepts, which takes any products."
        )
    return places


def _after_the_fitted(fit: Estimate, names: np.ndarray, likes: np.ndarray) -> dict[str, Kin]:
    """The first product of each fitted alternative is that one, and any others are entrants."""
    kept, entrants = list(fit.alternatives), {}
    for name in dict.fromkeys(names):
        if len(own := np.unique(likes[names == name])) > 1:
            raise InputError(
                f"The product {name!r} stands for {listing(fit.alternatives[j] for j in own)} in "
                "different cases, and this fit tells those apart. Keep it to one of them."
            )
        if name == names[likes == own[0]][0]:
            kept[own[0]] = name
        else:
            entrants[name] = Kin(fit.alternatives[own[0]])
    if len({*map(labels.key, [*kept, *entrants])}) < len(kept) + len(entrants):
        raise InputError("A product has the name of another fitted alternative. Rename it.")
    *others, base = ((x, Kin(y, same=True)) for x, y in zip(kept, fit.alternatives, strict=True))
    return dict([*others, *entrants.items(), base])


def named(fit: Estimate, table: Table, template: str | None) -> tuple[Estimate, ChoiceData]:
    """Return the fit under the market's names, and its cases.

    Args:
        template: The fitted product that any may take after, if the fit takes any products.
    """
    like, column = fit.data, table.column(PRODUCT)
    codes, texts = labels.factorise(table.names[column])
    spelt = {x: labels.match(x, texts) for x in texts}
    names, outside = np.array([spelt[x] for x in texts], object)[codes], like.outside
    nothing = np.zeros(len(names), bool)
    if outside is not None:  # which is added to every case
        outside = "none" if outside.isdigit() and is_unlabelled(like) else outside
        nothing = labels.encode(names, [outside]) == 0
        if values := [
            x for x in like.varying if real_values(table.take(nothing).values[table.column(x)])
        ]:
            warn(
                f"The row {outside!r} is the choice to buy nothing, so its {listing(values)} is "
                "ignored. If it is a product, rename it."
            )
        if is_unlabelled(like):
            rest = ~nothing
            nothing[rest] = outside_rows(table.take(rest), like, np.zeros(rest.sum(), bool))
    if (blank := (names == "") & ~nothing).any():
        raise InputError(f"Column {column!r} is missing in {table.where(blank)}. Fill it in.")
    require_alternatives(len(listed := dict.fromkeys(names[~nothing])), "The market")
    if len(listed) + (outside is not None) < 2:
        raise InputError("The market has nothing to choose between. List more products.")
    if template is None:
        names[nothing] = like.outside
        products = _after_the_fitted(fit, names[~nothing], _likes(table, like, names)[~nothing])
        outside = like.outside
    else:
        own = [] if is_unlabelled(like) else goods(fit)
        products = {
            x: Kin(y, same=True) if (y := labels.match(x, own)) else Kin(template, named=False)
            for x in listed
        }
        products |= {outside: Kin(like.outside)} if outside and like.outside else {}
    view = relisted(fit, products, outside)
    plain = {"layout": "long", "alternative": PRODUCT, "codes": None, "outside_by_rows": False}
    unread: dict[str, object] = {"case": [], "chosen": None, "available": None}
    columns = {} if like._recipe["layout"] == "long" else unread
    view.data = replace(forgotten(view.data), _recipe=view.data._recipe | plain | columns)
    return view, conform(table.take(~nothing), view.data, choices=False)
