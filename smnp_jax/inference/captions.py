"""A table that says its conclusion first."""

import html
import textwrap
from typing import Any

import pandas as pd

_MOST_ROWS, _MOST_COLUMNS = 400, 40  # to print. The table itself keeps them all.
_LEAST_P = 1e-4  # no test here is accurate that far into its tail


def is_p_value(column: object) -> bool:
    name = column[-1] if isinstance(column, tuple) else column
    return str(name).startswith(("p_gw", "p_corrected", "p_value"))


def p_value(value: float) -> str:
    return f"< {_LEAST_P:.4f}" if value < _LEAST_P else "-" if pd.isna(value) else f"{value:.4f}"


class HeadedTable(pd.DataFrame):
    """A DataFrame that prints its `headline` above itself. Slices of it are plain DataFrames."""

    _metadata = ["headline", "decimals", "loo", "market"]  # noqa: RUF012 - pandas reads this list
    headline: str = ""
    decimals: int = 3
    market: str = ""  # that it is about, in a few words

    @classmethod
    def of(cls, table: pd.DataFrame, headline: str, decimals: int = 3) -> "HeadedTable":
        headed = cls(table)
        headed.headline, headed.decimals = headline, decimals
        return headed

    def _style(self) -> dict[str, Any]:
        def number(value: float) -> str:
            plain = value == 0 or 10.0 ** (1 - self.decimals) <= abs(value) < 1e6
            return f"{value:.{self.decimals}f}" if plain else f"{value:.2g}"

        counts = {
            name: "{:.0f}".format
            for name in self.columns
            if str(name).startswith(("ess_", "cases"))
        }
        tests = {name: p_value for name in self.columns if is_p_value(name)}
        return {
            "max_rows": _MOST_ROWS,
            "max_cols": _MOST_COLUMNS,
            "float_format": number,
            "formatters": counts | tests,
            "na_rep": "-",
        }

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(line, 100, subsequent_indent="  ") for line in self.headline.split("\n")
        ]
        return "\n".join([*lines, "", self.to_string(**self._style())])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self.headline.split("\n"))
        # The classes keep a notebook from reading two dollar signs as mathematics.
        table = self.to_html(border=0, **self._style())
        return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{table}</div>'
