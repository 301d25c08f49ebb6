"""How many terms a formula would expand to, counted without expanding it."""

import math
import re

from smnp_jax.data.limits import MOST_COEFFICIENTS
from smnp_jax.errors import InputError

_MOST_TERMS = 2 * MOST_COEFFICIENTS  # the count includes repeats, which the formula would drop
_MOST_PRODUCTS = 10**5  # formulaic expands (n terms)^k through all nᵏ products, in about a second
_GROUP = re.compile(r"\[([^\[\]]*)\]")
_POWER = re.compile(r"\s*#(\d+)\s*((?:\^[^^]*)*)")


def _refuse() -> InputError:
    return InputError(
        f"The formula expands to too many terms: the limit is {MOST_COEFFICIENTS} coefficients, "
        f"and {_MOST_PRODUCTS:,} products in one power. Write out only the interactions you need."
    )


def _operand(text: str) -> int:
    """Count a name, or a bracket that has been counted as #n, with any powers."""
    if not (found := _POWER.fullmatch(text)):
        return max(map(int, re.findall(r"#(\d+)", text)), default=1)
    count = int(found[1])
    for exponent in found[2].split("^")[1:]:
        if not re.fullmatch(r"\s*\d{1,2}\s*", exponent) or count ** int(exponent) > _MOST_PRODUCTS:
            raise _refuse()
        count = sum(math.comb(count, size + 1) for size in range(int(exponent)))
    return count


def _count(text: str) -> int:
    """Count the terms of a sum that has no brackets left."""
    total = 0
    for summand in re.split(r"[+-]", text):
        crossed = [math.prod(map(_operand, re.split(r":|%in%", x))) for x in summand.split("*")]
        if (total := total + math.prod(count + 1 for count in crossed) - 1) > _MOST_TERMS:
            raise _refuse()
    return total


def require_few_terms(skeleton: str) -> None:
    """Refuse a part of a formula that is too large. Its brackets are square, and calls blank."""
    text = re.sub(r"\^\s*\[\s*(\d+)\s*\]", r"^\1", skeleton.replace("**", "^").replace("#", "_"))
    while _GROUP.search(text):
        text = _GROUP.sub(lambda found: f"#{_count(found[1])}", text)
    _count(text)
