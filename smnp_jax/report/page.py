"""The report as one page. `page.html` lays it out, and escapes all text."""

import base64
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2

from smnp_jax.analysis.comparison import compare
from smnp_jax.analysis.economics.covariates import Changes, is_categorical, require_price
from smnp_jax.analysis.products import has_loadings
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.errors import DataWarning, InputError, require_positive, warn
from smnp_jax.files import PathLike, require_writable, write_text
from smnp_jax.fitted import Fits, by_name
from smnp_jax.inference.estimate import model_of, notes_of, verdict_text
from smnp_jax.report import sections, tables
from smnp_jax.report.extras import extras

_MARKET = 1000  # choices that revenue is for, unless the user says
_COUNTS = dict.fromkeys(("offered", "chosen", "ess_bulk", "ess_tail"), ",.0f")


def render(
    fits: Fits,
    variable: str | None,
    title: str,
    changes: Mapping[str, Changes] | None,
    market: dict[str, Any],
) -> str:
    # The simpler model is the yardstick, and the richer one is described.
    named = dict(
        sorted(by_name(fits).items(), key=lambda x: ("random_sd" in x[1].posterior, x[1].model))
    )
    *others, (main_name, main) = named.items()
    numeric = any(not is_categorical(main, name) for name in main.data.varying)
    price = require_price(main, variable, "variable") if numeric or variable else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        parts = {
            "scenarios": changes and sections.scenarios(main, changes, market | {"price": price}),
            "responses": price
            and sections.responses(main, dict(others), price, market["market_size"]),
            "map": has_loadings(main) and sections.product_map(main),
            "households": "random_sd" in main.posterior and sections.households(main),
            "skewness": model_of(main).specification.skewed and sections.skewness(main),
        }
        more = extras(main)
    for warning in caught:
        warn(str(warning.message), warning.category)
    comparison = compare(named) if others else None
    script = resources.files("smnp_jax.report").joinpath("sliders.js").read_text("utf-8")
    context = parts | {
        "extras": more,
        "title": title,
        "main": main_name,
        "fit": main,
        "size": market["market_size"],
        "findings": [
            line
            for part in (*parts.values(), *more)
            if isinstance(part, dict)
            for line in part["findings"]
        ],
        "cautions": [str(x.message) for x in caught if x.category is DataWarning]
        + sections.cautions(main),
        "approximate": [name for name, x in named.items() if x.sampler == "approximate"],
        "verdicts": [
            (name, x.converged, verdict_text(x), notes_of(x)) for name, x in named.items()
        ],
        "data": tables.plain(main.data.describe(), "Alternative", _COUNTS | {"share": ".1%"}),
        "comparison": comparison is not None
        and {
            "lines": comparison.headline.splitlines(),
            "table": tables.plain(comparison, "Score", {}, "{:.4f}".format),
        },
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
) -> None:
    """Write one HTML page, which needs no other file and no network.

    Args:
        fits: A fit, or fits to the same data to compare.
        variable: The variable whose effect is shown. It may be left out if only one could be
            the price.
        scenarios, costs, own, market_size: As in `Fit.scenarios`.
    """
    require_writable(path)
    if not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r}.")
    require_positive("market_size", market_size)
    if not scenarios and (costs or own):
        raise InputError("costs and own are for scenarios. Give some, or leave those out.")
    market = {"costs": costs, "own": own, "market_size": market_size}
    write_text(path, render(fits, variable, title, scenarios, market))
