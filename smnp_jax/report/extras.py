"""The sections that only some kinds of fit have. Each is a title, a text and a table."""

from typing import Any

from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import model_of
from smnp_jax.report import tables

Section = dict[str, Any]
_MOST_RANKS = 6  # columns that fit the page


def _ranks(main: Fit) -> Section:
    table = main.rank_probabilities("means")
    table = table.loc[:, table.columns.get_level_values(1) <= _MOST_RANKS].rename(columns=str)
    return {
        "title": "Where each alternative is ranked",
        "text": "Each cell is the probability of a rank when all are on offer, and 1 is best.",
        "table": tables.with_intervals(table, "Alternative ↓, rank →", "{:.0%}".format),
        "findings": [],
    }


def _classes(main: Fit) -> Section:
    shares = main.class_shares()["mean"]
    table = main.class_coefficients().rename(
        columns={number: f"Class {number} ({share:.0%})" for number, share in shares.items()}
    )
    sizes = ", ".join(f"{share:.0%}" for share in shares)
    return {
        "title": "Segments",
        "text": "Each class has its own coefficients. Every other figure here is over all classes.",
        "table": tables.with_intervals(table, "Coefficient", tables.number),
        "findings": [f"Households fall into {len(shares)} classes, with shares of {sizes}."],
    }


def _first_stage(main: Fit) -> Section:
    table = main.first_stage()
    rows = [(str(name), [tables.ranged(*row, tables.number)]) for name, row in table.iterrows()]  # type: ignore[call-arg]
    return {
        "title": "The first stage",
        "text": f"{table.headline} A correlation away from zero means that it responded to demand.",
        "table": tables.Table("Term", ["Estimate"], rows),
        "findings": [],
    }


def extras(main: Fit) -> list[Section]:
    features = model_of(main).specification.features
    kinds = {"ranks": _ranks, "classes": _classes, "instruments": _first_stage}
    return [section(main) for name, section in kinds.items() if name in features]
