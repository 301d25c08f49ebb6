"""Several fits' estimates side by side, as a paper prints them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smnp_jax import escaping
from smnp_jax.analysis.comparison import are_same_choices, loo_of_each
from smnp_jax.data.choices import ids
from smnp_jax.errors import listing, require_count, require_option
from smnp_jax.fitted import Fit, Fits, by_name
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import model_of

_FIGURES = "Cases", "Households", "Log likelihood", "LOO"
_LEAST_DIGITS = 2  # significant ones of an sd, for which a row gets more decimals
_OWN = "†"


def _estimates(fits: Mapping[str, Fit], interval: float | None, decimals: int) -> pd.DataFrame:
    """Coefficients come first, and then whatever else any fit has."""
    summaries = {name: fit.summary(interval or 0.95) for name, fit in fits.items()}
    order = [x for fit in fits.values() for x in model_of(fit).regressors.coefficients]
    order = [*dict.fromkeys([*order, *(x for each in summaries.values() for x in each.index)])]
    least = pd.concat([x["sd"] for x in summaries.values()]).groupby(level=0).min()

    def cell(row: Any) -> str:
        needed = _LEAST_DIGITS - 1 - np.floor(np.log10(least[row.name] or 1))
        figures = row[["mean", "sd"] if interval is None else ["mean", "lower", "upper"]]
        mean, *rest = (f"{x:z.{max(decimals, int(needed))}f}" for x in figures)
        return f"{mean} ({rest[0]})" if interval is None else f"{mean} [{', '.join(rest)}]"

    return pd.DataFrame({name: x.apply(cell, axis=1) for name, x in summaries.items()}, order)


def _figures(fits: Mapping[str, Fit]) -> tuple[pd.DataFrame, list[str]]:
    (loo, notes), columns = loo_of_each(fits), {}
    for name, fit in fits.items():
        found = fit.statistics(maximum=False)
        columns[name] = [
            f"{found['cases']:,.0f}",
            None if fit.data.panel is None else f"{len(ids.households(fit.data)[1]):,}",
            f"{found['log_likelihood']:.1f}" + _OWN * ("given each" in str(found.name)),
            f"{loo[name]:.1f}" if name in loo else None,
        ]
    table = pd.DataFrame(columns, _FIGURES).dropna(how="all")
    own = [
        f"{_OWN} This is given each household's or market's own effects, and cannot be compared "
        "with a log likelihood that is not."
    ] * bool(table.loc[_FIGURES[2]].str.endswith(_OWN).any())
    return table, ["The log likelihood is its mean over the posterior.", *own, *notes]


def _cautions(fits: Mapping[str, Fit]) -> list[str]:
    parts = {name: model_of(fit).specification for name, fit in fits.items()}
    kinds = {
        "Not converged": [name for name, fit in fits.items() if not fit.converged],
        "Approximate": [name for name, fit in fits.items() if fit.sampler == "approximate"],
        "In units of money": [name for name, x in parts.items() if x.tastes.money is not None],
    }
    lines = [f"{what}: {listing(names, 20)}." for what, names in kinds.items() if names]
    if len({x.errors.family for x in parts.values()}) > 1:
        lines.append("The coefficients of logits and probits are on different scales.")
    if len(bases := {fit.data.base for fit in fits.values()}) > 1:
        lines.append(f"The fits have different bases: {listing(sorted(bases))}.")
    if not are_same_choices(fits):
        lines.append(
            "The fits were made on different cases, so their likelihoods cannot be compared."
        )
    return lines


def _latex(table: HeadedTable, estimates: int) -> str:
    def row(name: str, cells: Any) -> str:
        return " & ".join([escaping.latex(name), *cells]) + r" \\"

    def figure(text: str) -> str:
        text = text.replace(",", "{,}").replace(" ", r"\ ").replace(_OWN, r"^\dagger")
        return text and f"${text}$"

    def rows_of(name: str, cells: Any) -> str:
        """Intervals go beneath, since beside their estimates they would not fit a page."""
        means, opening, rest = zip(*(x.partition("[") for x in cells), strict=True)
        beneath = [row("", (figure(x + y) for x, y in zip(opening, rest, strict=True)))]
        return "\n".join([row(name, (figure(x.strip()) for x in means)), *beneath * any(opening)])

    rows = [rows_of(str(name), cells) for name, cells in table.iterrows()]
    lines = [
        rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}",
        r"\hline",
        row("", map(escaping.latex, table.columns)),
        *(r"\hline", *rows[:estimates], r"\hline", *rows[estimates:], r"\hline"),
        r"\end{tabular}",
        "",
        rf"{{\footnotesize {escaping.latex(table.headline)}}}".replace(_OWN, r"$^\dagger$"),
    ]
    return "\n".join(lines) + "\n"


def _markdown(table: HeadedTable) -> str:
    rows = [["", *map(escaping.markdown, table.columns)], [":--", *["--:"] * table.shape[1]]]
    rows += [[*map(escaping.markdown, [str(name), *cells])] for name, cells in table.iterrows()]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{lines}\n{escaping.markdown(table.headline)}\n"


def table(
    fits: Fits, format: str | None = None, *, interval: float | None = None, decimals: int = 3
) -> Any:
    """Set fits side by side: their estimates, and then cases, households, log likelihood and LOO.

    Args:
        fits: One, or several by name.
        format: "latex" or "markdown" for text. By default the result is a frame of the same cells.
        interval: Such as 0.95, for intervals in place of standard deviations.
        decimals: The fewest. A row has more if its standard deviations need them.
    """
    if format is not None:
        require_option("format", format, ("latex", "markdown"))
    require_count("decimals", decimals, 0)
    estimates, (figures, notes) = (
        _estimates(named := by_name(fits), interval, decimals),
        _figures(named),
    )
    spread = "standard deviations" if interval is None else f"{100 * interval:g}% intervals"
    lines = [f"Posterior means, with {spread} in brackets.", *_cautions(named), *notes]
    found = HeadedTable.of(pd.concat([estimates, figures]).fillna(""), "\n".join(lines))
    if format is None:
        return found
    return _latex(found, len(estimates)) if format == "latex" else _markdown(found)
