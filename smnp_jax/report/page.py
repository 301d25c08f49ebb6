"""The report as one page. `page.html` lays it out, and escapes all text."""

import base64
import hashlib
import math
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from smnp_jax.analysis.comparison import compare
from smnp_jax.analysis.economics.anchoring import for_the_eye
from smnp_jax.analysis.economics.attributes import Groups
from smnp_jax.analysis.economics.covariates import At, unit_costs
from smnp_jax.analysis.integration.precision import typical_error
from smnp_jax.analysis.markets.any_market import are_positions
from smnp_jax.analysis.markets.launching import launch_in
from smnp_jax.analysis.products import has_loadings
from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.reading.tables import Source
from smnp_jax.errors import DataWarning, InputError, require_positive, warn
from smnp_jax.files import PathLike, require_writable, write_text
from smnp_jax.fitted import Fit, Fits, by_name
from smnp_jax.inference.estimate import model_of, notes_of, verdict_text
from smnp_jax.report import demand, extras, sections, tables
from smnp_jax.report.brief import Brief, Section

_MARKET = 1000  # choices that revenue is for, unless the user says
_NOTICEABLE = 0.05  # of a range's width
_COUNTS = dict.fromkeys(("offered", "chosen", "ess_bulk", "ess_tail"), ",.0f")
_MODELS = {"logit": "a logit", "mnp": "a multinomial probit", "smnp": "a skewed multinomial probit"}


def _of_noise(doubts: list[str]) -> list[str]:
    """Put one plain sentence in place of all the warnings of integration error."""
    if not (errors := [x for doubt in doubts if (x := typical_error(doubt)) is not None]):
        return doubts
    line = "Figures are computed by simulation, so the same one may differ a little between tables."
    if (wider := math.hypot(1, max(errors)) - 1) > _NOTICEABLE:
        line += f" In one of them, that makes a typical range about {wider:.0%} too wide."
    return [*(x for x in doubts if typical_error(x) is None), line]


class _Plans(NamedTuple):
    scenarios: Mapping[str, Mapping[str, Any]] | None
    costs: Mapping[Any, float]
    own: Sequence[Label] | None
    candidates: Any
    size: int
    periods: int | None


def _decisions(brief: Brief, plans: _Plans) -> dict[str, Any]:
    """A cost is that of a product on the market, of a scenario's entrant, or of a candidate."""
    fit, costs = brief.market.fit, plans.costs
    present = {x: y for x, y in costs.items() if labels.match(x, fit.alternatives)}
    if plans.scenarios or present or (costs and plans.candidates is None):
        brief.market.named(advice=True)
    entrants = [x for each in (plans.scenarios or {}).values() for x in launch_in(fit, each)[1]]
    planned = {x: y for x, y in costs.items() if x in present or labels.match(x, entrants)}
    rest = {x: y for x, y in costs.items() if x not in planned}
    if plans.candidates is None:
        for name in rest:
            labels.find("alternative", name, [*fit.alternatives, *entrants])
    own = [
        *map(
            labels.text,
            [*plans.own]
            if isinstance(plans.own, list | tuple | set)
            else [plans.own]
            if plans.own
            else present,
        )
    ]
    if mine := {x: y for x, y in present.items() if labels.match(x, own)}:
        unit_costs(fit, mine)  # which refuses what is no cost
    return {
        "prices": mine and brief.price and demand.best_prices(brief, mine),
        "scenarios": plans.scenarios
        and demand.scenarios(brief, plans.scenarios, planned, plans.own),
        "promotions": plans.scenarios
        and (plans.periods is not None or fit.data.past is not None)
        and sections.promotions(brief, plans.scenarios, plans.periods, planned, plans.own),
        "assortment": plans.candidates is not None
        and demand.assortment(brief, plans.candidates, plans.size, rest, mine or plans.own),
    }


def _parts(brief: Brief, plans: _Plans) -> dict[str, Any]:
    """Return the sections that have a place of their own, in the order of their findings."""
    main, named = brief.main, not are_positions(brief.fit)
    parts, shares = _decisions(brief, plans), demand.shares(brief) if brief.has_products else None
    return parts | {
        "shares": shares,
        "responses": shares and brief.price and demand.responses(brief, shares["order"]),
        "map": named and has_loadings(main) and sections.product_map(main),
        "households": "random_sd" in main.posterior and sections.households(main),
        "skewness": named and model_of(main).specification.skewed and sections.skewness(main),
        "check": brief.price and sections.check(brief),
    }


