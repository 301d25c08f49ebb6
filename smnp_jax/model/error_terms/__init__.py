"""The errors: their coordinates, their prior, their integral and their names."""

from collections.abc import Mapping, Sequence
from typing import Any

from smnp_jax.errors import InputError, require_option
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.error_terms.equal import EqualErrors
from smnp_jax.model.error_terms.factors import FactorErrors
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.gumbel import GumbelErrors
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.error_terms.nested import NestedErrors

Kind = type[ErrorTerms]
# What `model=` gives by default, what `errors=` chooses, and the kinds with an option of their own.
MODELS: dict[str, Kind] = {"smnp": FullErrors, "mnp": FullErrors, "logit": GumbelErrors}
KINDS: dict[str, Kind] = {"full": FullErrors, "iid": IidErrors, "equal": EqualErrors}
BY_OPTION: dict[str, Kind] = {"factors": FactorErrors, "nests": NestedErrors}
OPTIONS = "errors", *BY_OPTION


def family_of(model: str) -> str:
    require_option("model", model, MODELS)
    return MODELS[model].family


def kind_of(option: str, value: Any) -> Kind:
    if option in BY_OPTION:
        return BY_OPTION[option]
    require_option("value of errors", value, KINDS)
    return KINDS[value]


def chosen(
    model: str, options: Mapping[str, Any], layout: Layout, alternatives: Sequence[str]
) -> ErrorTerms:
    """Return the errors that a model's name and any one of `OPTIONS` choose."""
    family, given = family_of(model), {x: options[x] for x in OPTIONS if options.get(x) is not None}
    if len(given) > 1:
        raise InputError(f"{'= and '.join(given)}= each choose the errors. Leave one of them out.")
    option, value = next(iter(given.items()), (None, None))
    kind = MODELS[model] if option is None else kind_of(option, value)
    if kind.family != family:
        other = next(x for x in reversed(MODELS) if family_of(x) == kind.family)
        raise InputError(
            f'{option}= is for a {kind.family}. Leave it out, or fit with model="{other}".'
        )
    return kind.of(layout, model == "smnp", value, alternatives)
