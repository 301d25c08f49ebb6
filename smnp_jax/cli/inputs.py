"""From a command's options to `ChoiceData`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import smnp_jax as smnp
from smnp_jax.errors import InputError
from smnp_jax.files import require_file, require_writable

_WIDE, _LONG = ("choice", "varying"), ("case", "alternative", "chosen")
_COMMON = (
    "available",
    "base",
    "alternatives",
    "drop_missing",
    "encoding",
    "delimiter",
    "decimal",
    "sheet",
)


def pick(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names}


def require_output(path: Path | None, *inputs: Any) -> None:
    """Refuse an output that cannot be written, or that would replace an input."""
    if path is not None and require_writable(path).resolve() in [
        Path(x).resolve() for x in inputs if x
    ]:
        raise InputError(f"--out '{path}' is also an input. Choose another name.")


def _patterns(varying: list[str]) -> dict[str, str]:
    if wrong := [item for item in varying if "=" not in item]:
        raise InputError(f'--varying {wrong[0]!r} needs a name, as in "price=price.{{alt}}".')
    return {
        name.strip(): pattern.strip() for name, _, pattern in (x.partition("=") for x in varying)
    }


def read_data(options: Mapping[str, Any]) -> tuple[Any, str]:
    """Return the data and the formula."""
    from smnp_jax.data.examples import NAMES  # here, so that --help does not wait for JAX

    source, formula = options["data"], options["formula"]
    given = {name: options[name] for name in (*_WIDE, *_LONG, *_COMMON) if options[name]}
    if source in NAMES and not (given and Path(source).is_file()):
        if given:
            raise InputError(
                f"The example {source!r} is already laid out. Leave out "
                f"--{min(given).replace('_', '-')}."
            )
        return smnp.datasets.load(source, options["path"]), formula or "log(price)"
    if not Path(source).suffix and not Path(source).exists():
        raise InputError(
            f"There is no file or example {source!r}. The examples are {', '.join(NAMES)}."
        )
    require_file(source)
    if formula is None:
        raise InputError('Give the model with --formula, as in --formula "log(price)".')
    if "alternatives" in given:
        given["alternatives"] = given["alternatives"].split(",")
    if not given.keys() & _LONG:
        patterns = _patterns(given.pop("varying")) if "varying" in given else None
        return smnp.ChoiceData.from_wide(source, varying=patterns, **given), formula
    if given.keys() & _WIDE or not {"case", "alternative"} <= given.keys():
        raise InputError(
            "A long table takes --case, --alternative and --chosen. A wide one takes --choice and "
            "--varying."
        )
    return smnp.ChoiceData.from_long(source, **given), formula


def read_model(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that say which model to fit."""
    from smnp_jax.model.priors.base import by_name

    return {"prior": options["prior"] and by_name(options["prior"])}
