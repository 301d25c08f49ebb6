"""The options that wide and long tables share, and the recipe that keeps them for new data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from smnp_jax.data import labels
from smnp_jax.data.choices import alternatives as alts
from smnp_jax.data.choices import times
from smnp_jax.data.choices.gaps import ANSWERS, Codes, listed
from smnp_jax.data.labels import ByLabel, Label
from smnp_jax.data.reading.tables import Table
from smnp_jax.errors import InputError, listing, require_option


class Options(NamedTuple):
    """See `ChoiceData.from_wide`. The last six come from the fitted data, when new ones are read.

    Attributes:
        excluded: Alternatives that an earlier subset left out.
        outside_by_rows: The outside option is on offer only where it has a row, even if that is
            nowhere.
        answers: The columns of answers, which may say what was not shown even if they are not read.
        by_slot: The columns of the variables that go with those of the items shown.
        day_first: Whether dates have had the day before the month.
        no: The codes in `would_buy` that have meant no.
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
    market_size: str | float | None = None
    shares: Any = None
    market_id: str | Sequence[str] | None = None
    would_buy: str | None = None
    yes: Codes = None
    shown: Sequence[str] | None = None
    unshown: Codes | Mapping[str, Codes] = None
    unranked: Codes = None
    first: str = "lowest"
    time: str | None = None
    time_format: str | None = None
    day_first: bool | None = None
    excluded: Sequence[str] = ()
    outside_by_rows: bool = False
    answers: Any = None
    by_slot: Mapping[str, Sequence[str]] | None = None
    no: Sequence[str] | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})

    @property
    def units(self) -> Any:
        """The columns of counts, or of the shares that stand in for them."""
        return self.counts if self.shares is None else self.shares

    @property
    def gaps(self) -> dict[str, list[str]]:
        """The codes that mean not on offer, by variable. Those in the answers are under ANSWERS."""
        given = self.unshown if isinstance(self.unshown, Mapping) else {ANSWERS: self.unshown}
        return {labels.text(x): listed(y) for x, y in given.items() if y is not None}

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
            no = [x for x in names if labels.key(x) in ("0", "false")]
            if labels.key(outside) == "no" and outside not in names and len(names) == 2 and no:
                raise InputError(
                    f"The answers are {listing(names)}, and none is {outside!r}. If {no[0]} means "
                    f"no, pass outside={no[0]!r}."
                )
            names += [] if outside in names else [outside]
        excluded = list(self.excluded)
        if self.subset is not None:
            kept = [labels.find("alternative", x, names) for x in alts.listed(self.subset)]
            excluded = [x for x in names if x not in kept and x != outside]
        names = [name for name in names if name not in excluded]
        return alts.base_last(names, outside if self.base is None else self.base), excluded, outside

    def require_one_observation(self, by_alternative: bool, answered: bool) -> None:
        """Refuse options that cannot all describe one table.

        Args:
            by_alternative: Each alternative has its own units.
            answered: The table has choices or ranks.
        """
        ranked = self.ranks is not None or self.worst is not None
        require_option("value of first", self.first, ("lowest", "highest"))
        unsized = self.shares is None and (answered or (by_alternative and self.outside is None))
        mistakes = {
            "ranks= already says which is worst. Leave out one of ranks and worst.": (
                self.ranks is not None and self.worst is not None
            ),
            "Units sold say nothing of ranks. Leave out counts and shares, or ranks and worst.": (
                ranked and by_alternative
            ),
            "counts= and shares= say the same thing. Leave one of them out.": (
                self.counts is not None and self.shares is not None
            ),
            "shares= needs a share for each product, as in shares='share.{alt}'.": (
                self.shares is not None and not by_alternative
            ),
            "market_size= needs each product's units in counts=, and a name for the remainder, as "
            "in outside='none'.": self.market_size is not None and unsized,
            "first= and unranked= describe the numbers in ranks=. Name those, or leave them out.": (
                self.ranks is None and (self.first != "lowest" or self.unranked is not None)
            ),
            "unshown= and unranked= give one code two meanings. Keep the one that is right.": bool(
                {*listed(self.unranked)} & {*self.gaps.get(ANSWERS, ())}
            ),
            "time_format= describes the dates in time=. Name that column too.": (
                self.time_format is not None and self.time is None
            ),
            "yes= lists the codes in the column would_buy=. Name that too.": (
                self.yes is not None and self.would_buy is None
            ),
            "would_buy= follows a single choice. With ranks, rank buying nothing too.": (
                self.would_buy is not None and ranked
            ),
            "would_buy= needs a column of single choices, and a name for buying nothing, as in "
            "outside='none'.": self.would_buy is not None
            and (not answered or self.outside is None),
        }
        for message in filter(mistakes.get, mistakes):
            raise InputError(message)

    def recipe(self, table: Table, excluded: list[str]) -> dict[str, Any]:
        if not isinstance(self.reference, Mapping | None):
            raise InputError("reference must give a level by variable, as in {'size': 'small'}.")
        return {
            "drop_missing": self.drop_missing,
            "panel": table.listed(self.panel) or None,
            "time": times.source(table, self.time, self.panel),
            "time_format": self.time_format,
            "day_first": self.day_first,
            "market_id": table.listed(self.market_id) or None,
            "would_buy": self.would_buy and table.column(self.would_buy),
            "yes": listed(self.yes) or None,
            "no": self.no,
            "unshown": self.gaps or None,
            "unranked": listed(self.unranked) or None,
            "first": self.first,
            "shares": self.shares is not None,
            "columns": table.columns,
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
