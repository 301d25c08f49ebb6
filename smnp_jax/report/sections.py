"""The sections about the fit itself: its tables, and its findings in plain words."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.promotion import PLAN, promotion
from smnp_jax.analysis.markets.launching import launch_in
from smnp_jax.analysis.skewness import findings
from smnp_jax.data import labels
from smnp_jax.data.choices.ids import repeats_households
from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import model_of
from smnp_jax.report import tables
from smnp_jax.report.brief import Brief, Section
from smnp_jax.report.demand import MOST_CROSSED

_HORIZON, _MOST_FOLLOWED = 12, 4  # periods, and the scenarios that are followed through them


def _png(draw: Callable[[Any], object], height: float) -> str:
    from matplotlib.figure import Figure  # slow to import

    figure, image = Figure(figsize=(7, height), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    figure.savefig(image, format="png", dpi=130)
    return base64.b64encode(image.getvalue()).decode()


def product_map(main: Fit) -> Section:
    from smnp_jax import plots

    return {"findings": [], "png": _png(lambda ax: plots.product_map(main, ax=ax), 5)}


def promotions(
    brief: Brief,
    plans: Mapping[str, Any],
    periods: int | None,
    costs: Mapping[Any, float],
    own: Any,
) -> Section:
    from smnp_jax.plots.promotions import draw_promotion

    options, found = {"market_size": brief.size, "price": brief.price, **brief.where}, {}
    horizon, fit = max(_HORIZON, 2 * (periods or 0)), brief.market.fit
    for name, plan in list(plans.items())[:_MOST_FOLLOWED]:
        present = [*fit.alternatives, *launch_in(fit, plan)[1]]
        options["costs"] = {x: y for x, y in costs.items() if labels.match(x, present)} or None
        options["own"] = [
            x for x in pd.Series(own, dtype=object) if labels.match(x, present)
        ] or None
        with warnings.catch_warnings():  # the scenarios have said the same, under the plan's name
            warnings.filterwarnings("ignore", f"The scenario {PLAN!r}")
            found[name] = promotion(brief.fit, plan, periods, horizon, **options)
    length = "for good" if periods is None else f"for {periods} purchase{'s' * (periods > 1)}"
    return {
        "findings": [f"If “{name}” runs {length}: {x.attrs['story']}" for name, x in found.items()],
        "length": length,
        "plans": {
            name: (x.attrs["story"], _png(partial(draw_promotion, x, periods, None, None), 3.5))
            for name, x in found.items()
        },
    }


def check(brief: Brief) -> Section:
    from smnp_jax.plots.checks import draw_check

    found: Any = brief.main.check(brief.price, conditional=brief.where["conditional"])
    rows = [
        (
            f"{who}, {span}",
            [
                f"{row['cases']:,.0f}",
                f"{row['observed']:.1%}",
                tables.ranged(row["predicted"], row["lower"], row["upper"], "{:.1%}".format),
                "miss" * row["miss"],
            ],
        )
        for (who, span), row in found.iterrows()
    ]
    return {
        "findings": [],
        "verdict": " ".join(found.attrs["verdict"]),
        "misses": bool(found["miss"].any()),
        "png": _png(lambda ax: draw_check(found, None, ax), 4),
        "table": tables.Table(f"By {brief.price}", ["Offers", "Observed", "Predicted", ""], rows),
    }


def skewness(main: Fit) -> Section:
    found = findings(main)
    pairs = main.pairwise_skewness()
    if len(main.alternatives) > MOST_CROSSED:  # the market leader stands for all rivals
        pairs = pairs.loc[:, (slice(None), [main.data.describe()["share"].idxmax()])]
    table = tables.with_intervals(pairs, "Skewness of ↓, against →")
    return {"findings": [found.answer], "table": table}


def households(main: Fit) -> Section:
    model, names = model_of(main), main.posterior["random"].to_numpy().tolist()
    places = [[model.free_names.index(x) for x in (name, f"sd[{name}]")] for name in names]
    draws = np.concatenate(model.free_values)[:, places]
    summary = intervals.table(
        draws, 0.95, pd.Index(names), pd.Index(["Mean", "Standard deviation"])
    )
    table, own = (
        tables.with_intervals(summary, "Coefficient", tables.number),
        main.panel_effects()["mean"],
    )
    for name, cells in table.rows:
        cells.append(" to ".join(map(tables.number, own[name].quantile([0.1, 0.9]))))
    table.columns.append("Middle 80% of their own estimates")
    liking = any(x.startswith("intercept[") for x in names)
    return {"findings": [], "table": table, "count": len(own), "intercepts": liking}


def cautions(brief: Brief) -> list[str]:
    """Say what the figures take for granted."""
    main = brief.main
    lines = ["Each range holds the true value with 95% probability, if the model is right."]
    if main.sampler == "approximate":
        lines.append(
            "This fit is approximate. Confirm it with the exact sampler before a decision."
        )
    lines += main._cautions
    if (structure := model_of(main).specification).households is None:
        narrow = (
            "Households appear more than once, so"
            if repeats_households(main.data)
            else "If households appear more than once,"
        )
        lines.append(
            f"Each purchase is taken as a new shopper's. {narrow} the ranges are too narrow."
        )
    if main.data.past is not None:
        lines.append(
            "Elasticities, scenarios and best prices are for one purchase. They leave out what it "
            "does to loyalty, and to the prices that households expect."
        )
    if main.data.outside is None:
        lines.append(
            "Everyone in these data buys something, so a rise in all prices loses no sales."
        )
    if model_of(main).specification.skewed and (first := findings(main).favoured) is not None:
        lines.append(
            f"Which alternative looks skewed can depend on which is listed first, here {first}. "
            "Fit with the exchangeable prior before acting on that."
        )
    if brief.is_survey and not structure.hidden:
        lines.append(
            "Shares are of people who see every product, as in the data. Real ones also depend on "
            "who knows of a product, and where it is sold."
        )
    lines.append(
        "These are effects of price only if prices did not respond to something that the model "
        "leaves out, such as advertising." + " A survey's random prices do not." * brief.is_survey
        if structure.control is None
        else "These are effects of price only if the instrument moves demand through the price "
        "alone. No test can show that."
    )
    return lines
