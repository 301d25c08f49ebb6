"""What a report is asked to be about."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from smnp_jax.analysis.economics.covariates import is_categorical, require_price
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.markets.any_market import are_positions, as_product
from smnp_jax.fitted import Fit
from smnp_jax.inference.estimate import Estimate

Section = dict[str, Any]


@dataclass(frozen=True)
class Brief:
    """`where` has the `data`, `at` and `conditional` that every analysis in the report is given."""

    main: Fit
    others: Mapping[str, Fit]
    where: Mapping[str, Any]
    variable: str | None
    size: float

    @cached_property
    def fit(self) -> Estimate:
        """The main fit, in which a yes-or-no survey's one product has attributes."""
        return as_product(self.main)

    @cached_property
    def market(self) -> Market:
        return Market.of(self.fit, **self.where)

    @cached_property
    def price(self) -> str | None:
        numeric = any(not is_categorical(self.fit, name) for name in self.fit.data.varying)
        return (
            require_price(self.fit, self.variable, "variable") if numeric or self.variable else None
        )

    @property
    def has_products(self) -> bool:
        return not self.market.has_only_positions

    @property
    def is_survey(self) -> bool:
        return are_positions(self.fit) or self.fit is not self.main
