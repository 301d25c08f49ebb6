"""The commands. Results go to standard output, and progress and messages to standard error."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import smnp_jax as smnp
from smnp_jax import cache_folder
from smnp_jax.cli import answers, decisions
from smnp_jax.cli import options as o
from smnp_jax.cli.inputs import items, pick, read_data, read_model, require_output
from smnp_jax.cli.outputs import in_flags, say, write_csv, write_table
from smnp_jax.errors import InputError, require_option

app = typer.Typer(
    help="Bayesian choice models: skewed and ordinary probits, and logits.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


app.add_typer(answers.app)
app.add_typer(decisions.app)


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


def _save(result: "smnp.Fit | smnp.Study", out: Path | None) -> None:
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


def _finish(fitted: "smnp.Fit", out: Path | None) -> None:
    try:
        _save(fitted, out)
    finally:
        write_table(fitted.summary(), "text", None)


@app.command()
@o.taking(o.MODEL, o.TABLE, o.FILE, o.SAMPLING, o.BUDGET)
def fit(
    data: o.Data,
    model: Annotated[str, typer.Option(help="smnp, mnp or logit.")] = "smnp",
    out: Annotated[Path | None, typer.Option(help="Where to save the fit.")] = None,
    **given: Any,
) -> None:
    """Fit a model, and print its summary."""
    require_output(out, data, given["path"], given["checkpoint"])
    cases, formula = read_data(given | {"data": data})
    options = read_model(given) | pick(given, *o.SAMPLING, *o.BUDGET)
    _finish(smnp.fit(cases, formula, model, **options), out)


@app.command()
@o.taking(o.RUN, o.BUDGET)
def extend(
    fit: o.FitFile,
    out: Annotated[
        Path | None, typer.Option(help="Where to save it. By default, in place.")
    ] = None,
    **given: Any,
) -> None:
    """Go on sampling a saved fit."""
    earlier = smnp.load(fit)
    require_output(out or fit)
    _finish(earlier.extend(**given), out or fit)


@app.command()
@o.taking(o.STUDY, o.MODEL, o.TABLE, o.FILE, o.SAMPLING)
def study(
    data: o.Data,
    models: Annotated[
        list[str] | None, typer.Option("--model", "--models", help="By default mnp,smnp.")
    ] = None,
    form: Annotated[
        str, typer.Option("--format", help="text, markdown, latex, or csv by split.")
    ] = "text",
    out: Annotated[Path | None, typer.Option(help="Where to save the study.")] = None,
    **given: Any,
) -> None:
    """Score the models over many train/test splits."""
    require_output(out, data, given["path"], given["checkpoint"])
    require_option("format", form, ("text", "markdown", "latex", "csv"))
    cases, formula = read_data(given | {"data": data})
    options = read_model(given) | pick(given, *o.STUDY, *o.SAMPLING)
    result = smnp.split_study(cases, formula, items(models or ["mnp,smnp"]), **options)
    try:
        _save(result, out)
    finally:
        if form == "csv":
            write_csv(result.scores.join(result.diagnostics), None)
        else:
            say(result if form == "text" else getattr(result, f"to_{form}")())


@app.command()
def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Delete them all.")] = False,
) -> None:
    """Show where compiled programs are kept, or clear them."""
    if (folder := cache_folder.location()) is None:
        return say("SMNP_CACHE has turned the cache off.")
    for path in cache_folder.entries(folder) if clear else ():
        path.unlink()
    kept = [path.stat().st_size for path in cache_folder.entries(folder)]
    say(f"{folder}: {len(kept)} programs, {sum(kept) / 2**20:.0f} MiB.")
    if cache_folder.usable() is None:
        say(
            "It is not in use: it cannot be made, or others may be able to write it. Set "
            "SMNP_CACHE_DIR to a folder of your own."
        )
    return None


def _with_bare_panel(arguments: list[str]) -> list[str]:
    """An example knows its own column of households, so --panel needs no value there."""
    return [
        "--panel=household" if word == "--panel" and following.startswith("--") else word
        for word, following in zip(arguments, [*arguments[1:], "--"], strict=False)
    ]


def main() -> None:
    """Run a command. A user's mistake exits with status 2 and one message."""
    warnings.showwarning = lambda message, *_, **__: say(
        f"Warning: {in_flags(message)}", error=True
    )
    try:
        app(_with_bare_panel(sys.argv[1:]), prog_name="smnp")
    except InputError as error:
        say(f"Error: {in_flags(error)}", error=True)
        sys.exit(2)
    except MemoryError:
        say("Error: There is not enough memory. Use fewer cases, columns or draws.", error=True)
        sys.exit(2)
    except OSError as error:
        say(f"Error: {error}. Check the path, its permissions and the free disk space.", error=True)
        sys.exit(2)
