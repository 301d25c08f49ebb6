"""New data whose products are not the fitted ones."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypeVar, cast

import numpy as np

from smnp_jax.analysis.economics.attributes import warn_of_impossible_products
from smnp_jax.analysis.economics.covariates import goods, is_categorical
from smnp_jax.analysis.markets import naming
from smnp_jax.analysis.markets.relisting import Kin, Relisted, relisted
from smnp_jax.analysis.unobserved import forgotten
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import described, is_unlabelled
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData, as_profile, case_columns, conform, table_like
from smnp_jax.data.choices.markets import listing_of
from smnp_jax.data.design.regressors import GENERIC, numbers
from smnp_jax.data.reading.tables import FileOptions, Table
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.inference.estimate import Estimate, model_of

Analysis = TypeVar("Analysis", bound=Callable[..., object])
_FAR = 0.5  # of a variable's fitted range, beyond either end


def is_anonymous(fit: Estimate) -> bool:
    """Whether nothing in the model is tied to an alternative's name or position."""
    structure, regressors = model_of(fit)[:2]
    generic = all(x.part == GENERIC for x, _ in regressors.entries)
    return generic and structure.errors.anonymous and bool(fit.data.varying)


def are_positions(fit: Estimate) -> bool:
    """Whether the alternatives seem to be no more than places on a screen."""
    names = goods(fit)
    numbered = sorted(names, key=labels.natural) == [str(x + 1) for x in range(len(names))]
    plain = all(x.part == GENERIC for x, _ in model_of(fit).regressors.entries)
    return len(names) > 1 and (is_unlabelled(fit.data) or (numbered and plain))


def template(fit: Estimate) -> str:
    """Return a fitted product that lacks as few variables as any."""
    gaps = [x for each in fit.data._recipe.get("lacking", {}).values() for x in each]
    return min(goods(fit), key=gaps.count)


def warn_of_extrapolation(fit: Estimate, market: ChoiceData) -> None:
    warn_of_impossible_products(fit, market)
    for name in (x for x in fit.data.varying if not is_categorical(fit, x)):
        seen, given = (
            np.broadcast_to(numbers(x, name), described(x).shape)[described(x, name)]
            for x in (fit.data, market)
        )
        if (
            far := np.abs(given - np.clip(given, seen.min(), seen.max())) > _FAR * np.ptp(seen)
        ).any():
            warn(
                f"The {name} {given[far][0]:.4g} is far outside the fitted range of "
                f"{seen.min():.4g} "
                f"to {seen.max():.4g}. There the answer rests on the model's form, not on data."
            )


def on_market(
    fit: Estimate, new: NewData, choices: bool = False, options: FileOptions | None = None
) -> tuple[Estimate, ChoiceData]:
    """Return the fit restated for the products in `new`, if they differ, and those cases."""
    source = new if isinstance(new, ChoiceData | None) else table_like(new, fit.data, options)
    if isinstance(source, Table) and not choices:
        if is_unlabelled(fit.data) and not is_anonymous(fit):
            warn(
                "The alternatives have no names, but this fit has intercepts or a covariance for "
                "the rows' positions. So these shares depend on the order of each case's products. "
                'Fit a logit or errors="iid", with a formula that ends in "| 0".'
            )
        if naming.names_products(source, fit.data):
            view, cases = naming.named(fit, source, template(fit) if is_anonymous(fit) else None)
            warn_of_extrapolation(fit, cases)
            return view, cases
        if is_unlabelled(fit.data) and not all(map(source.has, case_columns(source, fit.data))):
            raise InputError(
                f"The market has no column {listing(case_columns(source, fit.data))} to say which "
                "rows are offered together. If they all are, name them in a column 'product'."
            )
    if source is None:
        return fit, conform(source, fit.data, choices)
    view, open_to_any = fit, is_anonymous(fit) and not isinstance(fit, Relisted)
    if open_to_any and (found := listing_of(source, fit.data)) is not None:
        own, other = goods(fit), template(fit)
        products = {x: Kin(x) if x in own else Kin(other, named=False) for x in found.products}
        if found.outside is not None and fit.data.outside is not None:
            products[found.outside] = Kin(fit.data.outside)
        view, source = relisted(fit, products, fit.data.outside and found.outside), found.source
        view.data = forgotten(view.data)  # other products' shocks say nothing of these
    cases = conform(source, view.data, choices)
    if open_to_any or not choices:  # a score or a check shows by itself how such cases fare
        warn_of_extrapolation(fit, cases)
    return view, cases


def as_product(fit: Estimate) -> Estimate:
    """With one profile and a yes or a no, the variables before the first bar are its attributes."""
    model = model_of(fit)
    names = {
        x for column in model.regressors.columns if column.part == GENERIC for x in column.variables
    }
    names = {x for name in names if (x := labels.match(name, fit.data.individual))}
    if len(goods(fit)) > 1 or not names:
        return fit
    data = as_profile(fit.data, sorted(names))
    return Relisted(
        data, model.regressors, model.settings, model.draws, fit._states, fit.timing, fit
    )


def for_any_market(analysis: Analysis, choices: bool = False) -> Analysis:
    """Let a prediction take any products in its `new`, if the fit can."""
    signature = inspect.signature(analysis)

    @wraps(analysis)
    def restated(fit: Estimate, *arguments: object, **options: object) -> object:
        bound = signature.bind(fit, *arguments, **options)
        if (given := bound.arguments.get("new")) is not None:
            bound.arguments["fit"], bound.arguments["new"] = on_market(fit, given, choices)
        return analysis(*bound.args, **bound.kwargs)

    return cast(Analysis, restated)
