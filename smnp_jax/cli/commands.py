"""The commands. Results go to standard output, and progress and messages to standard error."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax.cli import options as o
from smnp_jax.cli.inputs import pick, read_data, read_model, require_output
from smnp_jax.cli.outputs import in_flags, say, write_csv
from smnp_jax.errors import InputError, require_option

app = typer.Typer(
    help="Bayesian skewed and ordinary multinomial probit models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
_SAMPLING = (
    "sampler",
    "chains",
    "draws",
    "warmup",
    "thin",
    "seed",
    "start",
    "precision",
    "checkpoint",
    "progress",
)
FitFile = Annotated[Path, typer.Argument(help="A file from smnp fit.")]
MaxSeconds = Annotated[float | None, o.sampling("The time budget, without compilation.")]


def _version(asked: bool) -> None:
    if asked:
        say(smnp.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _save(result: Any, out: Path | None) -> None:
    """Save a result. If that fails after a long run, try the temporary folder before giving up."""
    if out is None:
        return
    try:
        result.save(out)
    except (OSError, InputError) as error:
        result.save(spare := Path(tempfile.mkdtemp(prefix="smnp-")) / out.name)
        raise InputError(
            f"'{out}' could not be written ({error}). The result is in '{spare}'."
        ) from error
    say(f"Saved {out}", error=True)


def _finish(fitted: Any, out: Path | None) -> None:
    summary = fitted.summary()
    verdict, _, rest = summary.headline.partition("\n")
    summary.headline = f"{in_flags(verdict)}\n{rest}"
    try:
        _save(fitted, out)
    finally:
        say(summary)


@app.command()
def fit(
    data: o.Data,
    formula: o.Formula = None,
    model: Annotated[str, typer.Option(help="smnp or mnp.")] = "smnp",
    out: Annotated[Path | None, typer.Option(help="Where to save the fit.")] = None,
    prior: o.Prior = None,
    choice: o.Choice = None,
    varying: o.Varying = None,
    case: o.Case = None,
    alternative: o.Alternative = None,
    chosen: o.Chosen = None,
    available: o.Available = None,
    base: o.Base = None,
    alternatives: o.Alternatives = None,
    drop_missing: o.DropMissing = False,
    path: o.LocalPath = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    sampler: o.Sampler = "auto",
    chains: o.Chains = 4,
    draws: o.Draws = None,
    warmup: o.Warmup = None,
    thin: o.Thin = None,
    max_seconds: MaxSeconds = None,
    seed: o.Seed = 0,
    start: o.Start = "dispersed",
    precision: o.Precision = "float32",
    checkpoint: o.Checkpoint = None,
    progress: o.Progress = True,
) -> None:
    """Fit a model, and print its summary."""
    given = dict(locals())
    require_output(out, data, path, checkpoint)
    cases, formula = read_data(given)
    options = read_model(given) | pick(given, *_SAMPLING, "max_seconds")
    _finish(smnp.fit(cases, formula, model, **options), out)


@app.command()
def extend(
    fit: FitFile,
    out: Annotated[
        Path | None, typer.Option(help="Where to save it. By default, in place.")
    ] = None,
    draws: o.Draws = None,
    max_seconds: MaxSeconds = None,
    progress: o.Progress = True,
) -> None:
    """Go on sampling a saved fit."""
    earlier = smnp.load(fit)
    require_output(out or fit)
    _finish(earlier.extend(draws, max_seconds=max_seconds, progress=progress), out or fit)


@app.command()
def predict(
    fit: FitFile,
    new: Annotated[
        Path | None,
        typer.Argument(help="A table laid out like the fitted one. By default, that one."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file. By default, standard output.")
    ] = None,
    interval: Annotated[float | None, typer.Option(help="Add intervals, such as 0.95.")] = None,
    method: Annotated[str, typer.Option(help="ghk, or the paper's frequency.")] = "ghk",
    draws: Annotated[o.Count, typer.Option(help="How many posterior draws to average.")] = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
) -> None:
    """Write each case's choice probabilities as CSV."""
    from smnp_jax.data.choices.conform import conform
    from smnp_jax.data.reading.tables import FileOptions

    require_output(out, fit, new)
    fitted = smnp.load(fit)
    if not fitted.converged:
        say(
            "Warning: this fit has not converged. Run smnp extend before relying on it.", error=True
        )
    cases = conform(new, fitted.data, False, FileOptions(encoding, delimiter, decimal, sheet))
    table = fitted.predict(cases, interval=interval, method=method, draws=draws)
    if interval is not None:
        table.columns = [name + f"_{kind}" * (kind != "mean") for kind, name in table.columns]
    write_csv(table.rename_axis([name or "row" for name in table.index.names]), out)


