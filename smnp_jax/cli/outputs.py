"""Text for terminals and spreadsheets, in which users' words must stay words."""

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from smnp_jax.files import write_text

if TYPE_CHECKING:
    import pandas as pd

FORMATS = "text", "csv", "json"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_FORMULA = re.compile(r"\s*(?![-+]?\d+\.?\d*$)[-=+@]")
_ARGUMENT = re.compile(
    r"\b(choice|chosen|case|alternatives|varying|base|encoding|delimiter|decimal|sheet|path|sampler|"
    r"""panel|outside|codes|weights|counts|subset|available|random|header_rows|holdout|group|points|"""
    r"""model|factors|warmup|variable|bounds|owners|until|drop_missing|blank|"""
    r"""ranks|worst|classes|shocks|instruments|market_size|"""
    r"""shares|shown|unshown|unranked|first|yes|would_buy|market_id|market|unsold|money|nests|errors|"""
    r"""data|at|price|own|bins|quantiles|time_format|time|demographics|side|periods|horizon)"""
    r"""=(True|\[\.\.\.\]|(?=['"\d]))?"""
)


def say(text: object, error: bool = False) -> None:
    """Print without markup, and without control characters that a terminal would obey."""
    stream = sys.stderr if error else sys.stdout
    shown = _CONTROL.sub(lambda found: repr(found[0])[1:-1], str(text))
    print(
        shown.encode(stream.encoding or "utf-8", "backslashreplace").decode(
            stream.encoding or "utf-8"
        ),
        file=stream,
    )


def _codes(found: re.Match[str]) -> str:
    book = found[1].replace(": ", "=").replace(", ", ",").replace("'", "").replace("None", "")
    return f'--codes "{book}"'


def _list(found: re.Match[str]) -> str:
    return f'--{found[1]} "' + found[2].replace(", ", ",").replace("'", "") + '"'


def in_flags(message: object) -> str:
    """Restate a message's Python arguments as the command's options."""
    text = (
        str(message)
        .replace("Call fit.extend()", "Run smnp extend")
        .replace("prior=smnp_jax.ExchangeablePrior()", "--prior exchangeable")
        .replace("shocks=True", "--shocks yes")
        .replace("alternative=None", "--unlabelled")
        .replace("correlated=False", "--no-correlated")
        .replace("conditional=False", "--no-conditional")
        .replace("conditional=True", "--conditional")
        .replace("periods=None", "--periods forever")
        .replace("max_seconds", "--max-seconds")
    )
    text = re.sub(r"unshown=\{'(.*?)': '?(.*?)'?\}", r'--unshown "\1=\2"', text)
    text = re.sub(r"\b(shown|yes|alternatives)=\[(?!\.)(.*?)\]", _list, text)
    text = re.sub(r"codes=\{(.*?)\}", _codes, text)
    return _ARGUMENT.sub(
        lambda found: f"--{found[1].replace('_', '-')}" + " " * (found[2] == ""), text
    )


def write_csv(table: "pd.DataFrame", path: Path | None) -> None:
    """Write a table. A label that a spreadsheet would run as a formula gets a leading quote."""

    def inert(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label

    table = table.rename(index=inert, columns=inert).rename_axis(
        [inert(x) for x in table.index.names]
    )
    for name in table.select_dtypes(exclude=["number", "bool"]).columns:
        table[name] = table[name].map(inert)
    text = table.to_csv(lineterminator="\n", float_format="%.10g")
    if path is None:
        sys.stdout.write(text)
    else:
        write_text(path, text)


def flat(table: "pd.DataFrame", source: "pd.DataFrame") -> "pd.DataFrame":
    """Give a rearranged result the headline of its `source`."""
    from smnp_jax.inference.captions import HeadedTable

    return HeadedTable.of(table.rename_axis(columns=None), getattr(source, "headline", ""))


def write_table(table: "pd.DataFrame", form: str, path: Path | None) -> None:
    """Write a headed table. CSV has no room for the headline, which goes to standard error."""
    table.headline = in_flags(table.headline)
    if form == "csv":
        if table.headline:
            say(table.headline, error=True)
        return write_csv(table, path)
    if form == "json":
        rows = json.loads(table.reset_index().to_json(orient="records", double_precision=15))
        text = json.dumps({"notes": table.headline.splitlines(), "rows": rows}, indent=1)
    else:
        text = repr(table).lstrip("\n")
    return say(text) if path is None else write_text(path, text + "\n")
