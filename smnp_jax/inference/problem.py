"""The design and prior on which a kernel works."""

from collections.abc import Callable
from functools import cache

import jax

from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import prepare_data
from smnp_jax.data.design.random_terms import Random
from smnp_jax.inference.settings import Scaling, Settings, make_settings
from smnp_jax.model.design import Design
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Model
from smnp_jax.sampling.chunks import Bind
from smnp_jax.sampling.compilation import build


def standardise(design: Design, model: Model, scaling: Scaling) -> tuple[Design, Model]:
    """Kernels always work on standardised features. Only the prior's units are a choice."""
    design = design.standardise(scaling.precision, scaling.exchangeable)
    return design, model if scaling.autoscale else model.in_units(design.units)


def _standardiser(scaling: Scaling) -> Callable[[Design, Model], tuple[Design, Model]]:
    return lambda design, model: standardise(design, model, scaling)


def standardised(design: Design, settings: Settings) -> tuple[Design, Model]:
    """Return the design and the model on which a kernel works, by a program that is kept."""
    inputs = design, settings.model
    return build(_standardiser, settings.scaling, inputs).compiled.result()(*inputs)


@cache
def subset_binder(scaling: Scaling) -> Bind:
    """Return the `bind` of posteriors that each take some rows of one copy of the data.

    A lane holds row numbers, a mask of those that count, and their choices.
    """

    def bind(lane: tuple, shared: tuple[Design, Model]) -> tuple[Design, Model]:
        return standardise(shared[0].take(*lane), shared[1], scaling)

    return bind


def prepare(
    data: ChoiceData,
    formula: str,
    *,
    model: str = "smnp",
    prior: BasePrior | None = None,
    random: Random = None,
    correlated: bool = True,
) -> tuple[Design, Model]:
    """Return the design, and the model with its prior, that `smnp_jax.kernels` take.

    Call this and the kernels under `jax.enable_x64(True)`, as `fit` does. The features are
    standardised, and `design.units @ state.theta.beta` is β in the data's own units.
    """
    _, _, design, terms = prepare_data(data, formula, random=random, correlated=correlated)
    settings = make_settings(design, model, prior=prior, random=terms)
    return jax.jit(_standardiser(settings.scaling))(design, settings.model)
