"""The package's one error and its warnings, and helpers that word them."""

import difflib
import math
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something the caller can put right. The message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """The draws cannot be trusted yet."""


class DataWarning(UserWarning):
    """A result leans on the prior or on extrapolation, or rows were dropped on request."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first line outside this package."""
    frame: Any = sys._getframe()
    level, package = 1, os.path.dirname(__file__)
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Join the first few items, and count the rest."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return the error for a misspelt name, with the nearest match."""
    names = {str(item).casefold(): str(item) for item in known}
    near = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f"Did you mean {names[near[0]]!r}? " if near else ""
    return InputError(
        f"There is no {kind} {name!r}. {hint}Choose from: {listing(names.values(), 12) or 'none'}."
    )


def require_option(kind: str, value: object, options: Iterable[str]) -> None:
    """Refuse a value that is not among `options`."""
    if value not in (options := tuple(options)):
        raise unknown(kind, value, options)


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_fraction(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, float) and 0 < value < 1):
        raise InputError(f"{name} must be between 0 and 1, not {value!r}.")


def require_positive(name: str, value: object) -> None:
    """Refuse anything but a finite number above 0."""
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a number above 0, not {value!r}.")


def warn_interrupted(error: BaseException, kept: str) -> None:
    """Say that a run ended early, by Ctrl-C or an error, and what is `kept` of it."""
    cause = f" by {error!r}" if isinstance(error, Exception) else ""
    warn(f"Interrupted{cause}. {kept}.", ConvergenceWarning)
