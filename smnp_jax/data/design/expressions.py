"""The arithmetic that a formula may contain.

Expressions are interpreted node by node from a short list. Nothing is ever passed to `eval`, as
formulaic's own evaluation would, so a formula from someone else's file cannot run code. Every
function here carries a small imaginary part along, which is how elasticities differentiate it.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from smnp_jax.data import labels
from smnp_jax.errors import InputError

_UNARY = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
_BINARY = ("minimum", "maximum")
LEARNING = ("center", "scale")
KINKS = ("gain", "loss")
# How much of itself each function's state keeps at a purchase, unless the formula says.
_MEMORIES = {"last": 0.0, "first": 1.0, "loyalty": 0.75} | dict.fromkeys(KINKS, 0.0)
_ROUNDING = 1e-6  # within which a value is its reference, so that rounding never picks a side
FUNCTIONS = (*_UNARY, *_BINARY, *LEARNING, "I", "C", *_MEMORIES)
_OPERATORS: dict[type, Callable[..., PyTree]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class State(NamedTuple):
    """What a household remembers: its choices, or else the values of an expression `of`.

    With a memory of one it keeps the first.
    """

    memory: float
    of: ast.expr | None

    @property
    def key(self) -> str:
        return f"{self.memory} {'' if self.of is None else labels.key(ast.unparse(self.of))}"


def _dotted(node: ast.AST) -> str | None:
    """Read `price.heinz` as one name."""
    if isinstance(node, ast.Attribute) and (stem := _dotted(node.value)):
        return f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def parse(source: str) -> ast.expr:
    """Return a tree that holds only names, numbers, arithmetic and the listed functions."""
    quoted: dict[str, str] = {}

    def hide(found: re.Match[str]) -> str:
        quoted[alias := f"_quoted_{len(quoted)}"] = found[1]
        return alias

    def refuse(what: str) -> InputError:
        return InputError(
            f"The formula's {source!r} {what}. A formula may use column names, numbers, "
            f"arithmetic, comparisons, and the functions {', '.join(FUNCTIONS)}."
        )

    def remembering(name: str, arguments: list[ast.expr], keywords: bool) -> ast.expr:
        """Return the call with its memory as the last argument."""
        given = [clean(x) for x in arguments[: name in KINKS]]
        rest = arguments[name in KINKS :]
        if keywords or len(given) < (name in KINKS) or len(rest) > (name not in ("last", "first")):
            raise InputError(
                f"The formula's {source!r} gives {name} the wrong arguments. Write last(), "
                "first(), loyalty(0.75), gain(price, 0.5) or loss(price, 0.5)."
            )
        memory = getattr(rest[0], "value", None) if rest else _MEMORIES[name]
        if rest and not (isinstance(memory, int | float) and 0 <= memory < 1):
            raise InputError(f"The memory in {source!r} must be a number from 0 to below 1.")
        if any(called(x) in (*LEARNING, *_MEMORIES) for each in given for x in ast.walk(each)):
            raise InputError(f"In {source!r}, {name} takes a plain expression, as in log(price).")
        return ast.Call(ast.Name(name), [*given, ast.Constant(float(memory))], [])  # type: ignore[arg-type]

    def clean(node: ast.expr, top: bool = False) -> ast.expr:
        match node:
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return ast.Name(quoted.get(name, name))
            case ast.Constant(int() | float()):
                return node
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return ast.BinOp(clean(left), op, clean(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return ast.UnaryOp(op, clean(operand))
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(str()) as level]):
                if _dotted(left):
                    return ast.Compare(clean(left), [op], [level])
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return ast.Compare(clean(left), [op], [clean(right)])
            case ast.Call(function, arguments, keywords):
                called = (_dotted(function) or "").removeprefix("np.")
                if called not in FUNCTIONS:
                    raise refuse(f"calls {ast.unparse(function)!r}, which is not allowed")
                if called in _MEMORIES:
                    return remembering(called, arguments, bool(keywords))
                if keywords or len(arguments) != 1 + (called in _BINARY):
                    raise refuse(f"gives {called} the wrong arguments")
                if called == "C" and not (top and _dotted(arguments[0])):
                    raise refuse("must have C around a plain column, and nothing around C")
                return ast.Call(ast.Name(called), [clean(x) for x in arguments], [])
        raise refuse("is not allowed")

    try:
        hidden = re.sub(r"`([^`]*)`", hide, source).replace("^", "**")
        return clean(ast.parse(hidden.strip(), mode="eval").body, top=True)
    except (SyntaxError, RecursionError):
        raise refuse("cannot be read") from None


def names(node: ast.AST) -> list[str]:
    """Return the columns that an expression reads."""
    if isinstance(node, ast.Name):
        return [node.id]
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for child in children for name in names(child)]


def called(node: ast.AST) -> str | None:
    return _dotted(node.func) if isinstance(node, ast.Call) else None


def state_of(node: Any) -> State | None:
    if called(node) not in _MEMORIES:
        return None
    return State(node.args[-1].value, node.args[0] if called(node) in KINKS else None)


def _excess(function: str, value: Any, reference: Any) -> Any:
    """With no reference yet there is none. At the kink, the imaginary part picks the side."""
    gap = np.where(np.isnan(reference), 0 * value, value - reference) * (-1) ** (function == "gain")
    level = np.abs(gap.real) <= _ROUNDING * (1 + np.abs(reference))
    return np.where(level, (gap - gap.real) * (gap.imag > 0), gap * (gap.real > 0))


def evaluate(
    node: ast.expr,
    read: Callable[[str, bool], Any],
    moments: Callable[[str, Any], tuple[float, float]],
    recall: Callable[[State], Any],
) -> Any:
    """Evaluate a tree from `parse`.

    Args:
        read: Gives a column by name, as numbers if the flag is set and otherwise as it is.
        moments: Gives the mean and standard deviation to use for an argument and its values.
        recall: Gives a state as it was before each case.
    """

    def value(node: Any) -> Any:
        match node:
            case ast.Name(name):
                return read(name, True)
            case ast.Constant(number):
                return np.float64(number)  # type: ignore[arg-type]
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](value(operand))
            case ast.Compare(ast.Name(name), [op], [ast.Constant(str(level))]):
                codes = labels.encode(read(name, False), [labels.text(level)])
                return np.where(codes == labels.MISSING, np.nan, _OPERATORS[type(op)](codes, 0))
            case ast.Compare(left, [op], [right]):
                sides = value(left), value(right)
                holds = _OPERATORS[type(op)](*map(np.real, sides))
                return np.where(np.isnan(sum(sides)), np.nan, holds)
        function, arguments = str(called(node)), [value(argument) for argument in node.args]
        if state := state_of(node):
            held = recall(state)
            return held if state.of is None else _excess(function, arguments[0], held)
        if function in LEARNING:
            mean, sd = moments(ast.unparse(node.args[0]), arguments[0])
            return (arguments[0] - mean) / (sd if function == "scale" else 1)
        if function == "abs":
            return arguments[0] * np.sign(np.real(arguments[0]))
        return arguments[0] if function == "I" else getattr(np, function)(*arguments)

    with np.errstate(all="ignore"):  # the caller names the rows that are not finite
        return value(node)
