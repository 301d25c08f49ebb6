"""The market that an answer is about. Every analysis, plot, report and command builds this one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from smnp_jax.analysis.economics.covariates import At, changed, typical
from smnp_jax.analysis.markets.any_market import (
    are_positions,
    as_product,
    on_market,
    warn_of_extrapolation,
)
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.analysis.unobserved import cases_for, forgotten, of_households, what_is_known
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import is_unlabelled, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.conform import NewData
from smnp_jax.data.design.demographics import traits_of
from smnp_jax.errors import InputError, listing, require_option, warn
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, caveats, model_of
from smnp_jax.model.rows import Rows

POPULATION = "Integrated over the population of households."
_MOST_PAIRS = 2**24  # of a case and a household. Beyond it an answer would take hours.
_POSITIONS = (
    "The alternatives are positions on a screen, and not products. Give a market with data=: a "
    "table with a row for each product, named in a column 'product'."
)


class Units(NamedTuple):
    """Fitted households or markets by their numbers, where -1 is a stranger, and their weights."""

    numbers: Int[np.ndarray, " H"]
    weights: Float[np.ndarray, " H"]

    @classmethod
    def among(cls, numbers: Int[np.ndarray, " N"], weights: Float[np.ndarray, " N"]) -> "Units":
        distinct, kind = np.unique(numbers, return_inverse=True)
        return cls(distinct, np.bincount(kind, weights) / weights.sum())


def by_default(fit: Estimate, conditional: bool | None) -> bool | None:
    """A history goes with its household's tastes, so by default a fit that has one takes both."""
    own = fit.data.past is not None and model_of(fit).specification.tastes.varied
    return True if conditional is None and own else conditional


def _require_few_pairs(cases: int, households: int) -> None:
    if cases * households > _MOST_PAIRS:
        raise InputError(
            f"With no ids in the data, each of {households:,} households would face all {cases:,} "
            "cases. Give each case its household, or use fewer cases."
        )


def _for_everyone(cases: ChoiceData, fitted: ChoiceData) -> ChoiceData:
    """Make each case the next purchase of every fitted household, which counts by its own cases."""
    number, names = ids.households(fitted)
    _require_few_pairs(len(cases), len(names))
    case, whose = np.divmod(np.arange(len(cases) * len(names)), len(names))
    weights = weights_of(cases)[case] * np.bincount(number, weights_of(fitted))[whose]
    recipe, copies = cases._recipe | {"each": len(cases)}, cases.take(case)
    return replace(
        copies,
        panel=names.to_numpy()[whose],
        weights=weights,
        counts=None,
        choice=None,
        history=None,
        _recipe=recipe,
    )


