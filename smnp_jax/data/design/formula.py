"""The three-part formula, `generic | individual | alternative-specific`, read into terms."""

import ast
import re
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from formulaic import Formula as Terms
from formulaic.errors import FormulaicError

from smnp_jax.data import labels
from smnp_jax.data.design import expressions
from smnp_jax.data.design.expansion import require_few_terms
from smnp_jax.data.limits import MOST_CHARACTERS, MOST_OPERATIONS
from smnp_jax.errors import InputError

_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_INNERMOST_CALL = re.compile(r"(?<=[\w.])\s*\([^()]*\)|\{[^{}]*\}")
_INNERMOST_GROUP = re.compile(r"\(([^()]*)\)")


class Factor(NamedTuple):
    """A column, or an expression in columns."""

    text: str
    tree: ast.expr


Term = tuple[Factor, ...]  # their product


class Formula(NamedTuple):
    """A formula's text, and the terms of its three parts."""

    text: str
    intercept: bool
    parts: tuple[tuple[Term, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        return list({x.text: x for part in self.parts for term in part for x in term}.values())

    @property
    def states(self) -> dict[str, expressions.State]:
        """What its terms remember of a household's past."""
        found = (expressions.state_of(node) for x in self.factors for node in ast.walk(x.tree))
        return {x.key: x for x in found if x}

    def has_kink(self, variable: str) -> bool:
        references = (x.of for x in self.states.values() if x.of is not None)
        return any(labels.match(variable, expressions.names(x)) for x in references)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for x in self.factors for name in expressions.names(x.tree)))


def _skeleton(text: str) -> str:
    """Blank out quotes and the arguments of functions, to leave the formula's own operators."""
    text = _QUOTED.sub(lambda found: "_" * len(found[0]), text)
    while True:
        text, calls = _INNERMOST_CALL.subn(lambda found: "_" * len(found[0]), text)
        if not calls:
            text, groups = _INNERMOST_GROUP.subn(r"[\1]", text, count=1)
            if not groups:
                return text


def _require_small(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Compute long expressions as columns of the table."
        )
    bare = _QUOTED.sub(lambda found: "_" * len(found[0]), text)
    count = max(accumulate((x in "({[") - (x in ")}]") for x in bare))
    if count <= MOST_OPERATIONS:
        calls = (bare[slice(*found.span())] for found in re.finditer("_+", _skeleton(text)))
        count = max((len(re.findall(r"[-+*/^(<>.]+", call)) for call in calls), default=count)
    if count > MOST_OPERATIONS:
        raise InputError(
            f"An expression in the formula has {count:,} operations, and the limit is "
            f"{MOST_OPERATIONS}. Compute it as a column of the table."
        )


def _factor(factor: Any) -> Factor:
    plain = factor.eval_method.value == "lookup"
    return Factor(factor.expr, ast.Name(factor.expr) if plain else expressions.parse(factor.expr))


def _part(text: str) -> tuple[bool, tuple[Term, ...]]:
    """Return whether a part keeps the intercept, and its terms."""
    # In a formula these operators combine terms, so `price^2` would silently mean `price`.
    if operator := re.search(r"\w\s*(\^|\*\*)|/|-(?!\s*1\b)", _skeleton(text)):
        raise InputError(
            f"The formula's {text.strip()!r} has arithmetic ({operator[1] or operator[0]}) between "
            "terms. Wrap it in I(), as in I(price**2) or I(price / income). Put a column's name "
            "in backticks if it contains such a sign."
        )
    require_few_terms(_skeleton(text))
    try:
        terms = [term.factors for term in Terms(text.strip() or "1", _ordering="none")]  # type: ignore[abstract, attr-defined]
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise InputError(
            f"The formula's {text.strip()!r} cannot be read: {str(error).splitlines()[0]} Join "
            "terms with +, and put a name with spaces in backticks, as in `unit price`."
        ) from None
    real = [term for term in terms if [factor.expr for factor in term] != ["1"]]
    if any(factor.eval_method.value == "literal" for term in real for factor in term):
        raise InputError(f"The formula's {text.strip()!r} has a bare constant. Wrap it in I().")
    return len(real) < len(terms), tuple(tuple(map(_factor, term)) for term in real)


def parse_terms(text: str) -> list[Term]:
    """Read a sum of terms, in which 1 is the empty term, and is there only if it is written."""
    _require_small(text)
    intercept, terms = _part(f"0 + {text.strip().removeprefix('~')}")
    return [()] * intercept + list(terms)


def parse_formula(text: str) -> Formula:
    """Read a formula. A left-hand side, as in R's `choice ~ price`, is ignored."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'The formula must be text, as in "log(price) | income", not {text!r}.')
    _require_small(text)
    skeleton = _skeleton(text)
    cuts = [skeleton.find("~"), *(bar.start() for bar in re.finditer(r"\|", skeleton)), len(text)]
    if len(cuts) > 4:
        raise InputError(
            f"The formula {text!r} has too many parts. It takes three: "
            "generic | individual | alternative-specific."
        )
    parts = [_part(text[start + 1 : end]) for start, end in pairwise(cuts)]
    parts += [(True, ())] * (3 - len(parts))
    # A first part of "0" alone only says that there is no generic variable.
    intercept = parts[1][0] and (parts[0][0] or not parts[0][1])
    if not intercept and not any(terms for _, terms in parts):
        raise InputError(f'The formula {text!r} has no coefficient. "1" gives intercepts alone.')
    return Formula(text, intercept, tuple(terms for _, terms in parts))
