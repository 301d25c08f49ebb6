"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(panel: str) -> Any:
    return lambda text, *names: typer.Option(*names, help=text, rich_help_panel=panel)


table, file, sampling = _option("The table"), _option("An ambiguous file"), _option("Sampling")
Text = str | None
Count = int | None

Data = Annotated[str, typer.Argument(help="A file, or ketchup, detergent or simulated.")]
Formula = Annotated[
    Text, typer.Option(help='As in "log(price) | income". That is log(price) for the examples.')
]
Choice = Annotated[Text, table("Wide: the column of choices.")]
Varying = Annotated[
    list[str] | None, table('Wide: a variable, as in "price=price.{alt}". Repeatable.')
]
Case = Annotated[list[str] | None, table("Long: the column of case ids. Repeatable.")]
Alternative = Annotated[Text, table("Long: the column that names the alternative.")]
Chosen = Annotated[Text, table("Long: the column that flags the choice.")]
Available = Annotated[Text, table("The column, or pattern, that flags what is on offer.")]
Base = Annotated[Text, table("The base alternative.")]
Alternatives = Annotated[Text, table("All the alternatives in order, with commas between.")]
DropMissing = Annotated[bool, table("Drop and count cases with missing values.", "--drop-missing")]
LocalPath = Annotated[Path | None, table("A local copy of an example data set.")]
Encoding = Annotated[Text, file("Such as cp1251.")]
Delimiter = Annotated[Text, file("Such as ; or tab.")]
Decimal = Annotated[Text, file("The decimal mark.")]
Sheet = Annotated[Text, file("The name of an Excel sheet.")]
Prior = Annotated[Text, typer.Option(help="paper, or exchangeable: one answer in any order.")]
Sampler = Annotated[str, sampling("auto, collapsed or gibbs.")]
Chains = Annotated[int, sampling("How many chains.")]
Draws = Annotated[Count, sampling("Kept for each chain. By default, until converged.")]
Warmup = Annotated[Count, sampling("Steps to discard.")]
Thin = Annotated[Count, sampling("Steps for each kept draw.")]
Seed = Annotated[int, sampling("The same seed gives the same draws.")]
Start = Annotated[str, sampling("dispersed or paper.")]
Precision = Annotated[str, sampling("float32 or float64.")]
Checkpoint = Annotated[Path | None, sampling("A file that keeps the run, to resume from.")]
Progress = Annotated[bool, sampling("Show progress on standard error.")]