@dataclass(frozen=True)
class Market:
    """Who shops, what is on offer, under which names, and how much each case counts.

    Attributes:
        fit: The fit, restated for this market's products and their names.
        cases: What is on offer in each case, and its weight.
        source: The cases that were given or fitted, of which `at` may have made one.
        given: Whether those were given.
        conditional: Whether fitted households have their own tastes. Under None they do not,
            though fitted markets keep their shocks.
    """

    fit: Estimate
    cases: ChoiceData
    source: ChoiceData
    at: At
    given: bool
    conditional: bool | None

    @classmethod
    def of(
        cls, fit: Estimate, data: NewData, at: At, conditional: bool | None, priced: bool = False
    ) -> "Market":
        """`priced` needs a product's own price, which a yes-or-no survey has as a plain column."""
        if conditional not in (None, True, False):
            raise InputError(f"conditional must be True or False, not {conditional!r}.")
        fit, given = as_product(fit) if priced else fit, data is not None
        fit, source = on_market(fit, data) if given else (fit, None)
        source, conditional = cases_for(fit, source, choices=False), by_default(fit, conditional)
        if conditional is not False and source.panel is None and fit.data.past is not None:
            source = cases_for(fit, _for_everyone(source, fit.data), choices=False)
        source = source if conditional or conditional is None else forgotten(source)
        if reason := source._recipe.get("unsized"):
            warn(
                f"These {len(source):,} markets count equally, since their sizes are unknown. "
                f"{reason}."
            )
        if not isinstance(at, Mapping):
            require_option("value of at", at, ("means", "sample"))
        return cls(fit, source, source, at, given, conditional).with_source(source)

    def with_source(self, source: ChoiceData) -> "Market":
        cases = source if self.is_summed else typical(self.fit, source)
        if isinstance(self.at, Mapping):
            warn_of_extrapolation(self.fit, cases := changed(self.fit, cases, self.at))
        return replace(self, cases=cases, source=source)

    @property
    def is_summed(self) -> bool:
        return isinstance(self.at, str) and self.at == "sample"

    def summed(self) -> "Market":
        """Return the market of all the cases."""
        return replace(self, cases=self.source, at="sample")

    # Who shops.

    @property
    def own_tastes(self) -> bool:
        return bool(self.conditional) and model_of(self.fit).specification.tastes.varied

    @cached_property
    def known(self) -> Units | None:
        """Whose own tastes or shocks the answer has, if anyone's. Each counts by its cases."""
        source, fitted = self.source, self.fit.data
        if self.own_tastes:
            whose = fitted if source.panel is None else source
            return Units.among(ids.among(whose, fitted), weights_of(whose))
        if source.market is not None and (self.conditional or self.is_summed):
            return Units.among(source.market, weights_of(source))
        return None

    @property
    def _facing(self) -> Units | None:
        """Those who each face every case, where a case does not say whose it is."""
        says = self.is_summed and (self.source.panel is not None or not self.own_tastes)
        return None if says else self.known

    @property
    def rows_per_case(self) -> int:
        return 1 if self._facing is None else len(self._facing.numbers)

    def shoppers(self, cases: ChoiceData) -> tuple[Rows, Int[np.ndarray, " n"], np.ndarray]:
        """Return the rows that some of its cases come to, with each one's case and share of it."""
        rows, units = rows_of(self.fit, cases, self.own_tastes), self._facing
        if units is None:
            return rows, np.arange(len(cases)), np.ones(len(cases))
        _require_few_pairs(len(self.cases), len(units.numbers))
        case, unit = np.divmod(np.arange(len(cases) * len(units.numbers)), len(units.numbers))
        return rows.take(case)._replace(household=units.numbers[unit]), case, units.weights[unit]

    def require_same_households(self, settings: Sequence[ChoiceData]) -> None:
        """A fitted household's own tastes would not follow a change in its demographics."""
        regressors = model_of(self.fit).regressors
        if not (self.own_tastes and regressors.demographics):
            return
        first, *others = (traits_of(regressors, x) for x in (self.cases, *settings))
        if not all(x.shape != first.shape or np.allclose(x, first, equal_nan=True) for x in others):
            raise InputError(
                "This changes demographics, which cannot move the tastes that fitted households "
                "are known to have. For a population with the new ones, pass conditional=False."
            )

    def evenly(self, count: int) -> Rows:
        """Return this many rows, spread evenly over the shoppers."""
        rows, case, share = self.shoppers(self.cases)
        edges = (weights_of(self.cases)[case] * share).cumsum()
        return rows.take(np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1]))

    # Under which names.

    @property
    def has_only_positions(self) -> bool:
        return not self.given and are_positions(self.fit)

    def named(self, advice: bool = False) -> "Market":
        """Return it for a question about products. `advice` about a mere position is refused."""
        if self.has_only_positions:
            if advice and is_unlabelled(self.fit.data):
                raise InputError(_POSITIONS)
            warn(f"{_POSITIONS} This answer is about the positions.")
        return self

    # What the user reads.

    @property
    def label(self) -> str:
        """Say which market it is, in words that can follow "for"."""
        source, markets = self.source, ids.markets(self.source)
        count, unit = (len(source), "case") if markets is None else (markets.max() + 1, "market")
        count = source._recipe.get("each", count)
        how = "given" if self.given else "fitted"
        every = f"the {count:,} {how} {unit}s" if count > 1 else f"the {how} {unit}"
        if self.is_summed:
            return every + " together" * bool(count > 1)
        changes = list(self.at) if isinstance(self.at, Mapping) else []
        label = f"one case at the means of {every}" if count > 1 else every
        return label + f", with the values given for {listing(changes)}" * bool(changes)

    @property
    def whose(self) -> str:
        """Say in a few words whose tastes it has, if tastes differ."""
        if self.own_tastes:
            return "the fitted households' own tastes"
        return "the population's tastes" * model_of(self.fit).specification.tastes.varied

    def tastes(self, equally: bool = False) -> list[str]:
        """Say whose tastes it has, and how households count."""
        if not self.own_tastes or self.known is None:
            alike = ["Everyone has the same coefficients in this fit."] * bool(self.conditional)
            return [POPULATION] if self.whose else alike
        numbers, weights = self.known
        line = f"{(numbers >= 0).sum():,} fitted households have their own tastes, and each counts"
        line += " once." if equally else f" by its {'fitted ' * (self.source.panel is None)}cases."
        if strangers := weights[numbers < 0].sum():
            line += f" Other households make up {strangers:.0%}, and have the population's."
        return [line]

    def _unobserved(self) -> list[str]:
        if not model_of(self.fit).specification.hidden:
            return []
        still = "What the data do not show of demand stays as it is when a price moves."
        return [
            " ".join([still, *what_is_known(self.fit, self.source if self.known else self.cases)])
        ]

    def _of_households(self, one_period: bool) -> list[str]:
        lines = [] if "each" in self.source._recipe else of_households(self.fit, self.source)
        if self.fit.data.past is not None and one_period:
            lines.append(
                "It is for one period, with histories as they were. promotion() follows later ones."
            )
        return lines

    def noted(
        self, table: pd.DataFrame, *more: str, tastes: Any = None, one_period: bool = True
    ) -> HeadedTable:
        """Head a result with its market, and with anything else that its reader must know."""
        lines = [
            f"This is for {self.label}.",
            *more,
            *(self.tastes() if tastes is None else tastes),
        ]
        headed = HeadedTable.of(
            table,
            "\n".join(
                [*lines, *self._of_households(one_period), *self._unobserved(), *caveats(self.fit)]
            ),
        )
        headed.market = ", with ".join(filter(None, [self.label, self.whose]))
        return headed
