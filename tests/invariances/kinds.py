"""Every kind of model, on one small table. A new feature adds its row to `KINDS`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import smnp_jax as smnp
from tests.helpers import wide_table

FORMULA = "log(price) + feat | income"
GOODS = ["a", "b", "c"]
HOUSEHOLDS, CASES = 16, 4
COST = {"log(price)": "log(cost)"}
SLOPES = "1 + log(price)"
HISTORIES = "log(price) + feat + loyalty() + gain(log(price), 0.5) + loss(log(price), 0.5) | income"
SIZE = {"demographics": "size"}
LOGIT = {"model": "logit"}
NESTED = LOGIT | {"nests": {"ac": ["a", "c"]}}


class Kind(NamedTuple):
    """What is passed to `fit`, and whether the table has a none and some empty shelves."""

    options: dict
    outside: bool = False
    gaps: bool = False
    dual: bool = False
    formula: str = FORMULA
    ranked: bool = False

    @property
    def alternatives(self):
        return GOODS + ["none"] * self.outside

    @property
    def sales(self):
        return bool(self.options.get("shocks"))

    @property
    def remembers(self):
        return "loyalty" in self.formula

    def table(self):
        table = wide_table(HOUSEHOLDS * CASES).filter(regex="choice|price|feat|income")
        table["household"] = [f"h{x // CASES:02}" for x in table.index]
        if "demographics" in self.options:
            table["size"] = 1 + table.index // CASES % 5
        if self.remembers:
            table["week"] = table.index % CASES
        if self.dual:
            table["buy"] = np.where(table.index % 5, "yes", "no")
        elif self.outside:
            table.loc[::5, "choice"] = "none"
        for place, name in enumerate(GOODS):
            missing = self.gaps & (table.index % 7 == place) & (table["choice"] != name)
            table[f"stocked.{name}"] = 1 - missing
            own = np.random.default_rng(place)
            table[f"cost.{name}"] = table[f"price.{name}"] * own.uniform(0.4, 0.6, len(table))
            if self.ranked:  # with some ties, and some blanks
                ranks = np.where(table["choice"] == name, 1, own.choice([2, 3, np.nan], len(table)))
                table[f"rank.{name}"] = np.where(missing, np.nan, ranks)
            if self.sales:
                table[f"units.{name}"] = own.integers(1, 40, len(table)) * (1 - missing)
        return table

    def read(self, table, **options):
        usual = {"available": "stocked.{alt}", "alternatives": self.alternatives}
        usual |= self.reading | {"ranks": "rank.{alt}" if self.ranked else None}
        usual |= {"unranked": "blank" if self.ranked else None}
        usual |= {"counts": "units.{alt}" if self.sales else None}
        usual |= (
            dict.fromkeys(["would_buy", "ranks", "unranked", "counts"])
            if "choice" in options
            else {}
        )
        usual |= {"time": None} if options.get("panel", "") is None else {}
        return smnp.ChoiceData.from_wide(table, **usual | options)

    def long(self, table):
        """Return a row for each product that is stocked."""
        stems = [x[:-2] for x in table if x.endswith(".a")]
        long = pd.wide_to_long(table.reset_index(names="id"), stems, "id", "alt", ".", ".+")
        long = long.reset_index().query("stocked == 1").sort_values(["id", "alt"])
        return long.assign(choice=(long["choice"] == long["alt"]).astype(int))

    def read_rows(self, long, named=True):
        options = self.reading | {"alternatives": self.alternatives if named else None}
        options |= {"ranks": "rank", "unranked": "blank"} if self.ranked else {}
        options |= {"chosen": None, "counts": "units"} if self.sales else {}
        return smnp.ChoiceData.from_long(long, "id", "alt" if named else None, **options)

    @property
    def reading(self):
        panel = "household" if {"random", "classes"} & {*self.options} else None
        return {
            "panel": panel,
            "time": "week" if self.remembers else None,
            "outside": "none" if self.outside else None,
            "would_buy": "buy" if self.dual else None,
        }


KINDS = {
    "mnp": Kind({"model": "mnp"}, gaps=True),
    "smnp with none": Kind({"model": "smnp"}, outside=True),
    "smnp on the lattice": Kind({"model": "smnp", "points": 7}, outside=True, gaps=True),
    "households on the lattice": Kind({"model": "mnp", "random": SLOPES, "points": 7}, gaps=True),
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
    "equal, dual, with households": Kind(
        {"model": "mnp", "errors": "equal", "random": SLOPES}, outside=True, gaps=True, dual=True
    ),
    "money": Kind(
        {"model": "mnp", "random": "1 + price", "money": "price"}, formula="price + feat | income"
    ),
    "factors with households": Kind({"model": "mnp", "factors": 1, "random": SLOPES}),
    "rankings": Kind({"model": "smnp"}, gaps=True, ranked=True),
    "rankings on the lattice": Kind({"model": "smnp", "points": 7}, ranked=True),
    "rankings with households": Kind(
        {"model": "mnp", "errors": "iid", "random": SLOPES}, ranked=True
    ),
    "classes": Kind({"model": "smnp", "classes": 2}, outside=True, gaps=True),
    "classes on the lattice": Kind({"model": "mnp", "classes": 2, "points": 7}),
    "classes of normals": Kind(
        {"model": "mnp", "errors": "iid", "classes": 2, "random": "log(price)"}
    ),
    "instruments": Kind({"model": "mnp", "instruments": COST, "random": "1"}, outside=True),
    "shocks": Kind({"model": "mnp", "shocks": "household", "instruments": COST}, gaps=True),
    "logit": Kind(LOGIT, outside=True, gaps=True),
    "logit, dual, with households": Kind(LOGIT | {"random": SLOPES}, True, True, dual=True),
    "lognormal logit": Kind(LOGIT | {"random": {"log(price)": "-lognormal"}}, outside=True),
    "logit in money": Kind(
        LOGIT | {"random": "1 + price", "money": "price"}, formula="price + feat | income"
    ),
    "logit of rankings": Kind(LOGIT, gaps=True, ranked=True),
    "logit with classes": Kind(LOGIT | {"classes": 2}, outside=True),
    "logit with classes of normals": Kind(LOGIT | {"classes": 2, "random": "log(price)"}),
    "logit with shocks": Kind(LOGIT | {"shocks": True, "instruments": COST}, gaps=True),
    "nested logit, dual, with households": Kind(NESTED | {"random": SLOPES}, True, True, dual=True),
    "nested logit, lognormal": Kind(NESTED | {"random": {"log(price)": "-lognormal"}}),
    "nested logit with classes": Kind(NESTED | {"classes": 2}, outside=True, gaps=True),
    "nested logit with instruments": Kind(NESTED | {"instruments": COST}, outside=True),
    "nested logit with shocks": Kind(NESTED | {"shocks": "household"}, gaps=True),
    "histories": Kind({"model": "smnp", "random": SLOPES}, True, True, formula=HISTORIES),
    "histories with classes": Kind(LOGIT | {"classes": 2}, formula=HISTORIES),
    "demographics": Kind({"model": "mnp", "random": SLOPES} | SIZE, outside=True, gaps=True),
    "lognormal with demographics": Kind(LOGIT | SIZE | {"random": {"log(price)": "-lognormal"}}),
    "classes with demographics": Kind(LOGIT | SIZE | {"classes": 2}, outside=True),
    "classes of normals with demographics": Kind(
        LOGIT | SIZE | {"classes": 2, "random": "log(price)"}
    ),
}
QUICK = {"smnp with none", "households with none", "rankings with households", "shocks"}
QUICK |= {"nested logit, dual, with households"}


def market(table):
    """Return a few cases to predict, which have no choice and belong to no fitted household."""
    seen = ["choice", "household", *table.filter(like="units")]
    return table[:3].drop(columns=seen).set_axis(np.arange(3))
