"""What the commands that ask a saved fit have in common."""

from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax.cli import options as o
from smnp_jax.cli.inputs import items, pairs, require_output
from smnp_jax.cli.outputs import FORMATS, flat, say, write_table
from smnp_jax.errors import require_option
from smnp_jax.files import PathLike

Variable = Annotated[o.Text, typer.Option(help="The variable. By default the price.")]
Fits = Annotated[list[Path], typer.Argument(help="A fit, or several to set side by side.")]
Attributes = Annotated[
    o.Several,
    typer.Option("--attribute", "--attributes", help='As in "brand=canon,sony". Repeatable.'),
]


def opened(path: Path, given: dict[str, Any], *inputs: PathLike | None) -> "smnp.Fit":
    require_option("format", given.get("form", "text"), FORMATS)
    require_output(given.get("out"), path, given.get("data"), *inputs)
    fitted = smnp.load(path)
    if not fitted.predictions_converged:
        say(
            "Warning: this fit has not converged. See smnp summary before relying on it.",
            error=True,
        )
    return fitted


def all_opened(
    paths: list[Path], given: dict[str, Any], *inputs: PathLike | None
) -> dict[str, "smnp.Fit"]:
    """Name each fit after its file."""
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else map(str, paths)
    return {x: opened(path, given, *paths, *inputs) for x, path in zip(names, paths, strict=True)}


def market_asked(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that every analysis takes."""
    return {x: given[x] for x in ("data", "at", "conditional", "interval") if x in given}


def grouped(given: list[str] | None) -> dict[str, list[str]] | None:
    found = pairs("attribute", given or (), "brand=canon,sony")
    return {name: items([x]) for name, x in found.items()} or None


def write(table: Any, given: dict[str, Any], cell: str = "") -> None:
    """Write a result, with a row for each cell if it is rows by columns."""
    long = table.stack(1, future_stack=True) if table.columns.nlevels > 1 else table
    long = long.rename_axis([x or cell or None for x in long.index.names])
    write_table(flat(long, table), given["form"], given["out"])


def price_of(fitted: "smnp.Fit", variable: str | None, flag: str = "variable") -> str:
    from smnp_jax.analysis.economics.covariates import require_price
    from smnp_jax.analysis.markets.any_market import as_product

    return require_price(as_product(fitted), variable, flag)
