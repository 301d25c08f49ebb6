"""The commands that answer from a saved fit."""

from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax.cli import options as o
from smnp_jax.cli.asking import (
    Attributes,
    Fits,
    Variable,
    all_opened,
    grouped,
    market_asked,
    opened,
    price_of,
    write,
)
from smnp_jax.cli.inputs import number_list, require_output
from smnp_jax.cli.outputs import FORMATS, flat, say, write_csv, write_table
from smnp_jax.errors import InputError, require_option
from smnp_jax.files import write_text

app = typer.Typer()
_TABLES = (
    *("rank-probabilities", "class-shares", "class-coefficients"),
    *("class-membership", "first-stage"),
)


@app.command()
@o.taking(o.OUTPUT)
def summary(fit: o.FitFile, **given: Any) -> None:
    """Print a saved fit's verdict and parameters."""
    from smnp_jax.inference.netcdf import stored_summary

    require_option("format", given["form"], FORMATS)
    require_output(given["out"], fit)
    table = stored_summary(fit) if given["interval"] == o.INTERVAL else None
    table = smnp.load(fit).summary(given["interval"]) if table is None else table
    write_table(table, given["form"], given["out"])


@app.command()
@o.taking(o.where("means"), o.OUTPUT)
def elasticities(
    fit: o.FitFile,
    variable: Variable = None,
    of_class: Annotated[o.Count, typer.Option(help="One class alone, counted from 1.")] = None,
    **given: Any,
) -> None:
    """Print how each share responds to each price."""
    fitted = opened(fit, given)
    whose = fitted if of_class is None else fitted.of_class(of_class)
    write(whose.elasticities(variable or price_of(fitted, None), **market_asked(given)), given)


@app.command()
@o.taking(o.where("means"), o.OUTPUT)
def importance(fit: o.FitFile, attributes: Attributes = None, **given: Any) -> None:
    """Print how much each attribute matters."""
    write(
        opened(fit, given).importance(attributes=grouped(attributes), **market_asked(given)), given
    )


@app.command()
@o.taking(o.where("means"), o.OUTPUT)
def wtp(
    fit: o.FitFile,
    variable: Annotated[str, typer.Argument(help="A variable, or a name in the summary.")],
    price: Annotated[o.Text, typer.Option(help="The price, if more than one could be.")] = None,
    quantiles: Annotated[o.Text, typer.Option(help="Over households, as in 0.1,0.5,0.9.")] = None,
    **given: Any,
) -> None:
    """Print the willingness to pay for a change in a variable."""
    fitted, levels = (
        opened(fit, given),
        quantiles and number_list("quantiles", quantiles, "0.1,0.9"),
    )
    table = fitted.willingness_to_pay(
        variable, price_of(fitted, price, "price"), quantiles=levels or None, **market_asked(given)
    )
    write(table, given, "change")


@app.command()
@o.taking(o.where(None), o.OUTPUT)
def check(
    fit: o.FitFile,
    variable: Variable = None,
    bins: Annotated[
        o.Text, typer.Option(help="How many ranges, or the values between them.")
    ] = None,
    **given: Any,
) -> None:
    """Print observed shares beside predicted ones, by range of price."""
    ranges = bins and (int(bins) if bins.isdecimal() else number_list("bins", bins, "1.5,2"))
    write(opened(fit, given).check(variable, bins=ranges or None, **market_asked(given)), given)


@app.command()
def table(
    fits: Fits,
    form: Annotated[str, typer.Option("--format", help="text, latex, markdown or csv.")] = "text",
    interval: Annotated[float | None, typer.Option(help="Such as 0.95, in place of sds.")] = None,
    decimals: Annotated[int, typer.Option(help="The fewest to show.")] = 3,
    out: Annotated[Path | None, typer.Option(help="A file. By default, standard output.")] = None,
) -> None:
    """Print fits' estimates side by side."""
    require_option("format", form, ("text", "latex", "markdown", "csv"))
    typeset = form if form in ("latex", "markdown") else None
    found = smnp.table(
        all_opened(fits, {"out": out}), typeset, interval=interval, decimals=decimals
    )
    if typeset is None:
        return write_table(found, form, out)
    return say(found.rstrip()) if out is None else write_text(out, found)


@app.command()
@o.taking(o.where("sample"), o.OUTPUT)
def show(
    fit: o.FitFile, table: Annotated[str, typer.Argument(help=", ".join(_TABLES))], **given: Any
) -> None:
    """Print a table of ranks, of classes or of a first stage."""
    require_option("table", table, _TABLES)
    method = getattr(opened(fit, given), table.replace("-", "_"))
    asked = market_asked(given)
    if table != "rank-probabilities":
        if asked["data"] or asked["at"] != "sample" or asked["conditional"] is not None:
            raise InputError(
                f"{table} is about no market. Leave out --data, --at and --conditional."
            )
        asked = {} if table == "class-membership" else {"interval": given["interval"]}
    write(method(**asked), given)


@app.command()
@o.taking({name: o.OUTPUT[name] for name in ("form", "out")})
def score(
    fits: Annotated[list[Path], typer.Argument(help="A fit, or several to compare.")],
    data: Annotated[
        Path | None, typer.Option(help="A table with choices. By default, the fitted one.")
    ] = None,
    conditional: Annotated[
        bool, typer.Option(help="Give a fitted household its own coefficients.")
    ] = True,
    floor: Annotated[float | None, typer.Option(help="The least probability in a score.")] = None,
    **given: Any,
) -> None:
    """Print a fit's hit rate and log scores, or test several fits against the first."""
    loaded = all_opened(fits, given, data)
    if len(fits) > 1:
        table = smnp.compare(loaded, data, floor=floor, conditional=conditional)
    else:
        scores = loaded[fits[0].stem].score(data, floor=floor, conditional=conditional)
        table = scores.rename_axis("score").to_frame(fits[0].stem)
    write_table(flat(table, table), given["form"], given["out"])


@app.command(name="part-worths")
def part_worths(
    fit: o.FitFile,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file. By default, standard output.")
    ] = None,
) -> None:
    """Write each respondent's coefficients as CSV."""
    write_csv(opened(fit, {"out": out}).part_worths(), out)


@app.command()
@o.taking(o.FILE)
def predict(
    fit: o.FitFile,
    new: Annotated[
        Path | None,
        typer.Argument(help="A table laid out like the fitted one. By default, that one."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file. By default, standard output.")
    ] = None,
    interval: Annotated[float | None, typer.Option(help="Add intervals, such as 0.95.")] = None,
    conditional: Annotated[
        bool, typer.Option(help="Give a fitted household its own coefficients.")
    ] = True,
    method: Annotated[str, typer.Option(help="ghk, or the paper's frequency.")] = "ghk",
    draws: Annotated[o.Count, typer.Option(help="How many posterior draws to average.")] = None,
    **given: Any,
) -> None:
    """Write each case's choice probabilities as CSV."""
    from smnp_jax.analysis import prediction
    from smnp_jax.analysis.markets.any_market import on_market
    from smnp_jax.data.reading.tables import FileOptions

    fitted = opened(fit, {"out": out}, new)
    view, cases = on_market(fitted, new, False, FileOptions(**given))
    table = prediction.predict(
        view, cases, interval=interval, conditional=conditional, method=method, draws=draws
    )
    if note := getattr(table, "headline", ""):
        say(note.replace("conditional=False", "--no-conditional"), error=True)
    if interval is not None:
        table.columns = [name + f"_{kind}" * (kind != "mean") for kind, name in table.columns]
    write_csv(table.rename_axis([name or "row" for name in table.index.names]), out)
