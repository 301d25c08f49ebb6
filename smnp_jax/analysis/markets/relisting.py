"""A fit restated for another list of products, each of which takes after a fitted one.

The result is an `Estimate` like any other, so every analysis works on it as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.draws import Draws, Factors, HouseholdDraw, ShockDraw
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.parameters import Parameters, conditional_covariances
from smnp_jax.model.small import host
from smnp_jax.model.tastes.common import Tastes
from smnp_jax.model.tastes.normal import RandomTerms
from smnp_jax.model.tastes.shocks import Shocks
from smnp_jax.samplers.running import thinning

_MOST_ENTRIES = 2 * 10**7  # of Σ over all draws
_MOST_SIMILAR = 1 - 1e-5  # a perfect copy keeps this little error of its own, so that ties split
_JITTER = 1e-9  # of a variance, so that a copied coefficient leaves Λ positive definite


class Kin(NamedTuple):
    """The fitted alternative that a product takes after, and how their own errors correlate.

    If it is not `named`, any would do, and the product takes what is typical of them all.
    """

    like: str
    similarity: float = 0.0
    named: bool = True


@dataclass(eq=False, repr=False)
class Relisted(Estimate):
    parent: Estimate

    @cached_property
    def _cautions(self) -> list[str]:
        return self.parent._cautions

    @cached_property
    def converged(self) -> bool:
        return self.parent.converged


def gathered(
    data: ChoiceData, names: list[str], kin: Int[np.ndarray, " new"], outside: str | None
) -> ChoiceData:
    """Give each product the values of its kin, and the recipe that finds its own columns."""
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


def _shocks(
    fit: Estimate, draws: Draws, products: Mapping[str, Kin], kin: np.ndarray, new: np.ndarray
) -> Draws:
    """Give each product its kin's sds. In a fitted market, an entrant has no shock that is known.

    Shocks are kept less the base's, so an entrant takes minus the base's expected one.
    """
    assert draws.shocks is not None
    assert draws.households is not None
    goods = np.array(fit.alternatives) != fit.data.outside
    named = np.array([x.named for x in products.values()])
    variances = sum(np.square(x) for x in draws.shocks)
    if (control := model_of(fit).specification.control) and draws.control is not None:
        variances = variances + control.variances(draws.control, len(goods))
    precisions = 1 / np.asarray(variances)[:, thinning.numbers(draws), :, None]
    each = np.pad(draws.households.deviations, ((0, 0), (0, 0), (0, 1), (0, 0)))
    level = (precisions * each).sum(axis=2, keepdims=True) / precisions.sum(axis=2, keepdims=True)
    each = np.where(new[:, None], level, each[:, :, kin]).astype(each.dtype)
    typical = (np.sqrt(np.square(x)[..., goods].mean(axis=-1, keepdims=True)) for x in draws.shocks)
    sds = (np.where(named, x[..., kin], y) for x, y in zip(draws.shocks, typical, strict=True))
    own = draws.households._replace(deviations=host(each[:, :, :-1] - each[:, :, -1:]))
    return draws._replace(households=own, shocks=ShockDraw(*map(host, sds)))


def _tastes(tastes: Tastes, draws: Draws, sources: np.ndarray) -> tuple[Tastes, Draws]:
    """Restate the tastes, and the parts of the draws that are theirs."""
    money = None if tastes.money is None else int(np.argmax(sources == tastes.money))
    tastes, own, classes = replace(tastes, money=money), draws.households, draws.classes
    if classes is not None:
        beta = np.pad(classes.beta, ((0, 0), (0, 0), (0, 0), (0, 1)))[..., sources]
        classes = classes._replace(beta=host(beta))
    if isinstance(tastes, RandomTerms) and own is not None:
        places = np.flatnonzero(np.isin(sources, tastes.places))
        rows = np.searchsorted(tastes.places, sources[places])

        def copied(covariance: Array) -> Array:
            return host(
                np.asarray(covariance)[..., rows[:, None], rows] * (1 + _JITTER * np.eye(len(rows)))
            )

        signs = tuple(tastes.signs[r] for r in rows)
        tastes = replace(tastes, coefficients=tuple(map(int, places)), signs=signs)
        own = HouseholdDraw(copied(own.covariance), own.deviations[:, :, rows])
        classes = classes and classes._replace(covariance=copied(classes.covariance))
    return tastes, draws._replace(households=own, classes=classes)


def _covariances(
    draws: Draws,
) -> tuple[Float[np.ndarray, "C S J+1 J+1"], Float[np.ndarray, "C S J+1"]]:
    """Return the utilities' covariance given the mixing weight, and each one's own variance.

    Without factors, that is what the others leave unexplained, scaled so that it is the whole
    variance of iid errors.
    """
    if draws.factors is not None:
        loadings, _, sd = map(np.asarray, draws.factors)
        return loadings @ loadings.mT + sd[..., None] ** 2 * np.eye(sd.shape[-1]), sd**2
    sigma_u = conditional_covariances(draws.theta)
    precision, size = np.linalg.inv(sigma_u), sigma_u.shape[-1]
    each = np.dstack([np.diagonal(precision, axis1=2, axis2=3), precision.sum(axis=(2, 3))])
    return np.pad(sigma_u, ((0, 0), (0, 0), (0, 1), (0, 1))), size / (size + 1) / each


def _correlated(
    draws: Draws, kin: np.ndarray, similarity: np.ndarray
) -> Float[np.ndarray, "C S J J"]:
    covariance, own = _covariances(draws)
    unshared = (
        (kin[:, None] == kin) * (1 - np.outer(similarity, similarity)) * (1 - np.eye(len(kin)))
    )
    full = covariance[..., kin[:, None], kin] - own[..., kin, None] * unshared
    contrast = np.eye(len(kin))[:-1] - np.eye(len(kin))[-1]
    return contrast @ full @ contrast.T


def _thinned(draws: Draws, size: int) -> Draws:
    """Leave room for a Σ of this size in each. Households' own deviations are then of no use."""
    if (step := 1 + draws.theta.beta[..., 0].size * size**2 // _MOST_ENTRIES) == 1:
        return draws
    if draws.shocks is not None and draws.households is not None:  # but markets' shocks are
        kept = jax.tree.map(
            lambda x: x[:, thinning.numbers(draws)], draws._replace(households=None)
        )
        none = draws.households.covariance[:, thinning.numbers(draws)]
        return kept._replace(households=draws.households._replace(covariance=none))
    own = draws.households and draws.households._replace(
        deviations=draws.households.deviations[:, :1]
    )
    return jax.tree.map(lambda x: x[:, ::step], draws._replace(households=own))


def relisted(fit: Estimate, products: Mapping[str, Kin], outside: str | None) -> Relisted:
    """Return the fit for these products, base last. The outside option is among them."""
    (structure, old, draws, settings, _), names = model_of(fit), list(products)
    kin = np.array([fit.alternatives.index(x.like) for x in products.values()])
    data = gathered(fit.data, names, kin, outside)
    regressors, sources = _regressors(old, data, kin)
    similarity = np.array(
        [1 if name == x.like else min(x.similarity, _MOST_SIMILAR) for name, x in products.items()]
    )
    apart = draws.factors is not None and not any(x.similarity for x in products.values())
    if not (apart or structure.errors.dense):
        raise InputError(
            "similarity needs a whole covariance, which takes up to 40 fitted alternatives. Leave "
            "it out."
        )
    if (structure.shocks or structure.control) and any(x.similarity for x in products.values()):
        raise InputError(
            "With shocks or instruments, similarity would have to cover those too. Leave it out."
        )
    draws = draws if apart else _thinned(draws, len(names))
    beta, skews = (np.pad(x, ((0, 0), (0, 0), (0, 1))) for x in draws.theta[:2])
    beta, delta = beta[..., sources], skews[..., kin[:-1]] - skews[..., kin[-1:]]
    tastes, draws = _tastes(structure.tastes, draws, sources)
    new = np.array([x not in fit.alternatives and x != outside for x in names])
    if isinstance(tastes, Shocks):
        tastes = replace(tastes, dimension=len(kin) - 1, outside=regressors.layout.outside)
        draws = _shocks(fit, draws, products, kin, new)
    if (control := structure.control) is not None:
        control = replace(control, places=tuple(np.flatnonzero(np.isin(kin, control.places))))
    errors, factors = replace(structure.errors, layout=regressors.layout), None
    if draws.factors is not None and apart:
        factors, none = Factors(*(x[:, :, kin] for x in draws.factors)), beta[..., :0]
        theta = Parameters(*map(host, (beta, delta, none, none[..., None])))
    else:
        errors = FullErrors(regressors.layout, structure.skewed)
        theta = _split(beta, delta, _correlated(draws, kin, similarity))
    structure = replace(structure, errors=errors, tastes=tastes, control=control)
    structure = replace(structure, entrants=tuple(np.flatnonzero(new).tolist()))
    settings, restated = (
        replace(settings, specification=structure),
        draws._replace(theta=theta, factors=factors),
    )
    return Relisted(data, regressors, settings, restated, fit._states, fit.timing, fit)


def _split(beta: np.ndarray, delta: np.ndarray, sigma_u: np.ndarray) -> Parameters:
    """The first product and the base are fitted ones, so Σ₁₁ is still one."""
    return Parameters.from_sigma_u(*map(host, (beta, delta, sigma_u)))
