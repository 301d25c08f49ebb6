"""From a command's options to `ChoiceData`, and to the arguments that choose a model."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import smnp_jax as smnp
from smnp_jax.cli.options import FILE, TABLE
from smnp_jax.errors import InputError
from smnp_jax.files import PathLike, require_file, require_writable

_WIDE, _LONG = {"choice", "varying"}, {"case", "alternative", "chosen", "unlabelled"}
_PURCHASES = (
    "choice",
    "market",
    "varying",
    "unsold",
    "outside",
    "base",
    "panel",
    "weights",
    "time",
    "time_format",
)


def pick(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names}


def require_output(path: Path | None, *inputs: PathLike | None) -> None:
    """Refuse an output that cannot be written, or that would replace an input."""
    if path is not None and require_writable(path).resolve() in [
        Path(x).resolve() for x in inputs if x
    ]:
        raise InputError(f"--out '{path}' is also an input. Choose another name.")


def items(given: Iterable[str]) -> list[str]:
    """Split at commas. Double quotes keep one inside a name."""
    return [x.strip() for row in csv.reader(given, skipinitialspace=True) for x in row]


def pairs(flag: str, given: Iterable[str], example: str, last: bool = False) -> dict[str, str]:
    """Read items of the form name=value. With `last`, the name may hold equals signs too."""
    parts = [x.rpartition("=") if last else x.partition("=") for x in given]
    if wrong := ["".join(part) for part in parts if not (part[0] and part[1])]:
        raise InputError(f'--{flag} {wrong[0]!r} needs a name and a value, as in "{example}".')
    return {name.strip(): value.strip() for name, _, value in parts}


def numbers(flag: str, given: Iterable[str] | None) -> dict[str, float]:
    found = pairs(flag, items(given or ()), "hunts=0.8", last=True)
    try:
        return {name: float(value) for name, value in found.items()}
    except ValueError:
        raise InputError(f'--{flag} needs a number for each name, as in "hunts=0.8".') from None


def number_list(flag: str, text: str, example: str) -> list[float]:
    try:
        return [*map(float, text.split(","))]
    except ValueError:
        raise InputError(f"--{flag} must be numbers, as in {example}, not {text!r}.") from None


def _columns(flag: str, text: str) -> str | dict[str, str]:
    """Read one column, a pattern, or a column for each alternative."""
    return pairs(flag, items([text]), "Acme=x1,Bolt=x2") if "=" in text and "," in text else text


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Turn the options' text into what the readers take."""
    for name in given.keys() & {"alternatives", "subset", "yes", "unranked", "shown"}:
        given[name] = items([given[name]])
    for name in given.keys() & {"choice", "counts", "shares", "available", "ranks", "worst"}:
        given[name] = _columns(name, given[name])
    if isinstance(ranks := given.get("ranks"), str) and "," in ranks:
        given["ranks"] = items([ranks])
    if len(given.get("shown", ())) == 1:  # a pattern
        given["shown"] = given["shown"][0]
    if "unshown" in given:
        gaps: dict[str, list[str]] = {}
        for name, _, code in (x.rpartition("=") for x in items(given["unshown"])):
            gaps.setdefault(name.strip(), []).append(code)
        given["unshown"] = gaps
    if "varying" in given:
        found = pairs("varying", given["varying"], "price=price.{alt}")
        given["varying"] = {name: _columns("varying", text) for name, text in found.items()}
    if "codes" in given:
        codes = pairs("codes", items(given["codes"]), "1=Acme,2=Bolt,0=")
        given["codes"] = {code: name or None for code, name in codes.items()}
    if "reference" in given:
        given["reference"] = pairs("reference", given["reference"], "size=small")
    return given


def _purchases(source: str, given: dict[str, Any]) -> "smnp.ChoiceData":
    """Here --varying names plain columns."""
    if extra := given.keys() - {*_PURCHASES, *FILE}:
        raise InputError(f"A log of purchases takes no --{min(extra).replace('_', '-')}.")
    given |= {name: items(given[name]) for name in given.keys() & {"market", "varying"}}
    return smnp.ChoiceData.from_purchases(source, given.pop("choice", "choice"), **given)


def read_data(options: Mapping[str, Any]) -> tuple["smnp.ChoiceData", str]:
    """Return the data and the formula."""
    from smnp_jax.data.examples import NAMES  # here, so that --help does not wait for pandas

    source, formula = options["data"], options["formula"]
    given = {name: options[name] for name in (*TABLE, *FILE) if options[name] and name != "path"}
    if source in NAMES and not (given and Path(source).is_file()):
        panel = bool(given.pop("panel", None) or options["random"] or options["classes"])
        if given:
            raise InputError(
                f"The example {source!r} is already laid out. Leave out "
                f"--{min(given).replace('_', '-')}."
            )
        return smnp.datasets.load(source, options["path"], panel=panel), formula or "log(price)"
    if not Path(source).suffix and not Path(source).exists():
        raise InputError(
            f"There is no file or example {source!r}. The examples are {', '.join(NAMES)}."
        )
    require_file(source)
    if formula is None:
        raise InputError('Give the model with --formula, as in --formula "log(price)".')
    if "market" in given:
        return _purchases(source, given), formula
    if "unsold" in given:
        raise InputError("--unsold is for a log of purchases. Name its markets with --market.")
    if not given.keys() & _LONG:
        return smnp.ChoiceData.from_wide(source, **_arguments(given)), formula
    if given.keys() & _WIDE or "case" not in given:
        raise InputError(
            "A long table takes --case, --alternative and --chosen. A wide one takes --choice and "
            "--varying."
        )
    if "alternative" not in given and not options["unlabelled"]:
        raise InputError("Name the alternatives' column with --alternative, or pass --unlabelled.")
    given.pop("unlabelled", None)
    given.setdefault("alternative", None)
    return smnp.ChoiceData.from_long(source, **_arguments(given)), formula


def read_model(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that say which model to fit."""
    from smnp_jax.model.priors.base import by_name

    random = {}
    for text in options["random"] or ():
        terms, _, distribution = text.rpartition("=")
        named = "normal" in distribution
        random[terms if terms and named else text] = (
            distribution.strip() if terms and named else "normal"
        )
    prior = options["prior"] and by_name(options["prior"])
    shocks, instruments = options["shocks"] or "no", options["instruments"]
    nests = pairs("nests", options["nests"] or (), "ground=bus,train")
    return {
        "shocks": {"yes": True, "true": True, "no": False}.get(shocks.lower(), shocks),
        "instruments": instruments and pairs("instruments", [instruments], "price=cost"),
        "nests": {name: items([x]) for name, x in nests.items()} or None,
        "prior": prior,
        "random": random or None,
        **pick(options, "correlated", "classes", "demographics", "money", "errors", "factors"),
    }
