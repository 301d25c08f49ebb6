"""The sections that only some kinds of fit have. Each is a title, a text and a table."""

from collections.abc import Callable

import pandas as pd

from smnp_jax.analysis.economics.attributes import Groups
from smnp_jax.analysis.economics.importance import importance, level_worths
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.ranks import rank_probabilities
from smnp_jax.data.choices.notices import looks_like_price
from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import model_of
from smnp_jax.report import tables
from smnp_jax.report.brief import Brief, Section

_MOST_RANKS = 6  # columns that fit the page


def _ranks(brief: Brief) -> Section:
    table = rank_probabilities(brief.fit, **brief.where)
    table = table.loc[:, table.columns.get_level_values(1) <= _MOST_RANKS].rename(columns=str)
    return {
        "title": "Where each alternative is ranked",
        "text": "Each cell is the probability of a rank among what is on offer, and 1 is best.",
        "table": tables.with_intervals(table, "Alternative ↓, rank →", "{:.0%}".format),
        "findings": [],
    }


def _classes(main: Fit) -> Section:
    shares = main.class_shares()["mean"]
    table = main.class_coefficients().rename(
        columns={number: f"Class {number} ({share:.0%})" for number, share in shares.items()}
    )
    sizes = ", ".join(f"{share:.0%}" for share in shares)
    return {
        "title": "Segments",
        "text": "Each class has its own coefficients. Every other figure here is over all classes.",
        "table": tables.with_intervals(table, "Coefficient", tables.number),
        "findings": [f"Households fall into {len(shares)} classes, with shares of {sizes}."],
    }


def _estimates(table: pd.DataFrame, heading: str, show: Callable[[float], str]) -> tables.Table:
    rows = [(str(name), [tables.spanned(row, show)]) for name, row in table.iterrows()]
    return tables.Table(heading, ["Estimate"], rows)


def _importance(brief: Brief, groups: Groups | None) -> list[Section]:
    table = importance(brief.fit, attributes=groups, conditional=brief.where["conditional"])
    section = {
        "title": "What matters most",
        "text": "An attribute's importance is the gap between its best and its worst tested value, "
        "as a share of all such gaps. It depends on the values that the survey tried.",
        "table": _estimates(table, "Attribute", "{:.0%}".format),
        "findings": [
            f"Over the values that were tested, {table.index[0]} matters most, with "
            f"{table['mean'].iloc[0]:.0%} of the importance."
        ],
    }
    return [section] * (len(table) > 1)


def _worths(brief: Brief, groups: Groups | None) -> list[Section]:
    """Only a price gives a willingness to pay."""
    price = brief.price if brief.variable or looks_like_price(brief.price or "") else None
    found = level_worths(
        Market.of(brief.fit, None, "means", brief.where["conditional"]), price, groups
    )
    found.index = pd.Index([f"{name}: {level}" for name, level in found.index])
    parts, paid = (
        found.xs(x, axis=1, level=1).dropna(how="all") for x in ("part-worth", "willingness")
    )
    unit = "utility" if model_of(brief.fit).specification.tastes.money is None else "money"
    ranked = paid.dropna().sort_values("mean", key=abs, ascending=False)
    best = ranked.head(1)
    close = (ranked["mean"].abs()[1:2] >= best[["lower", "upper"]].abs().min(axis=None)).any()
    sections = [
        {
            "title": "Part-worths",
            "text": f"What each level adds over the attribute's first, in units of {unit}, and "
            "on average over the respondents.",
            "table": _estimates(parts, "Level", tables.signed),
            "findings": [],
        },
        {
            "title": "Willingness to pay",
            "text": f"The rise in {price} that would just cancel each change, for the median "
            "respondent. It leaves rivals out, so it is not what a seller could charge.",
            "table": _estimates(paid, "Change", tables.signed),
            "findings": [
                f"The change that is worth most, either way, is “{name}”: {tables.signed(mean)} "
                f"({tables.signed(lower)} to {tables.signed(upper)}) in {price}."
                + " Others are too close to tell from it."
                * bool(close)
                for name, (mean, lower, upper) in best.iterrows()
            ],
        },
    ]
    return [x for x in sections if x["table"].rows]  # type: ignore[attr-defined]


def survey(brief: Brief, groups: Groups | None) -> list[Section]:
    if not brief.fit.data.varying or not (brief.is_survey or groups):
        return []
    return [*_importance(brief, groups), *_worths(brief, groups)]


def _first_stage(main: Fit) -> Section:
    table = main.first_stage()
    return {
        "title": "The first stage",
        "text": f"{table.headline} A correlation away from zero means that it responded to demand.",
        "table": _estimates(table, "Term", tables.number),
        "findings": [],
    }


def _demographics(main: Fit) -> Section:
    table = main.summary().filter(regex=r"^(shift|odds)\[", axis=0)[["mean", "lower", "upper"]]
    return {
        "title": "What demographics explain",
        "text": "A shift is what one unit of a household's own variable adds to a coefficient, and "
        "odds are what it adds to the log odds of a class. Any spread of households is what is "
        "left.",
        "table": _estimates(table, "Effect", tables.signed),
        "findings": [],
    }


def extras(brief: Brief) -> list[Section]:
    features = model_of(brief.main).specification.features
    kinds = {"classes": _classes, "demographics": _demographics, "instruments": _first_stage}
    sections = [section(brief.main) for name, section in kinds.items() if name in features]
    return [_ranks(brief), *sections] if "ranks" in features and brief.has_products else sections
