"""The options that wide and long tables share, and the recipe that keeps them for new data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from smnp_jax.data import labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError


class Options(NamedTuple):
    """See `ChoiceData.from_wide`. The last two come from the fitted data, when new data are read.

    Attributes:
        excluded: Alternatives that an earlier subset left out.
        outside_by_rows: The outside option is on offer only where it has a row, even if that is
            nowhere.
    """

    alternatives: Sequence[Label] | ByLabel[Label] | None = None
    base: Label = None
    drop_missing: bool = False
    panel: str | Sequence[str] | None = None
    outside: Label = None
    codes: ByLabel[Label] | None = None
    weights: str | None = None
    counts: Any = None
    subset: Sequence[Label] | None = None
    reference: Mapping[str, Label] | None = None
    blank: Label = None
    ranks: Any = None
    worst: Any = None
    market_size: str | None = None
    excluded: Sequence[str] = ()
    outside_by_rows: bool = False

    def code_book(self) -> dict[str, str] | None:
        """Return the label of each code, which is empty for no answer."""
        codes = self.codes
        if codes is None and isinstance(self.alternatives, Mapping):
            pairs = self.alternatives.items()
            by_code = all(labels.text(key).lstrip("-").isdigit() for key in self.alternatives)
            codes = dict(pairs) if by_code else {code: name for name, code in pairs}
            if len(codes) < len(self.alternatives):
                raise InputError(f"alternatives gives two of them one code: {self.alternatives!r}.")
        if not isinstance(codes, Mapping | None):
            raise InputError("codes must give each code's alternative, as in {1: 'Acme', 0: None}.")
        return None if codes is None else {labels.text(x): labels.text(y) for x, y in codes.items()}

    def listed(self) -> list[str] | None:
        """Return the alternatives in the order given, by `alternatives` or else by the codes."""
        if self.alternatives is not None and not isinstance(self.alternatives, Mapping):
            return alts.listed(self.alternatives)
        book = self.code_book()
        return None if book is None else alts.listed([*filter(None, dict.fromkeys(book.values()))])

    def arrange(self, found: Sequence[str]) -> tuple[list[str], list[str], str | None]:
        """Return the alternatives with the base last, those left out, and the outside one."""
        names, outside = list(found), None
        if self.outside is not None:
            label = (self.code_book() or {}).get(given := labels.text(self.outside), given)
            if isinstance(self.outside, bool) or not label:
                raise InputError(
                    "outside must name the choice to buy nothing, as in outside='none'."
                )
            outside = labels.match(given, names) or labels.match(label, names) or label
            names += [] if outside in names else [outside]
        excluded = list(self.excluded)
        if self.subset is not None:
            kept = [labels.find("alternative", x, names) for x in alts.listed(self.subset)]
            excluded = [x for x in names if x not in kept and x != outside]
        names = [name for name in names if name not in excluded]
        return alts.base_last(names, outside if self.base is None else self.base), excluded, outside

    def require_one_observation(self, counts_by_alternative: bool) -> None:
        if self.ranks is not None and self.worst is not None:
            raise InputError(
                "ranks= already says which is worst. Leave out one of ranks and worst."
            )
        if (self.ranks is not None or self.worst is not None) and counts_by_alternative:
            raise InputError(
                "Units sold say nothing of ranks. Leave out counts, or ranks and worst."
            )
        if self.market_size is not None and not (
            counts_by_alternative and self.outside is not None
        ):
            raise InputError(
                "market_size= needs each product's units in counts=, and a name for the remainder, "
                "as in outside='none'."
            )

    def panel_columns(self, table: Table) -> list[str]:
        given = self.panel if isinstance(self.panel, list | tuple) else [self.panel]
        return [table.column(name) for name in given if name is not None]

    def recipe(self, table: Table, excluded: list[str]) -> dict[str, Any]:
        if not isinstance(self.reference, Mapping | None):
            raise InputError("reference must give a level by variable, as in {'size': 'small'}.")
        return {
            "drop_missing": self.drop_missing,
            "panel": self.panel_columns(table) or None,
            "codes": self.code_book(),
            "weights": self.weights and table.column(self.weights),
            "excluded": excluded,
            "blank": None if self.blank is None else labels.text(self.blank),
            "reference": {
                labels.text(x): labels.text(y) for x, y in (self.reference or {}).items()
            },
            "value_labels": table.value_labels,
            "file": table.options._asdict(),
        }
