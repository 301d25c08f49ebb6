"""Each part of the report: its tables, and its findings in plain words."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax.analysis import intervals
from smnp_jax.analysis.economics.covariates import Changes, goods, observed
from smnp_jax.analysis.economics.simulator import BASELINE, TOTAL
from smnp_jax.analysis.products import nearest
from smnp_jax.analysis.skewness import findings
from smnp_jax.data.choices.ids import repeats_households
from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import model_of
from smnp_jax.report import tables
from smnp_jax.report.sliders import slider

Section = dict[str, Any]
_MOST_TOLD = 4  # products that the opening findings name
_MOST_CROSSED = 12  # products in a table of each against each, and products with a slider
_LIKELY = 0.9  # the probability from which a gain, or a loss, is called likely


def _own_responses(elasticities: pd.DataFrame, diversion: pd.DataFrame) -> tables.Table:
    """Return a row for each product, where a table of each against each would be too large."""
    rivals, rows = None if diversion is None else nearest(diversion, 3)["mean"], []
    for name in elasticities["mean"].columns:
        mean, lower, upper = (elasticities[x].loc[name, name] for x in intervals.STATISTICS)
        takers = () if rivals is None else (f"{x} {share:.0%}" for x, share in rivals[name].items())
        rows.append(
            (name, [tables.ranged(mean, lower, upper, "{:+.2f}".format), ", ".join(takers)])
        )
    return tables.Table("", ["Own elasticity", "Nearest rivals, by diversion"], rows)


def product_map(main: Fit) -> Section:
    from matplotlib.figure import Figure  # slow to import

    from smnp_jax import plots

    figure, image = Figure(figsize=(7, 5), layout="constrained"), io.BytesIO()
    plots.product_map(main, ax=figure.subplots())
    figure.savefig(image, format="png", dpi=130)
    return {"findings": [], "png": base64.b64encode(image.getvalue()).decode()}


def responses(main: Fit, others: Mapping[str, Fit], variable: str, size: float) -> Section:
    elasticities = main.elasticities(variable)
    responsive = [x for x in goods(main) if elasticities["mean"].loc[x, x]]
    diversion = main.diversion_ratios(variable, "means") if responsive == goods(main) else None
    shares = main.data.describe()["share"][responsive].sort_values(ascending=False, kind="stable")
    told, many = [], len(main.alternatives) > _MOST_CROSSED
    for name in shares.index[:_MOST_TOLD]:
        mean, lower, upper = (elasticities[x].loc[name, name] for x in ("mean", "lower", "upper"))
        sentence = (
            f"A 1% rise in the {variable} of {name} changes its sales by {mean:+.1f}% "
            f"({lower:+.1f}% to {upper:+.1f}%)."
        )
        if diversion is not None and mean < 0:
            gains = diversion["mean"][name]
            taker = (
                "buy nothing" if gains.idxmax() == main.data.outside else f"go to {gains.idxmax()}"
            )
            sentence += f" Of the customers that it loses, {gains.max():.0%} {taker}."
        told.append(sentence)
    places = [main.alternatives.index(name) for name in shares.index]
    moving = [place for place in places if np.ptp(observed(main, variable, place))]
    others = {name: fit for name, fit in others.items() if variable in fit.data.varying}
    return {
        "variable": variable,
        "findings": told,
        "own": many and _own_responses(elasticities, diversion),
        "table": not many and tables.with_intervals(elasticities, f"Share of ↓, {variable} of →"),
        "diversion": diversion is not None
        and not many
        and tables.with_intervals(diversion, "To ↓, from →", "{:.0%}".format),
        "sliders": [
            slider(main, others, variable, place, size) for place in moving[:_MOST_CROSSED]
        ],
        "others": list(others),
    }


def skewness(main: Fit) -> Section:
    found = findings(main)
    pairs = main.pairwise_skewness()
    if len(main.alternatives) > _MOST_CROSSED:  # the market leader stands for all rivals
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
    table.columns.append("Middle 80% of households' own estimates")
    told = (
        f"The {len(own):,} households each have their own tastes. Every share and elasticity "
        "here is integrated over the population of households."
    )
    return {"findings": [told], "table": table}


def _outcomes(result: pd.DataFrame, name: str) -> tables.Table:
    """Return one scenario's table, with the changes unless it is the baseline."""
    texts: dict[str, tables.Format] = {}
    for quantity in result["p_better"].columns:
        texts[quantity] = "{:.1%}".format if quantity == "share" else tables.number
        if name != BASELINE:
            change = (lambda x: f"{100 * x:+.1f}") if quantity == "share" else tables.signed
            texts[f"{quantity}_change"] = change
    rows = [
        (
            str(seller),
            [
                tables.ranged(row["mean", x], row["lower", x], row["upper", x], text)
                for x, text in texts.items()
            ],
        )
        for seller, row in result.loc[name].iterrows()
    ]
    return tables.Table("", [x.split("_")[-1].capitalize() for x in texts], rows)


def scenarios(main: Fit, changes: Mapping[str, Changes], options: Mapping[str, Any]) -> Section:
    result, told = main.scenarios(changes, **options), []
    quantity, names = result["p_better"].columns[-1], result.index.unique("scenario")
    for name in (x for x in names[1:] if (x, TOTAL) in result.index):
        row = result.loc[(name, TOTAL)]
        mean, lower, upper = map(tables.signed, row.xs(f"{quantity}_change", level=1))
        chance = row["p_better", quantity]
        verdict = "a likely gain" if chance > 0.5 else "a likely loss"
        verdict = verdict if max(chance, 1 - chance) >= _LIKELY else "too close to call"
        odds = "above 99%" if chance > 0.99 else "below 1%" if chance < 0.01 else f"{chance:.0%}"
        told.append(
            f"“{name}” is {verdict}: "
            f"your {quantity} changes by {mean} ({lower} to {upper}) over "
            f"{options['market_size']:,.0f} choices, and rises with probability {odds}."
        )
    return {"findings": told, "tables": {name: _outcomes(result, name) for name in names}}


def cautions(main: Fit) -> list[str]:
    """Say what the figures take for granted."""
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
    if main.data.outside is None:
        lines.append(
            "Everyone in these data buys something, so a rise in all prices loses no sales."
        )
    if model_of(main).specification.skewed and (first := findings(main).favoured) is not None:
        lines.append(
            f"Which alternative looks skewed can depend on which is listed first, here {first}. "
            "Fit with the exchangeable prior before acting on that."
        )
    lines.append(
        "These are effects of price only if prices did not respond to something that the model "
        "leaves out, such as advertising."
        if structure.control is None
        else "These are effects of price only if the instrument moves demand through the price "
        "alone. No test can show that."
    )
    return lines
