"""Every kind of model, on one small table. A new feature adds its row to `KINDS`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import smnp_jax as smnp
from tests.helpers import wide_table

FORMULA = "log(price) + feat | income"
GOODS = ["a", "b", "c"]
HOUSEHOLDS, CASES = 16, 4
SLOPES = "1 + log(price)"


class Kind(NamedTuple):
    """What is passed to `fit`, and whether the table has a none and some empty shelves."""

    options: dict
    outside: bool = False
    gaps: bool = False
    dual: bool = False
    formula: str = FORMULA

    @property
    def alternatives(self):
        return GOODS + ["none"] * self.outside

    def table(self):
        table = wide_table(HOUSEHOLDS * CASES).filter(regex="choice|price|feat|income")
        table["household"] = [f"h{x // CASES:02}" for x in table.index]
        if self.dual:
            table["buy"] = np.where(table.index % 5, "yes", "no")
        elif self.outside:
            table.loc[::5, "choice"] = "none"
        for place, name in enumerate(GOODS):
            missing = self.gaps & (table.index % 7 == place) & (table["choice"] != name)
            table[f"stocked.{name}"] = 1 - missing
        return table

    def read(self, table, **options):
        usual = {"available": "stocked.{alt}", "alternatives": self.alternatives}
        usual |= self.reading | ({"would_buy": None} if "choice" in options else {})
        return smnp.ChoiceData.from_wide(table, **usual | options)

    def read_long(self, table):
        long = pd.wide_to_long(
            table.reset_index(names="id"), ["price", "feat", "stocked"], "id", "alt", ".", ".+"
        ).reset_index()
        long = long[long["stocked"] == 1].sort_values(["id", "alt"])
        long["choice"] = (long["choice"] == long["alt"]).astype(int)
        return smnp.ChoiceData.from_long(
            long, "id", "alt", alternatives=self.alternatives, **self.reading
        )

    @property
    def reading(self):
        panel = "household" if "random" in self.options else None
        return {
            "panel": panel,
            "outside": "none" if self.outside else None,
            "would_buy": "buy" if self.dual else None,
        }


KINDS = {
    "mnp": Kind({"model": "mnp"}, gaps=True),
    "smnp with none": Kind({"model": "smnp"}, outside=True),
    "households": Kind({"model": "smnp", "random": SLOPES}),
    "households with none": Kind({"model": "mnp", "random": SLOPES}, outside=True, gaps=True),
    "lognormal with none": Kind(
        {"model": "mnp", "random": {"log(price)": "-lognormal"}}, outside=True
    ),
    "factors with none": Kind({"model": "smnp", "factors": 1}, outside=True, gaps=True),
    "iid with none and households": Kind(
        {"model": "mnp", "errors": "iid", "random": SLOPES}, outside=True, gaps=True
    ),
    "skewed iid, dual": Kind({"model": "smnp", "errors": "iid"}, outside=True, dual=True),
    "money": Kind(
        {"model": "mnp", "random": "1 + price", "money": "price"}, formula="price + feat | income"
    ),
    "factors with households": Kind({"model": "mnp", "factors": 1, "random": SLOPES}),
}


def market(table):
    """Return a few cases to predict, which have no choice and belong to no fitted household."""
    return table[:3].drop(columns=["choice", "household"]).set_axis(np.arange(3))
