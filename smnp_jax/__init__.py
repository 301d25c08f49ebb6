"""Bayesian skewed and ordinary multinomial probit models, and logits to set beside them.

Names load on first use, so that `smnp --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from smnp_jax import source as _source  # noqa: F401 - it must see the source before any upgrade
from smnp_jax.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from smnp_jax import datasets, plots
    from smnp_jax.analysis.comparison import compare
    from smnp_jax.data.choices.choice_data import ChoiceData
    from smnp_jax.data.simulation import simulate
    from smnp_jax.fitted import Fit, fit, load
    from smnp_jax.inference.preparing import prepare
    from smnp_jax.model.distribution import SkewProbit
    from smnp_jax.model.priors.exchangeable import ExchangeablePrior
    from smnp_jax.model.priors.paper import Prior
    from smnp_jax.model.probabilities import choice_probabilities
    from smnp_jax.report.estimates import table
    from smnp_jax.report.page import write_report
    from smnp_jax.studies.result import Study, load_study
    from smnp_jax.studies.simulations import simulation_study
    from smnp_jax.studies.splits import split_study

__version__ = "0.4.0"
__all__ = [
    "ChoiceData",
    "ConvergenceWarning",
    "DataWarning",
    "ExchangeablePrior",
    "Fit",
    "InputError",
    "Prior",
    "SkewProbit",
    "Study",
    "choice_probabilities",
    "compare",
    "datasets",
    "fit",
    "load",
    "load_study",
    "plots",
    "prepare",
    "simulate",
    "simulation_study",
    "split_study",
    "table",
    "write_report",
]
_HOMES = {
    "ChoiceData": "data.choices.choice_data",
    "ExchangeablePrior": "model.priors.exchangeable",
    "Fit": "fitted",
    "Prior": "model.priors.paper",
    "SkewProbit": "model.distribution",
    "Study": "studies.result",
    "choice_probabilities": "model.probabilities",
    "compare": "analysis.comparison",
    "fit": "fitted",
    "load": "fitted",
    "load_study": "studies.result",
    "prepare": "inference.preparing",
    "simulate": "data.simulation",
    "simulation_study": "studies.simulations",
    "split_study": "studies.splits",
    "table": "report.estimates",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name in ("datasets", "kernels", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "kernels"]
