"""Scenarios as a person writes them, in a file or on the command line.

["Hunts cuts by a tenth"]
price.hunts = "-10%"        # or "+0.05", or a new value such as 1.19

["Del Monte leaves"]
withdraw = "delmonte"

["A new brand"]
launch.dune = { like = "hunts", price = 1.05 }
"""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from smnp_jax.errors import InputError
from smnp_jax.files import require_file

_CHANGE = re.compile(r"\s*([-+−])\s*(\d+\.?\d*|\.\d+)\s*(%?)\s*")
_MOST_BYTES = 2**20
_EXAMPLE = 'Write a name in brackets, and under it lines such as price.hunts = "-10%".'


def _signed(found: re.Match[str]) -> float:
    return float(found[2]) * (1 if found[1] == "+" else -1)


def _value(where: str, written: Any) -> Any:
    """Text with a sign is a change. Anything else is the new value."""
    if isinstance(written, Mapping):
        return {name: _value(f"{where}.{name}", x) for name, x in written.items()}
    if isinstance(written, str) and (found := _CHANGE.fullmatch(written)):
        size = _signed(found)
        return (lambda old: old * (1 + size / 100)) if found[3] else (lambda old: old + size)
    if isinstance(written, str) and written.strip().endswith("%"):
        raise InputError(f'{where} = "{written}" needs a sign, as in "+10%" or "-10%".')
    if not isinstance(written, str | int | float):
        raise InputError(f'{where} must be a value, or a change such as "-10%", not {written!r}.')
    if not isinstance(written, str) and written < 0:
        raise InputError(
            f'{where} = {written} could be a change or a value. For a change write "{written}" in '
            f'quotes, and for a value "={written}".'
        )
    if not isinstance(written, str):
        return written
    signed = _CHANGE.fullmatch(value := written.removeprefix("="))
    return _signed(signed) if signed else value


def _scenario(name: str, written: Any) -> dict[str, Any]:
    if not isinstance(written, Mapping):
        raise InputError(f"{name!r} is not under a scenario's name. {_EXAMPLE}")
    return {key: x if key == "withdraw" else _value(key, x) for key, x in written.items()}


def _parsed(path: Path) -> Any:
    if (source := require_file(path)).stat().st_size > _MOST_BYTES:
        raise InputError(f"'{path}' is over 1 MiB, the limit for a file of scenarios.")
    raw = source.read_bytes()
    try:
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        return json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"'{path}' cannot be read as TOML or JSON: {error}. {_EXAMPLE} Quote any name that "
            "has spaces."
        ) from None


def read_scenarios(
    path: Path | None, changes: Mapping[str, str], withdraw: list[str], variables: Any
) -> dict[str, Any]:
    """Return a file's scenarios, and one more made of any --set and --withdraw."""
    found = {} if path is None else dict(_parsed(path))
    own: dict[str, Any] = {"withdraw": withdraw} if withdraw else {}
    for key, value in changes.items():
        variable = next(
            (x for x in variables if key.casefold().startswith(f"{x.casefold()}.")), None
        )
        if variable is None:
            own[key] = value
        elif isinstance(own.setdefault(variable, {}), dict):
            own[variable][key[len(variable) + 1 :]] = value
        else:
            raise InputError(f"--set gives {variable} for all and for one. Use one or the other.")
    return {
        name: _scenario(name, x) for name, x in (found | ({"scenario": own} if own else {})).items()
    }
