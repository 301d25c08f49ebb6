"""The argument `random`, read against a formula and its data."""

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import Cases
from smnp_jax.data.design.expressions import KINKS, called
from smnp_jax.data.design.formula import Term, parse_terms
from smnp_jax.data.design.regressors import GENERIC, Regressors
from smnp_jax.data.limits import require_random
from smnp_jax.errors import InputError, listing, require_option
from smnp_jax.model.tastes.normal import DISTRIBUTIONS, RandomTerms

Random = str | Mapping[str, str] | None


def _key(term: Term) -> frozenset[str]:
    """Neither the order of a product's factors, nor spaces, nor letter case matter."""
    return frozenset(labels.key(factor.text).replace(" ", "") for factor in term)


def _label(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "1"


def _places(text: str, regressors: Regressors) -> list[int]:
    """Return the coefficients of some terms. Unlike a formula's, they include no unwritten 1."""
    if text in regressors.coefficients:
        return [regressors.coefficients.index(text)]
    owners, places = [_key(term) for term in regressors.terms], []
    for term in parse_terms(text):
        if not (found := [place for place, owner in enumerate(owners) if owner == _key(term)]):
            known = dict.fromkeys(map(_label, regressors.terms))
            raise InputError(
                f"random has {_label(term)!r}, which is not in the formula "
                f"{regressors.formula.text!r}. Add it there, or choose from {listing(known, 12)}. "
                "'1' means the intercepts."
            )
        places += found
    return places


def read_random(
    random: Random, correlated: bool, regressors: Regressors, data: Cases
) -> RandomTerms | None:
    """Return the random coefficients, or None if there are none."""
    if random is None:
        return None
    wanted = {random: "normal"} if isinstance(random, str) else random
    if not isinstance(wanted, Mapping) or not all(str(x).strip() for x in wanted or [""]):
        raise InputError(
            'random must name terms, as in "1 + log(price)" or {"price": "-lognormal"}, '
            f"not {random!r}."
        )
    if data.panel is None:
        raise InputError(
            "Random coefficients need to know whose each case is. Read the data with panel= "
            "naming the column of household ids."
        )
    numbers, households = ids.households(data)
    if np.bincount(numbers, data.counts).max() < 2:
        raise InputError(
            f"Every household in {households.name!r} has one case, so its own tastes cannot be "
            "told from chance. Check that panel= names the household and not the case, or leave "
            "random= out."
        )
    signs: dict[int, int] = {}
    for text, distribution in wanted.items():
        require_option("distribution", distribution, DISTRIBUTIONS)
        for place in _places(str(text), regressors):
            name = regressors.coefficients[place]
            if signs.setdefault(place, DISTRIBUTIONS[distribution]) != DISTRIBUTIONS[distribution]:
                raise InputError(f"random gives {name!r} two distributions. Name it once.")
            if signs[place] and not regressors.terms[place]:
                raise InputError(
                    "An intercept's sign depends on the base, so it cannot be lognormal. "
                    'Use {"1": "normal"}.'
                )
    require_random(len(signs))
    places = tuple(sorted(signs))
    return RandomTerms(places, tuple(signs[x] for x in places), bool(correlated), len(households))


def money_place(name: str, regressors: Regressors, data: Cases) -> int:
    """Return the place in β of a price, which must be a plain generic term and in no other."""
    name = labels.find("variable in the formula", name, data.variables)
    using = [k for k, (x, _) in enumerate(regressors.entries) if labels.match(name, x.variables)]
    using = [k for k in using if not all(called(x.tree) in KINKS for x in regressors.terms[k])]
    column = regressors.entries[using[0] if using else 0][0]
    plain = len(column.factors) == 1 and isinstance(column.factors[0][0].tree, ast.Name)
    if len(using) != 1 or not plain or column.part != GENERIC or column.factors[0][1] is not None:
        raise InputError(
            f"money={name!r} needs it as a plain number before the first bar, and in no other "
            f'term, as in "{name} + size". Otherwise leave money out, and use willingness_to_pay().'
        )
    return using[0]


def with_scale(terms: RandomTerms, money: int) -> RandomTerms:
    """A random price in money is lognormal, and negative."""
    signs = dict(zip(terms.coefficients, terms.signs, strict=True))
    if signs.get(money, 0) > 0:
        raise InputError('The price in money= is negative. Write "-lognormal", or name no shape.')
    return replace(
        terms, signs=tuple(-1 if k == money else x for k, x in signs.items()), money=money
    )
