"""Write the table of what each sampler takes into samplers.md, from the samplers' own refusals."""

import re
from pathlib import Path

from smnp_jax.inference.samplers import SAMPLERS

PAGE = Path(__file__).with_name("samplers.md")
TABLE = re.compile(r"^\| Does it take .*?\n\n", re.M | re.S)
FEATURES = {
    "full": "a full covariance",
    "factors": "`factors=`",
    "iid": '`errors="iid"`',
    "random": "`random=`",
    "weights": "weights or counts",
    "dual": "a dual response",
    "money": "`money=`",
    "exchangeable": "`ExchangeablePrior()`",
}


def table():
    rows = [["Does it take …?", *SAMPLERS], [":--"] * (1 + len(SAMPLERS))]
    for feature, words in FEATURES.items():
        rows.append([words, *("no" if feature in x.refuses else "yes" for x in SAMPLERS.values())])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + "\n"


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(table(), PAGE.read_text("utf-8")), "utf-8")
