"""The commands that weigh a seller's plans."""

from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax.cli import options as o
from smnp_jax.cli.asking import (
    Attributes,
    Variable,
    grouped,
    market_asked,
    opened,
    price_of,
    write,
)
from smnp_jax.cli.inputs import items, numbers, pairs, require_output
from smnp_jax.cli.outputs import flat, say, write_table
from smnp_jax.cli.scenario_files import read_scenarios
from smnp_jax.errors import InputError

app = typer.Typer()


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
    named, options = _market(fitted := opened(path, given, file), file, given)
    if not named:
        raise InputError('Give a file of scenarios, or a change such as --set "price.A=-10%".')
    return fitted, named, options | market_asked(given) | {"price": price_of(fitted, variable)}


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
    fitted, owners = opened(fit, given), pairs("owner", items(owner or ()), "hunts=us") or None
    table = fitted.optimal_price(
        price_of(fitted, variable),
        costs,
        owners=owners,
        bounds=None if bounds is None else (low, high),
        **market_asked(given),
    )
    write(table, given)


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
    table = opened(fit, given, candidates).best_assortment(
        candidates,
        size,
        costs=numbers("cost", given["cost"]),
        own=numbers("own", own) if costed else items(own or ()) or None,
        price=variable,
        market_size=1.0 if given["market_size"] is None else given["market_size"],
        **market_asked(given),
    )
    names = ["_".join(filter(None, (x, kind))).removesuffix("_mean") for kind, x in table.columns]
    write_table(flat(table.set_axis(names, axis=1), table), given["form"], given["out"])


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
    options |= {"candidates": candidates, "size": size, "attributes": grouped(attributes)}
    options |= market_asked(given) | {"periods": periods}
    smnp.write_report(
        loaded, out, variable=variable, title=title, scenarios=named or None, **options
    )
    say(f"Saved {out}", error=True)