@app.command()
def report(
    fits: Annotated[list[Path], typer.Argument(help="A fit, or two to compare.")],
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("report.html"),
    variable: Annotated[
        o.Text, typer.Option(help="The variable to study. By default the price.")
    ] = None,
    title: Annotated[str, typer.Option(help="The page's heading.")] = "Demand report",
) -> None:
    """Write one self-contained HTML page."""
    require_output(out, *fits)
    smnp.write_report([smnp.load(path) for path in fits], out, variable=variable, title=title)
    say(f"Saved {out}", error=True)


@app.command()
def study(
    data: o.Data,
    formula: o.Formula = None,
    models: Annotated[
        list[str] | None, typer.Option("--model", "--models", help="By default mnp,smnp.")
    ] = None,
    splits: Annotated[int, typer.Option(help="How many splits, or folds.")] = 300,
    test_size: Annotated[float, typer.Option(help="The share held out.")] = 0.2,
    method: Annotated[str, typer.Option(help="random or kfold.")] = "random",
    group: Annotated[o.Text, typer.Option(help="A column whose cases stay together.")] = None,
    floor: Annotated[float | None, typer.Option(help="The least probability in a score.")] = None,
    form: Annotated[
        str, typer.Option("--format", help="text, markdown, latex, or csv by split.")
    ] = "text",
    out: Annotated[Path | None, typer.Option(help="Where to save the study.")] = None,
    prior: o.Prior = None,
    choice: o.Choice = None,
    varying: o.Varying = None,
    case: o.Case = None,
    alternative: o.Alternative = None,
    chosen: o.Chosen = None,
    available: o.Available = None,
    base: o.Base = None,
    alternatives: o.Alternatives = None,
    drop_missing: o.DropMissing = False,
    path: o.LocalPath = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    sampler: o.Sampler = "auto",
    chains: o.Chains = 4,
    draws: o.Draws = None,
    max_draws: Annotated[
        int, o.sampling("The most draws for a split that does not converge.")
    ] = 2000,
    warmup: o.Warmup = None,
    thin: o.Thin = None,
    seed: o.Seed = 0,
    start: o.Start = "dispersed",
    precision: o.Precision = "float32",
    batch_size: Annotated[
        o.Count, o.sampling("Splits at once. By default it follows the memory.")
    ] = None,
    checkpoint: o.Checkpoint = None,
    progress: o.Progress = True,
) -> None:
    """Score the models over many train/test splits."""
    given = dict(locals())
    require_output(out, data, path, checkpoint)
    require_option("format", form, ("text", "markdown", "latex", "csv"))
    names = [name.strip() for item in models or ["mnp,smnp"] for name in item.split(",")]
    design = pick(
        given, "splits", "test_size", "method", "group", "floor", "max_draws", "batch_size"
    )
    cases, formula = read_data(given)
    result = smnp.split_study(
        cases, formula, names, **design, **read_model(given), **pick(given, *_SAMPLING)
    )
    try:
        _save(result, out)
    finally:
        if form == "csv":
            write_csv(result.scores.join(result.diagnostics), None)
        else:
            say(result if form == "text" else getattr(result, f"to_{form}")())


def main() -> None:
    """Run a command. A user's mistake exits with status 2 and one message."""
    warnings.showwarning = lambda message, *_, **__: say(
        f"Warning: {in_flags(message)}", error=True
    )
    try:
        app(prog_name="smnp")
    except InputError as error:
        say(f"Error: {in_flags(error)}", error=True)
        sys.exit(2)
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions and the free disk space.", error=True)
        sys.exit(2)
