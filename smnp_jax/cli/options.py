"""The options that several commands share, by name, with their defaults."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

Option = tuple[object, object]  # its annotation and its default
Group = Mapping[str, Option]
Text = str | None
Count = int | None
Several = list[str] | None


def _option(panel: str | None) -> Callable[..., Option]:
    def make(kind: object, text: str, default: object = None, *names: str) -> Option:
        return Annotated[kind, typer.Option(*names, help=text, rich_help_panel=panel)], default

    return make


_model, _table, _file = _option("The model"), _option("The table"), _option("An ambiguous file")
_sampling = _option("Sampling")

Data = Annotated[str, typer.Argument(help="A file, or ketchup, detergent or simulated.")]
FitFile = Annotated[Path, typer.Argument(help="A file from smnp fit.")]
MODEL = {
    "formula": _model(Text, 'As in "log(price) | income". That is log(price) for the examples.'),
    "prior": _model(Text, "paper, or exchangeable, which gives one answer in any order."),
    "random": _model(
        Several, 'Terms that differ by household: "1 + price", or "price=-lognormal". Repeatable.'
    ),
    "classes": _model(Count, "The number of classes of households."),
    "demographics": _model(Text, 'Household variables that shift tastes, as in "income + size".'),
    "shocks": _model(Text, "Demand shocks: yes, or a column such as week for a shared part too."),
    "instruments": _model(Text, 'A term and its instruments, as in "log(price)=log(cost)".'),
    "money": _model(Text, "A price, in whose units to state the other coefficients."),
    "errors": _model(
        Text, "full; equal, for independent errors of one variance; or iid, which frees none's."
    ),
    "factors": _model(Count, "A covariance of this many factors, for many alternatives."),
    "nests": _model(Several, 'For a logit, a nest, as in "ground=bus,train". Repeatable.'),
    "correlated": _model(bool, "Let the random coefficients be correlated.", True),
}
TABLE = {
    "choice": _table(Text, 'Wide: the column of choices, or flags as in "best.{alt}".'),
    "varying": _table(Several, 'Wide: a variable, as in "price=price.{alt}". Repeatable.'),
    "case": _table(Several, "Long: the column of case ids. Repeatable."),
    "alternative": _table(Text, "Long: the column that names the alternative."),
    "unlabelled": _table(bool, "Long: number each case's rows instead.", False, "--unlabelled"),
    "chosen": _table(Text, "Long: the column that flags the choice."),
    "available": _table(Text, "The column, or pattern, that flags what is on offer."),
    "base": _table(Text, "The base alternative."),
    "alternatives": _table(Text, "All the alternatives in order, with commas between."),
    "subset": _table(Text, "The alternatives to keep, with commas between."),
    "panel": _table(Several, "The column of household ids. Repeatable."),
    "time": _table(Text, "The column that orders each household's cases, or rows."),
    "time_format": _table(Text, "How ambiguous dates are written, as in %d/%m/%Y."),
    "outside": _table(Text, "The label of the choice to buy nothing."),
    "blank": _table(Text, "The alternative that a blank choice stands for."),
    "would_buy": _table(Text, "Dual response: the column that says if the pick would be bought."),
    "ranks": _table(Text, 'The column, or pattern, of ranks. Or wide: "first,second,third".'),
    "worst": _table(Text, "Best-worst: the worst, given as the best is."),
    "yes": _table(Text, "Dual response: the codes that mean yes, as in 4,5."),
    "first": _table(Text, "Which rank is best: lowest, the default, or highest."),
    "unranked": _table(Text, "The rank, or blank, of an item that is below all the ranked ones."),
    "shown": _table(Text, "Wide: the columns that list the items shown, with commas between."),
    "unshown": _table(
        Several, 'The code, or blank, of what was not on offer: "0", or "price=0". Repeatable.'
    ),
    "shares": _table(Text, "The column, or pattern, of market shares."),
    "market_size": _table(Text, "All who could have bought: a column, or a number."),
    "market_id": _table(Several, "A column within which cases share their prices. Repeatable."),
    "market": _table(Several, "A log of purchases: a column that defines markets. Repeatable."),
    "unsold": _table(Text, "A log of purchases: unavailable or usual, for what sold nothing."),
    "codes": _table(Several, 'What coded choices mean, as in "1=Acme,2=Bolt,0=".'),
    "weights": _table(Text, "The column of survey weights."),
    "counts": _table(Text, "The column, or pattern, of units chosen."),
    "reference": _table(Several, 'A reference level, as in "size=small". Repeatable.'),
    "drop_missing": _table(
        bool, "Drop and count cases with missing values.", False, "--drop-missing"
    ),
    "path": _table(Path | None, "A local copy of an example data set."),
}
FILE = {
    "encoding": _file(Text, "Such as cp1251."),
    "delimiter": _file(Text, "Such as ; or tab."),
    "decimal": _file(Text, "The decimal mark."),
    "sheet": _file(Text, "The name of an Excel sheet."),
    "header_rows": _file(Count, "How many rows the header has."),
}
RUN = {
    "draws": _sampling(Count, "Kept for each chain. By default, until converged."),
    "progress": _sampling(bool, "Show progress on standard error.", True),
}
BUDGET = {"max_seconds": _sampling(float | None, "The time budget, without compilation.")}
SAMPLING = {
    "sampler": _sampling(str, "auto, collapsed, gibbs or approximate.", "auto"),
    "chains": _sampling(Count, "How many chains. By default 4, or 128 on a GPU."),
    "warmup": _sampling(Count, "Steps to discard."),
    "thin": _sampling(Count, "Steps for each kept draw."),
    "seed": _sampling(int, "The same seed gives the same draws.", 0),
    "start": _sampling(str, "dispersed or paper.", "dispersed"),
    "points": _sampling(Count, "Integrate on a random lattice of this size."),
    "precision": _sampling(str, "float32 or float64.", "float32"),
    "checkpoint": _sampling(Path | None, "A file that keeps the run, to resume from."),
    **RUN,
}
STUDY = {
    "splits": _option(None)(Count, "How many splits, or folds. By default 300."),
    "test_size": _option(None)(float, "The share held out.", 0.2),
    "method": _option(None)(str, "random or kfold.", "random"),
    "group": _option(None)(Text, "A column whose cases stay together."),
    "holdout": _option(None)(Text, "On a panel: households, or each one's last cases with last."),
    "until": _option(None)(str, "What must converge: parameters, or only scores.", "parameters"),
    "floor": _option(None)(float | None, "The least probability in a score."),
    "max_draws": _sampling(int, "The most draws for a split that does not converge.", 2000),
    "batch_size": _sampling(Count, "Splits at once. By default it follows the memory."),
}
INTERVAL = 0.95
OUTPUT = {
    "interval": _option(None)(float, "The probability between lower and upper.", INTERVAL),
    "form": _option(None)(str, "text, csv or json.", "text", "--format"),
    "out": _option(None)(Path | None, "A file to write. By default, standard output."),
}
_market = _option("The market")
MARKET = {
    "change": _market(Several, 'A change, as in "price.hunts=-10%". Repeatable.', None, "--set"),
    "withdraw": _market(Several, "A product to take off the market. Repeatable."),
    "cost": _market(
        Several, 'Unit costs, as in "hunts=0.8". Repeatable.', None, "--cost", "--costs"
    ),
    "own": _market(Several, "Your products. By default those with costs."),
    "market_size": _market(float | None, "The number of choices that revenue and profit are for."),
}


def where(at: str | None) -> Group:
    """Return the options that say which market an answer is for, given the default of --at."""
    group = {
        "data": _market(Path | None, "A market, in place of the fitted cases."),
        "at": _market(str, "means for one typical case, or sample for all of them.", at),
        "conditional": _market(bool | None, "Give the fitted households their own tastes."),
    }
    return {name: x for name, x in group.items() if at or name != "at"}


def taking(*groups: Group) -> Callable[[Any], Any]:
    """Give a command these groups of options, which arrive in its **given."""

    def decorate(command: Any) -> Any:
        signature = inspect.signature(command)
        own = [x for x in signature.parameters.values() if x.kind != x.VAR_KEYWORD]
        shared = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
            for group in groups
            for name, (kind, default) in group.items()
        ]
        command.__signature__ = signature.replace(parameters=[*own, *shared])
        command.__annotations__ = {x.name: x.annotation for x in (*own, *shared)}
        return command

    return decorate
