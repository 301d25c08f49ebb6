"""A study's table as Markdown and LaTeX, with users' text escaped."""

from collections.abc import Callable

from smnp_jax import escaping
from smnp_jax.inference.captions import HeadedTable

_LEVEL = 0.05


def _columns(table: HeadedTable) -> list[tuple[str, str]]:
    return [(sample, name) for sample, name in table.columns if not name.startswith("p_")]


def _rows(table: HeadedTable, cell: Callable[[str, bool, bool, bool], str]) -> dict[str, list[str]]:
    """Format each score, given whether it is the best, and significant by either test."""
    rows = {}
    for score, values in table.iterrows():
        cells = []
        for sample, model in _columns(table):
            own = values[sample]
            rivals = [own[name] for _, name in _columns(table) if name != "oracle"]
            best = model != "oracle" and own[model] == max(rivals) > min(rivals)
            # With two models the better one is marked, and with more, any that differs.
            marks = (
                own.get(f"{test} {model}", own.get(test, 1) if best else 1) < _LEVEL
                for test in ("p_gw", "p_corrected")
            )
            cells.append(cell(f"{own[model]:.4f}", *map(bool, (best, *marks))))
        rows[str(score)] = cells
    return rows


def _legend(table: HeadedTable) -> tuple[str, str]:
    """Return the notes for the star and the dagger."""
    if "oracle" in table.columns.get_level_values(1):
        return "differs from the oracle at 5% by the Giacomini-White test.", ""
    several = "p_gw" not in table.columns.get_level_values(1)
    found = "differs from the first model" if several else "significant"
    return (
        f"{found} at 5% by the Giacomini-White test;",
        "by Nadeau and Bengio's corrected test.",
    )


def markdown(table: HeadedTable) -> str:
    def cell(number: str, best: bool, star: bool, dagger: bool) -> str:
        return (f"**{number}**" if best else number) + r" \*" * star + "†" * dagger

    heads = [f"{model.upper()} {sample}" for sample, model in _columns(table)]
    rows = [["Score", *heads], [":--", *["--:"] * len(heads)]]
    rows += [[escaping.markdown(score), *cells] for score, cells in _rows(table, cell).items()]
    star, dagger = _legend(table)
    note = " ".join(
        [
            *map(escaping.markdown, table.headline.splitlines()),
            rf"\* {star}",
            f"† {dagger}" * bool(dagger),
        ]
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{note.strip()}\n"


def latex(table: HeadedTable) -> str:
    def cell(number: str, best: bool, star: bool, dagger: bool) -> str:
        marks = "*" * star + r"\dagger" * dagger
        return (
            "$"
            + (rf"\mathbf{{{number}}}" if best else number)
            + f"^{{{marks}}}" * bool(marks)
            + "$"
        )

    columns, (star, dagger) = _columns(table), _legend(table)
    half = len(columns) // 2
    lines = [
        rf"\begin{{tabular}}{{l{'r' * len(columns)}}}",
        r"\toprule",
        rf" & \multicolumn{{{half}}}{{c}}{{In-sample}} & "
        rf"\multicolumn{{{half}}}{{c}}{{Out-of-sample}} \\",
        " & ".join(["Score", *(model.upper() for _, model in columns)]) + r" \\",
        r"\midrule",
        *(
            " & ".join([escaping.latex(score), *cells]) + r" \\"
            for score, cells in _rows(table, cell).items()
        ),
        r"\bottomrule",
        r"\end{tabular}",
        "",
        rf"{{\footnotesize {escaping.latex(table.headline)}",
        f"$^*$ {escaping.latex(star)}" + rf" $^\dagger$ {dagger}" * bool(dagger) + "}",
    ]
    return "\n".join(lines) + "\n"
