"""What the report says. `page.html` lays it out, and escapes all text."""

import base64
import io
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smnp_jax import plots
from smnp_jax.analysis.comparison import compare
from smnp_jax.analysis.economics.situations import is_categorical, observed, variable_name
from smnp_jax.analysis.skewness import findings
from smnp_jax.errors import InputError
from smnp_jax.files import PathLike, require_writable, write_text
from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import notes, verdict_text
from smnp_jax.plots import canvas
from smnp_jax.plots.canvas import Fits

_MOST_CURVES = 6
_PRICE_WORDS = ("price", "cost", "fare")


class Table(NamedTuple):
    corner: str
    columns: list[str]
    rows: list[tuple[str, list[Any]]]  # a cell is text, or a value with its interval


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")


def _table(
    frame: pd.DataFrame,
    corner: str,
    formats: Mapping[str, str],
    usual: Callable[[float], str] = _number,
) -> Table:
    def cell(column: Any, value: float) -> str:
        return (
            "-"
            if np.isnan(value)
            else format(value, formats[column])
            if column in formats
            else usual(value)
        )

    rows = [
        (str(name), [cell(*item) for item in row.items()])
        for name, row in frame.astype(float).iterrows()
    ]
    return Table(corner, [str(column) for column in frame.columns], rows)


def _interval_table(frame: Any, corner: str) -> Table:
    mean, lower, upper = (frame[name].to_numpy() for name in ("mean", "lower", "upper"))
    rows = [
        (
            str(name),
            [
                (f"{m:+.2f}", f"{low:+.2f} to {high:+.2f}")
                for m, low, high in zip(*values, strict=True)
            ],
        )
        for name, *values in zip(frame.index, mean, lower, upper, strict=True)
    ]
    return Table(corner, list(frame["mean"].columns), rows)


def _image(description: str, plot: Callable[..., Any]) -> dict[str, str]:
    figure, buffer = Figure(figsize=(5.6, 3.7), layout="constrained"), io.BytesIO()
    plot(ax=figure.subplots())
    figure.savefig(buffer, format="png", dpi=150)
    return {"description": description, "png": base64.b64encode(buffer.getvalue()).decode()}


def _price_variable(fit: Fit, variable: str | None) -> str | None:
    if variable is not None:
        return variable_name(fit, variable, numeric=True, varying=True)
    numeric = [name for name in fit.data.varying if not is_categorical(fit, name)]
    likely = [name for name in numeric if any(word in name.casefold() for word in _PRICE_WORDS)]
    return next(iter(likely or numeric), None)


def _responses(fits: Mapping[str, Fit], main: Fit, variable: str) -> dict[str, Any]:
    """Return the elasticities, and curves for the most chosen alternatives."""
    table = main.elasticities(variable)
    mean = table["mean"].to_numpy()
    fits = {name: fit for name, fit in fits.items() if variable in fit.data.varying}
    popular = np.argsort(
        -np.bincount(np.asarray(main.data.choice), minlength=len(mean)), kind="stable"
    )
    moving = [int(j) for j in popular if np.ptp(observed(main, variable, int(j)))]
    readings = []
    for j in popular[:_MOST_CURVES]:
        rival = max(
            (k for k in range(len(mean)) if k != j), key=lambda k: -np.sign(mean[j, j]) * mean[k, j]
        )
        readings.append(
            f"If the {variable} of {main.alternatives[j]} rises by 1%, its share changes by "
            f"{mean[j, j]:+.1f}%. In proportion, {main.alternatives[rival]} moves most the other "
            f"way, by {mean[rival, j]:+.1f}%."
        )
    curves = [
        _image(
            f"Share of {x} against its {variable}",
            partial(plots.probability_curve, fits, variable, x, shares=x),
        )
        for x in (main.alternatives[j] for j in moving[:_MOST_CURVES])
    ]
    table_text = _interval_table(table, f"Share of ↓, {variable} of →")
    return {"variable": variable, "readings": readings, "table": table_text, "curves": curves}


def _skewness(main: Fit) -> dict[str, Any]:
    pairs = main.pairwise_skewness()
    return {
        "findings": findings(main),
        "table": _interval_table(pairs, "Skewness of ↓, against →"),
        "image": _image("The skewness of each pair", partial(plots.pairwise_skewness, main)),
    }


def render(fits: Fits, variable: str | None, title: str) -> str:
    by_name = canvas.by_name(fits)
    # The simpler model is the yardstick, and the richer one is described.
    by_name = dict(sorted(by_name.items(), key=lambda item: item[1].model == "smnp"))
    main_name, main = list(by_name.items())[-1]
    comparison = compare(by_name) if len(by_name) > 1 else None
    price = _price_variable(main, variable)
    counts = dict.fromkeys(("offered", "chosen", "ess_bulk", "ess_tail"), ",.0f")
    context = {
        "title": title,
        "main": main_name,
        "fit": main,
        "verdicts": [(name, x.converged, verdict_text(x), notes(x)) for name, x in by_name.items()],
        "data": _table(main.data.describe(), "Alternative", counts | {"share": ".1%"}),
        "responses": price and _responses(by_name, main, price),
        "skewness": main.model == "smnp" and _skewness(main),
        "comparison": comparison is not None
        and {
            "lines": comparison.headline.splitlines(),
            "table": _table(comparison, "Score", {}, "{:.4f}".format),
        },
        "coefficients": _table(
            main.summary().drop(columns="mcse_mean"), "Parameter", counts | {"r_hat": ".3f"}
        ),
    }
    loader = jinja2.PackageLoader("smnp_jax", "report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template("page.html").render(context)


def write_report(
    fits: Fits, path: PathLike, *, variable: str | None = None, title: str = "Demand report"
) -> None:
    """Write one HTML page, which needs no other file and no network.

    Args:
        fits: A fit, or fits to the same data to compare.
        variable: The variable whose effect is shown. By default the one that looks like a price.
    """
    require_writable(path)
    if not isinstance(title, str):
        raise InputError(f"title must be text, not {title!r}.")
    write_text(path, render(fits, variable, title))
