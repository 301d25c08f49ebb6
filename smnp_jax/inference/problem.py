"""The design and prior on which a kernel works."""

from collections.abc import Callable
from functools import cache

from smnp_jax.inference.settings import Scaling, Settings
from smnp_jax.model.design import Design
from smnp_jax.model.specification import Model
from smnp_jax.sampling.chunks import Bind
from smnp_jax.sampling.compilation import build


def standardise(design: Design, model: Model, scaling: Scaling) -> tuple[Design, Model]:
    """Kernels always work on standardised features. Only the prior's units are a choice."""
    design = design.standardise(scaling.precision, scaling.exchangeable)
    return design, model if scaling.autoscale else model.in_units(design.units)


def standardiser(scaling: Scaling) -> Callable[[Design, Model], tuple[Design, Model]]:
    return lambda design, model: standardise(design, model, scaling)


def standardised(design: Design, settings: Settings) -> tuple[Design, Model]:
    """Return the design and the model on which a kernel works, by a program that is kept."""
    inputs = design, settings.model
    return build(standardiser, settings.scaling, inputs, brief=True).compiled.result()(*inputs)


@cache
def subset_binder(scaling: Scaling) -> Bind:
    """Return the `bind` of posteriors that each take some rows of one copy of the data.

    A lane holds row numbers, a mask of those that count, and their choices.
    """

    def bind(lane: tuple, shared: tuple[Design, Model]) -> tuple[Design, Model]:
        return standardise(shared[0].take(*lane), shared[1], scaling)

    return bind
