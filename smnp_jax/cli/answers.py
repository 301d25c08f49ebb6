"""The commands that answer from a saved fit."""

from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax.cli import options as o
from smnp_jax.cli.inputs import items, number_list, numbers, pairs, require_output
from smnp_jax.cli.outputs import FORMATS, flat, say, write_csv, write_table
from smnp_jax.cli.scenario_files import read_scenarios
from smnp_jax.errors import InputError, require_option
from smnp_jax.files import PathLike, write_text

app = typer.Typer()
Variable = Annotated[o.Text, typer.Option(help="The variable. By default the price.")]
Fits = Annotated[list[Path], typer.Argument(help="A fit, or several to set side by side.")]
Attributes = Annotated[
    o.Several,
    typer.Option("--attribute", "--attributes", help='As in "brand=canon,sony". Repeatable.'),
]
_TABLES = (
    *("rank-probabilities", "class-shares", "class-coefficients"),
    *("class-membership", "first-stage"),
)


def _open(path: Path, given: dict[str, Any], *inputs: PathLike | None) -> "smnp.Fit":
    require_option("format", given.get("form", "text"), FORMATS)
    require_output(given.get("out"), path, given.get("data"), *inputs)
    fitted = smnp.load(path)
    if not fitted.predictions_converged:
        say(
            "Warning: this fit has not converged. See smnp summary before relying on it.",
            error=True,
        )
    return fitted


def _open_all(
    paths: list[Path], given: dict[str, Any], *inputs: PathLike | None
) -> dict[str, "smnp.Fit"]:
    """Name each fit after its file."""
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else map(str, paths)
    return {x: _open(path, given, *paths, *inputs) for x, path in zip(names, paths, strict=True)}