def _comparison(named: Mapping[str, Fit], brief: Brief) -> Section:
    found = compare(named, conditional=brief.where["conditional"] is not False)
    shown = found[~found.index.str.startswith("CLS")] if are_positions(brief.fit) else found
    return {
        "lines": found.headline.splitlines(),
        "table": tables.plain(shown, "Score", {}, "{:.4f}".format),
    }


def render(
    named: Mapping[str, Fit], brief: Brief, plans: _Plans, title: str, groups: Groups | None
) -> str:
    main, data = brief.main, brief.main.data
    with warnings.catch_warnings(record=True) as caught, for_the_eye():
        warnings.simplefilter("always", DataWarning)
        parts, survey, more = (
            _parts(brief, plans),
            extras.survey(brief, groups),
            extras.extras(brief),
        )
    said = dict.fromkeys((str(x.message), x.category) for x in caught)
    for message, category in said:
        warn(message, category)
    doubts = [message for message, category in said if category is DataWarning]
    doubts += sections.cautions(brief)
    script = resources.files("smnp_jax.report").joinpath("sliders.js").read_text("utf-8")
    told = [x for x in (*parts.values(), *survey, *more) if isinstance(x, dict) and x]
    skewless = main.model == "smnp" and not model_of(main).specification.skewed
    context = parts | {
        "survey": survey,
        "extras": more,
        "title": title,
        "main": [*named][-1],
        "model": _MODELS["mnp" if skewless else main.model],
        "fit": main,
        "choices": len(data) if data.counts is None else data.counts.sum(),
        "people": data.panel is not None and len(ids.households(data)[1]),
        "market": brief.has_products and brief.market,
        "price": brief.price,
        "size": brief.size,
        "findings": [line for part in told for line in part["findings"]],
        "cautions": [*dict.fromkeys(_of_noise(doubts))],
        "approximate": [name for name, x in named.items() if x.sampler == "approximate"],
        "verdicts": [
            (name, x.converged, verdict_text(x), notes_of(x)) for name, x in named.items()
        ],
        "data": not are_positions(brief.fit)
        and tables.plain(data.describe(), "Alternative", _COUNTS | {"share": ".1%"}),
        "comparison": brief.others and _comparison(named, brief),
        "coefficients": tables.plain(
            main.summary().drop(columns="mcse_mean", errors="ignore"),
            "Parameter",
            _COUNTS | {"r_hat": ".3f"},
        ),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    loader = jinja2.PackageLoader("smnp_jax", "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template("page.html").render(context)


def write_report(
    fits: Fits,
    path: PathLike,
    *,
    variable: str | None = None,
    title: str = "Demand report",
    scenarios: Mapping[str, Mapping[str, Any]] | None = None,
    costs: ByLabel[float] | None = None,
    own: Sequence[Label] | None = None,
    market_size: float = _MARKET,
    at: At = "sample",
    data: NewData = None,
    conditional: bool | None = None,
    candidates: Source | Mapping[str, Mapping[str, object]] | None = None,
    size: int = 1,
    attributes: Groups | None = None,
    periods: int | None = None,
) -> None:
    """Write one HTML page, which needs no other file and no network.

    Args:
        fits: A fit, or fits to the same data to compare.
        variable: The variable whose effect is shown. It may be left out if only one could be
            the price.
        scenarios, costs, own, market_size: As in `Fit.scenarios`. Your own products that have
            costs also get their best prices.
        at, data, conditional: The market, as in `Fit.elasticities`. Without `data`, a survey of
            unnamed products has none, and its report is about the attributes.
        candidates, size: Products to pick from, and how many, as in `Fit.best_assortment`.
        periods: As in `Fit.promotion`. If the fit has histories, the first four scenarios are
            followed through time, by default as lasting changes.
        attributes: As in `Fit.importance`.
    """
    require_writable(path)
    if not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r}.")
    require_positive("market_size", market_size)
    if own and not (scenarios or costs or candidates is not None):
        raise InputError("own is for scenarios, costs or candidates. Give some, or leave it out.")
    if not isinstance(costs, Mapping | pd.Series | None) or not isinstance(
        scenarios, Mapping | None
    ):
        raise InputError("costs and scenarios must each be given by name, as in {'Acme': 0.8}.")
    # The simpler model is the yardstick, and the richer one is described.
    named = dict(
        sorted(by_name(fits).items(), key=lambda x: ("random_sd" in x[1].posterior, x[1].model))
    )
    *others, (_, main) = named.items()
    where = {"at": at, "data": data, "conditional": conditional}
    plans = _Plans(scenarios, {} if costs is None else dict(costs), own, candidates, size, periods)
    brief = Brief(main, dict(others), where, variable, market_size)
    write_text(path, render(named, brief, plans, title, attributes))
