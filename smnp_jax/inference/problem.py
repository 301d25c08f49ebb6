"""The design and prior on which a kernel works."""

from functools import cache, partial

import jax

from smnp_jax.data.choice_data import ChoiceData
from smnp_jax.data.preparation import prepare_data
from smnp_jax.inference.settings import Settings, make_settings
from smnp_jax.model.design import Design
from smnp_jax.model.prior import Prior, PriorArrays, derive
from smnp_jax.sampling.chunks import Bind


def prior_arrays(design: Design, settings: Settings) -> PriorArrays:
    layout = design.layout
    return derive(settings.prior, layout.dimension, layout.coefficients, settings.skewed)


@partial(jax.jit, static_argnames=("autoscale", "precision"))
def standardise(
    design: Design, prior: PriorArrays, autoscale: bool, precision: str
) -> tuple[Design, PriorArrays]:
    """Kernels always work on standardised features. Only the prior's units are a choice."""
    design = design.standardise(precision)
    return design, prior if autoscale else prior.in_units(design.units)


@cache
def subset_binder(autoscale: bool, precision: str) -> Bind:
    """Return the `bind` of posteriors that each take some rows of one copy of the data.

    A lane holds row numbers, a mask of those that count, and their choices.
    """

    def bind(lane: tuple, shared: tuple[Design, PriorArrays]) -> tuple[Design, PriorArrays]:
        return standardise(shared[0].take(*lane), shared[1], autoscale, precision)

    return bind


def prepare(
    data: ChoiceData, formula: str, *, model: str = "smnp", prior: Prior | None = None
) -> tuple[Design, PriorArrays]:
    """Return the design and prior that `smnp_jax.kernels` take.

    Call this and the kernels under `jax.enable_x64(True)`, as `fit` does. The features are
    standardised, and `design.units @ state.theta.beta` is β in the data's own units.
    """
    design = prepare_data(data, formula).design
    settings = make_settings(design, model, prior=prior)
    return standardise(design, prior_arrays(design, settings), settings.prior.autoscale, "float32")
