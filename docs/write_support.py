"""Write the tables of what works with what into samplers.md, from the code's own refusals."""

import re
from pathlib import Path

from smnp_jax.inference.conflicts import CONFLICTS, NAMES
from smnp_jax.samplers.kinds import SAMPLERS

PAGE = Path(__file__).with_name("samplers.md")
TABLE = re.compile(r"^\| Does it take .*?\n\n(\| These do not .*?\n\n)?", re.M | re.S)
FEATURES = {
    "full": "a full covariance",
    "factors": "`factors=`",
    "iid": '`errors="iid"`',
    "equal": '`errors="equal"`',
    "logit": '`model="logit"`',
    "nests": "`nests=`",
    "random": "`random=`",
    "weights": "weights or counts",
    "dual": "a dual response",
    "ranks": "rankings, or best and worst",
    "classes": "`classes=`",
    "demographics": "`demographics=`",
    "shocks": "`shocks=`",
    "instruments": "`instruments=`",
    "money": "`money=`",
    "exchangeable": "`ExchangeablePrior()`",
}


def table():
    rows = [["Does it take …?", *SAMPLERS], [":--"] * (1 + len(SAMPLERS))]
    for feature, words in FEATURES.items():
        rows.append([words, *("no" if feature in x.refuses else "yes" for x in SAMPLERS.values())])
    rows += [[], ["These do not combine", "Why not"], [":--"] * 2]
    for pair, reason in CONFLICTS.items():
        rows.append(
            [" and ".join(f"`{x}`" if x.endswith("=") else x for x in map(NAMES.get, pair)), reason]
        )
    return "".join(f"| {' | '.join(row)} |\n" if row else "\n" for row in rows) + "\n"


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(table(), PAGE.read_text("utf-8")), "utf-8")
