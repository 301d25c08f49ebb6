"""A fit restated for another list of products, each of which takes after a fitted one.

The result is an `Estimate` like any other, so every analysis works on it as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.relisting import Relisting


class Kin(NamedTuple):
    """The fitted alternative that a product takes after, and how their own errors correlate.

    If it is not `named`, any would do, and the product takes what is typical of them all. If it is
    the `same`, it is that very alternative under another name.
    """

    like: str
    similarity: float = 0.0
    named: bool = True
    same: bool = False


@dataclass(eq=False, repr=False)
class Relisted(Estimate):
    parent: Estimate

    @cached_property
    def _cautions(self) -> list[str]:
        return self.parent._cautions

    @cached_property
    def converged(self) -> bool:
        return self.parent.converged


def _entrants(products: Mapping[str, Kin], outside: str | None) -> np.ndarray:
    return np.array([not x.same and name not in (x.like, outside) for name, x in products.items()])


def _remembered(
    data: ChoiceData, states: np.ndarray, kin: np.ndarray, new: np.ndarray
) -> np.ndarray:
    """Nobody has bought an entrant, or has a reference price for it."""
    blank = np.where(data._recipe["references"], np.nan, 0)
    return np.where(new[:, None], blank, states[:, kin])


def gathered(data: ChoiceData, products: Mapping[str, Kin], outside: str | None) -> ChoiceData:
    """Give each product the values of its kin, and the recipe that finds its own columns."""
    names, new = list(products), _entrants(products, outside)
    kin = np.array([data.alternatives.index(x.like) for x in products.values()])
    recipe, likes = (
        dict(data._recipe),
        dict(zip(names, np.array(data.alternatives, object)[kin], strict=True)),
    )
    recipe["lacking"] = {
        name: [x for x in names if likes[x] in gaps]
        for name, gaps in recipe.get("lacking", {}).items()
    }
    if recipe["layout"] == "wide":
        stencils = recipe.get("stencils", {})
        recipe["varying"] = {
            name: {
                x: columns.get(x) or stencils.get(name, "").replace("{alt}", x)
                for x in names
                if likes[x] in columns
            }
            for name, columns in recipe["varying"].items()
        }
        recipe["available"] = {
            x: y for x, y in (recipe["available"] or {}).items() if x in names
        } or None
    fitted = np.isin(names, data.alternatives)[:, None]  # an entrant's price has no known residual
    if data.past is not None and data.history is not None:
        data = replace(
            data,
            history=_remembered(data, data.history, kin, new),
            past=data.past._replace(inputs=_remembered(data, data.past.inputs, kin, new)),
        )
    if outside != data.outside:
        recipe |= {"outside_by_rows": False, "outside_values": {}}
    return replace(
        data,
        alternatives=tuple(names),
        choice=None,
        runner_up=None,
        ranks=None,
        first_stage=None if data.first_stage is None else data.first_stage[:, kin] * fitted,
        varying={name: values[:, kin] for name, values in data.varying.items()},
        available=None if data.available is None else data.available[:, kin],
        outside=outside,
        _recipe=recipe,
    )


def _regressors(
    old: Regressors, data: ChoiceData, kin: np.ndarray
) -> tuple[Regressors, np.ndarray]:
    """Also return the fitted place of each coefficient, or -1 for one that is zero."""
    likes = dict(zip(data.alternatives, np.array(old.alternatives, object)[kin], strict=True))
    new = replace(
        old,
        alternatives=data.alternatives,
        outside=data.outside,
        omitted={
            name: [x for x in likes if likes[x] in gaps] for name, gaps in old.omitted.items()
        },
        origins={name: np.array(values)[kin].tolist() for name, values in old.origins.items()},
    )
    places = {(column.key, j): k for k, (column, j) in enumerate(old.entries)}
    return new, np.array(
        [places.get((x.key, j if j is None else kin[j]), -1) for x, j in new.entries]
    )


def relisted(fit: Estimate, products: Mapping[str, Kin], outside: str | None) -> Relisted:
    """Return the fit for these products, base last. The outside option is among them."""
    model, (likes, similarity, named, _) = model_of(fit), zip(*products.values(), strict=True)
    kin = np.array([*map(fit.alternatives.index, likes)])
    data = gathered(fit.data, products, outside)
    regressors, sources = _regressors(model.regressors, data, kin)
    new = _entrants(products, outside)
    relisting = Relisting(
        regressors.layout, kin, np.array(similarity), np.array(named), new, sources
    )
    specification, draws = model.specification.relisted(model.draws, relisting)
    settings = replace(model.settings, specification=specification)
    return Relisted(data, regressors, settings, draws, fit._states, fit.timing, fit)
