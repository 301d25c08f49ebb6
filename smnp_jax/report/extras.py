"""The sections that only some kinds of fit have. Each is a title, a text and a table."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from smnp_jax.data.choices.cases import is_unlabelled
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


def _estimates(table: pd.DataFrame, heading: str, show: Callable[[float], str]) -> tables.Table:
    rows = [(str(name), [tables.ranged(*row, show)]) for name, row in table.iterrows()]  # type: ignore[call-arg]
    return tables.Table(heading, ["Estimate"], rows)


def _importance(main: Fit) -> Section:
    table = main.importance()
    return {
        "title": "What matters most",
        "text": "An attribute's importance is the gap between its best and its worst tested value, "
        "as a share of all such gaps. It depends on the values that the survey tried.",
        "table": _estimates(table, "Attribute", "{:.0%}".format),
        "findings": [f"Over the values that were tested, {table.index[0]} matters most."],
    }


def _first_stage(main: Fit) -> Section:
    table = main.first_stage()
    return {
        "title": "The first stage",
        "text": f"{table.headline} A correlation away from zero means that it responded to demand.",
        "table": _estimates(table, "Term", tables.number),
        "findings": [],
    }


def extras(main: Fit) -> list[Section]:
    features = model_of(main).specification.features
    kinds = {"ranks": _ranks, "classes": _classes, "instruments": _first_stage}
    sections = [section for name, section in kinds.items() if name in features]
    survey = is_unlabelled(main.data) and len(main.data.varying) > 1
    return [section(main) for section in sections + [_importance] * survey]
