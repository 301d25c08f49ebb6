"""The errors: their coordinates, their prior, their integral and their names."""

from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.error_terms.equal import EqualErrors
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.iid import IidErrors

# By their names in `errors=`. Factors are chosen by their number.
KINDS: dict[str, type[ErrorTerms]] = {"full": FullErrors, "iid": IidErrors, "equal": EqualErrors}
