"""Entrants: products that join a market, each like a fitted one but for its own attributes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from smnp_jax.analysis.economics.covariates import Value, changed, good_of, goods, variable_name
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.any_market import is_anonymous, template, warn_of_extrapolation
from smnp_jax.analysis.markets.relisting import Kin, gathered, relisted
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data import labels
from smnp_jax.data.choices.cases import offered
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.errors import InputError, listing
from smnp_jax.inference.estimate import Estimate, model_of

LAUNCH = "launch"
_EXAMPLE = '{"Dune": {"like": "Acme", "price": 3.0}}'


class Entrant(NamedTuple):
    kin: Kin
    values: dict[str, Value]


def _entrant(fit: Estimate, name: str, written: object) -> Entrant:
    if not isinstance(written, Mapping):
        raise InputError(f"Describe each product to launch, as in {_EXAMPLE}.")
    if labels.match(name, fit.alternatives):
        raise InputError(f"{name!r} is on the market already. Give the entrant another name.")
    given = dict(written)
    like, similarity = given.pop("like", None), given.pop("similarity", 0)
    values = {variable_name(fit, x, varying=True): value for x, value in given.items()}
    like = goods(fit)[0] if like is None and fit.data._recipe.get("profile") else like
    if like is None and (not is_anonymous(fit) or similarity):
        raise InputError(
            f"Say which fitted product {name!r} is like, as in {_EXAMPLE}. It takes that one's "
            "intercept, tastes and errors."
        )
    if like is None and (missing := [x for x in fit.data.varying if x not in values]):
        raise InputError(f"Give {name!r} its {listing(missing)}, or say which product it is like.")
    if not (isinstance(similarity, int | float) and 0 <= similarity <= 1):
        raise InputError(f"The similarity of {name!r} must be from 0 to 1, not {similarity!r}.")
    kin = template(fit) if like is None else fit.alternatives[good_of(fit, like)]
    return Entrant(Kin(kin, float(similarity), like is not None), values)


def entrants_of(fit: Estimate, written: object) -> dict[str, Entrant]:
    if not isinstance(written, Mapping):
        raise InputError(f"Give the products to launch by name, as in {_EXAMPLE}.")
    return {labels.text(x): _entrant(fit, labels.text(x), each) for x, each in written.items()}


def require_room(fit: Estimate, count: int) -> None:
    """Refuse more entrants than can be integrated beside the fitted alternatives."""
    most = model_of(fit).specification.errors.most_products
    if count and (total := len(fit.alternatives) + count) > most:
        raise InputError(
            f"{count:,} entrants make {total:,} alternatives, and this fit's limit is {most}. "
            "Launch fewer at a time. Scenarios that try one entrant in several forms can all give "
            "it the same name."
        )


def make_room(market: Market, launches: Iterable[Mapping[str, Entrant]]) -> Market:
    """Return the market with a place for every entrant, though none is on offer."""
    fit, cases = market.fit, market.cases
    kinds: dict[str, Kin] = {}
    for name, entrant in (item for launch in launches for item in launch.items()):
        if kinds.setdefault(name, entrant.kin) != entrant.kin:
            raise InputError(
                f"{name!r} is launched twice, with another like or similarity. Give each its own "
                f"name."
            )
    if not kinds:
        return market
    *others, base = fit.alternatives
    products = {x: Kin(x) for x in others} | kinds | {base: Kin(base)}
    wider = gathered(cases, products, cases.outside)
    offers = offered(wider) & [name not in kinds for name in products]
    fit = relisted(fit, products, fit.data.outside)
    return replace(market, fit=fit, cases=replace(wider, available=offers))


def launched(
    fit: Estimate, cases: ChoiceData, entrants: Mapping[str, Entrant], quietly: bool = False
) -> ChoiceData:
    """Offer each wherever its kin is offered, or everywhere if all its attributes are given."""
    if not entrants:
        return cases
    offers, changes = offered(cases).copy(), {}
    for name, (kin, values) in entrants.items():
        whole = len(values) == len(fit.data.varying) and not any(map(callable, values.values()))
        offers[:, good_of(fit, name)] = whole | offers[:, good_of(fit, kin.like)]
    for variable in fit.data.varying:
        changes[variable] = {
            x: y.values[variable] for x, y in entrants.items() if variable in y.values
        }
    after = changed(fit, replace(cases, available=offers), {x: y for x, y in changes.items() if y})
    rows_of(fit, after)
    if not quietly:
        warn_of_extrapolation(fit, after)
    return after


def launch_in(fit: Estimate, written: object) -> tuple[object, dict[str, Entrant]]:
    """Part a scenario into its other changes and its entrants."""
    if not isinstance(written, Mapping) or LAUNCH not in written or LAUNCH in fit.data.variables:
        return written, {}
    return {x: y for x, y in written.items() if x != LAUNCH}, entrants_of(fit, written[LAUNCH])


def assumptions(entrants: Mapping[str, Entrant], fit: Estimate) -> list[str]:
    """Say what is taken of each entrant."""
    structure = model_of(fit).specification
    unseen = ["Nothing is known of an entrant's demand shocks, so they are averaged over."]
    return [
        f"{name} has an error of its own."
        if is_anonymous(fit) and not kin.similarity
        else structure.errors.kinship(name, kin.like, kin.similarity)
        for name, (kin, _) in entrants.items()
    ] + unseen * bool(entrants and structure.hidden)


def sources(name: str, changes: Mapping[str, float]) -> str:
    """Say whose shares an entrant's buyers come from."""
    losses = sorted(((-x, rival) for rival, x in changes.items() if x < 0), reverse=True)
    total = sum(x for x, _ in losses)
    parts = [f"{rival} {x / total:.0%}" for x, rival in losses[:6]]
    return f"In {name!r}, the share that moves comes from: {', '.join(parts)}."