def _asked(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that every analysis takes."""
    return {x: given[x] for x in ("data", "at", "conditional", "interval") if x in given}


def _attributes(given: list[str] | None) -> dict[str, list[str]] | None:
    found = pairs("attribute", given or (), "brand=canon,sony")
    return {name: items([x]) for name, x in found.items()} or None


def _write(table: Any, given: dict[str, Any], cell: str = "") -> None:
    """Write a result, with a row for each cell if it is rows by columns."""
    long = table.stack(1, future_stack=True) if table.columns.nlevels > 1 else table
    long = long.rename_axis([x or cell or None for x in long.index.names])
    write_table(flat(long, table), given["form"], given["out"])


def _price(fitted: "smnp.Fit", variable: str | None, flag: str = "variable") -> str:
    from smnp_jax.analysis.economics.covariates import require_price
    from smnp_jax.analysis.markets.any_market import as_product

    return require_price(as_product(fitted), variable, flag)


def _market(
    fitted: "smnp.Fit", path: Path | None, given: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Return the scenarios, and the arguments that go with them."""
    changes = pairs("set", given["change"] or (), "price.hunts=-10%")
    named = read_scenarios(path, changes, items(given["withdraw"] or ()), fitted.data.variables)
    options = {
        "costs": numbers("cost", given["cost"]) or None,
        "own": items(given["own"] or ()) or None,
    }
    return named, options | (
        {} if given["market_size"] is None else {"market_size": given["market_size"]}
    )


def _planned(
    path: Path, file: Path | None, variable: str | None, given: dict[str, Any]
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return a fit, its scenarios, and the arguments that go with them."""
    named, options = _market(fitted := _open(path, given, file), file, given)
    if not named:
        raise InputError('Give a file of scenarios, or a change such as --set "price.A=-10%".')
    return fitted, named, options | _asked(given) | {"price": _price(fitted, variable)}


def _by_quantity(table: Any) -> Any:
    """Put shares, revenue and profit one below another."""
    import pandas as pd

    parts = {
        quantity: pd.concat(
            [
                table.xs(quantity, axis=1, level=1)[["mean", "lower", "upper"]],
                table.xs(f"{quantity}_change", axis=1, level=1).set_axis(
                    ["change", "change_lower", "change_upper"], axis=1
                ),
            ],
            axis=1,
        )
        .assign(p_better=table["p_better"][quantity])
        .dropna(how="all")
        for quantity in table["p_better"]
    }
    return flat(pd.concat(parts, names=["quantity"]), table)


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
    fitted = _open(fit, given)
    whose = fitted if of_class is None else fitted.of_class(of_class)
    _write(whose.elasticities(variable or _price(fitted, None), **_asked(given)), given)


@app.command()
@o.taking(o.MARKET, o.where("sample"), o.OUTPUT)
def scenario(
    fit: o.FitFile,
    file: Annotated[Path | None, typer.Argument(help="A TOML or JSON file of scenarios.")] = None,
    variable: Variable = None,
    **given: Any,
) -> None:
    """Print shares, revenue and profit under some changes."""
    fitted, named, options = _planned(fit, file, variable, given)
    write_table(_by_quantity(fitted.scenarios(named, **options)), given["form"], given["out"])


@app.command()
@o.taking(o.MARKET, o.where("sample"), o.OUTPUT)
def promotion(
    fit: o.FitFile,
    file: Annotated[Path | None, typer.Argument(help="A file with one scenario.")] = None,
    periods: Annotated[str, typer.Option(help="How many purchases it runs for, or forever.")] = "1",
    horizon: Annotated[int, typer.Option(help="How many purchases to follow.")] = 12,
    variable: Variable = None,
    seed: Annotated[int, typer.Option(help="That of the simulation.")] = 0,
    **given: Any,
) -> None:
    """Print what a change does while it runs, and afterwards."""
    if periods != "forever" and not periods.isdecimal():
        raise InputError(f"--periods must be a whole number, or forever, not {periods!r}.")
    fitted, named, options = _planned(fit, file, variable, given)
    if len(named) > 1:
        raise InputError(f"A promotion is one scenario, and there are {len(named)}. Keep one.")
    length = None if periods == "forever" else int(periods)
    table = fitted.promotion(*named.values(), length, horizon, seed=seed, **options)
    write_table(_by_quantity(table), given["form"], given["out"])


@app.command()
@o.taking({"cost": o.MARKET["cost"]}, o.where("sample"), o.OUTPUT)
def price(
    fit: o.FitFile,
    owner: Annotated[
        o.Several,
        typer.Option(
            "--owner", "--owners", help='As in "hunts=us,heinz=them". Rivals then respond.'
        ),
    ] = None,
    bounds: Annotated[o.Text, typer.Option(help="The prices to search, as in 0.5,2.")] = None,
    variable: Variable = None,
    **given: Any,
) -> None:
    """Print the prices that maximise profit."""
    if not (costs := numbers("cost", given["cost"])):
        raise InputError('Give each product\'s unit cost, as in --cost "hunts=0.8".')
    try:
        low, high = (0, 0) if bounds is None else map(float, bounds.split(","))
    except ValueError:
        raise InputError(f"--bounds must be two numbers, as in 0.5,2, not {bounds!r}.") from None
    fitted, owners = _open(fit, given), pairs("owner", items(owner or ()), "hunts=us") or None
    table = fitted.optimal_price(
        _price(fitted, variable),
        costs,
        owners=owners,
        bounds=None if bounds is None else (low, high),
        **_asked(given),
    )
    _write(table, given)


@app.command()
@o.taking({name: o.MARKET[name] for name in ("cost", "market_size")}, o.where("sample"), o.OUTPUT)
def assortment(
    fit: o.FitFile,
    candidates: Annotated[Path, typer.Argument(help="A table with a row for each product.")],
    size: Annotated[int, typer.Option(help="How many to offer.")],
    own: Annotated[
        o.Several, typer.Option(help='Your products on the market, with costs: "Acme=1.15".')
    ] = None,
    variable: Variable = None,
    **given: Any,
) -> None:
    """Print the best sets of products to launch."""
    costed = any("=" in x for x in own or ())
    table = _open(fit, given, candidates).best_assortment(
        candidates,
        size,
        costs=numbers("cost", given["cost"]),
        own=numbers("own", own) if costed else items(own or ()) or None,
        price=variable,
        market_size=1.0 if given["market_size"] is None else given["market_size"],
        **_asked(given),
    )
    names = ["_".join(filter(None, (x, kind))).removesuffix("_mean") for kind, x in table.columns]
    write_table(flat(table.set_axis(names, axis=1), table), given["form"], given["out"])


@app.command()
@o.taking(o.where("means"), o.OUTPUT)
def importance(fit: o.FitFile, attributes: Attributes = None, **given: Any) -> None:
    """Print how much each attribute matters."""
    _write(_open(fit, given).importance(attributes=_attributes(attributes), **_asked(given)), given)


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
    fitted, levels = _open(fit, given), quantiles and number_list("quantiles", quantiles, "0.1,0.9")
    table = fitted.willingness_to_pay(
        variable, _price(fitted, price, "price"), quantiles=levels or None, **_asked(given)
    )
    _write(table, given, "change")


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
    _write(_open(fit, given).check(variable, bins=ranges or None, **_asked(given)), given)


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
    found = smnp.table(_open_all(fits, {"out": out}), typeset, interval=interval, decimals=decimals)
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
    method = getattr(_open(fit, given), table.replace("-", "_"))
    asked = _asked(given)
    if table != "rank-probabilities":
        if asked["data"] or asked["at"] != "sample" or asked["conditional"] is not None:
            raise InputError(
                f"{table} is about no market. Leave out --data, --at and --conditional."
            )
        asked = {} if table == "class-membership" else {"interval": given["interval"]}
    _write(method(**asked), given)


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
    loaded = _open_all(fits, given, data)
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
    write_csv(_open(fit, {"out": out}).part_worths(), out)


@app.command()
@o.taking(o.MARKET, o.where("sample"))
def report(
    fits: Annotated[list[Path], typer.Argument(help="A fit, or two to compare.")],
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("report.html"),
    variable: Variable = None,
    title: Annotated[str, typer.Option(help="The page's heading.")] = "Demand report",
    scenarios: Annotated[Path | None, typer.Option(help="A file, as for smnp scenario.")] = None,
    candidates: Annotated[
        Path | None, typer.Option(help="A table, as for smnp assortment.")
    ] = None,
    size: Annotated[int, typer.Option(help="How many of the candidates to offer.")] = 1,
    attributes: Attributes = None,
    periods: Annotated[
        o.Count, typer.Option(help="How many purchases the scenarios run for.")
    ] = None,
    **given: Any,
) -> None:
    """Write one self-contained HTML page."""
    require_output(out, *fits, scenarios, candidates, given["data"])
    loaded = [smnp.load(path) for path in fits]
    named, options = _market(loaded[-1], scenarios, given)
    options |= {"candidates": candidates, "size": size, "attributes": _attributes(attributes)}
    options |= _asked(given) | {"periods": periods}
    smnp.write_report(
        loaded, out, variable=variable, title=title, scenarios=named or None, **options
    )
    say(f"Saved {out}", error=True)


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

    fitted = _open(fit, {"out": out}, new)
    view, cases = on_market(fitted, new, False, FileOptions(**given))
    table = prediction.predict(
        view, cases, interval=interval, conditional=conditional, method=method, draws=draws
    )
    if note := getattr(table, "headline", ""):
        say(note.replace("conditional=False", "--no-conditional"), error=True)
    if interval is not None:
        table.columns = [name + f"_{kind}" * (kind != "mean") for kind, name in table.columns]
    write_csv(table.rename_axis([name or "row" for name in table.index.names]), out)
