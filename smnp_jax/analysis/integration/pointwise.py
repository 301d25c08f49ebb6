"""Each case's log likelihood under each draw, by the very integral that was fitted."""

from collections.abc import Callable
from threading import Lock

import numpy as np
from jaxtyping import Array, Float, Int

from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.error_terms.deterministic import by_quadrature, has_recursion
from smnp_jax.model.integration.lattice import LOGS_ALONE, Lattice, lattice
from smnp_jax.model.integration.tiling import each_of_first
from smnp_jax.model.observations import Event
from smnp_jax.model.probabilities import LARGEST_MEAN, common_shift
from smnp_jax.model.rows import Rows
from smnp_jax.model.small import host
from smnp_jax.samplers.running.compilation import build

WIDTH, _DRAWS = 128, 50  # cases and draws in one call
_COMPILING = Lock()


def _integrator(errors: ErrorTerms) -> Callable[..., Array]:
    def integrate(
        means: Float[Array, "S J n"],
        inputs: Float[Array, "S P"],
        numbers: Int[Array, "S n"],
        event: Event,
        count: Array,
        rule: Lattice,
    ) -> Float[Array, "S n"]:
        def one(draw: tuple[Array, Array, Array]) -> Array:
            mean, own, number = draw
            shift = common_shift(number, errors.lattice_dimension + 1, mean)
            order = errors.order(mean, own, event)
            return errors.integrate(mean, own, event, order, shift, rule, wanted=LOGS_ALONE).logs

        return each_of_first(count, one, (means, inputs, numbers))

    return integrate


def log_likelihoods(
    sample: Sample,
    errors: ErrorTerms,
    rows: Rows,
    seen: Int[np.ndarray, "_ n"],
    means: Float[np.ndarray, "S J+1 n"],
) -> Float[np.ndarray, "S n"]:
    """Return them for up to `WIDTH` rows with these mean utilities.

    `seen` holds each row's choice, its runner-up or -1, and then any ranks.
    """
    count = seen.shape[1]
    if sample.recursion and has_recursion(errors):
        errors = by_quadrature(errors, sample.recursion, alike=1)
    padded = np.minimum(np.arange(WIDTH), count - 1)
    rows, dimension = rows.take(padded), errors.lattice_dimension
    own = host(seen[:, padded].astype("int32"))
    event = Event(own[0], host(rows.available), own[1])
    event = event._replace(runner_up=None, ranks=own[2:]) if len(own) > 2 else event
    means = np.clip((means[:, :-1] - means[:, -1:])[..., padded], -LARGEST_MEAN, LARGEST_MEAN)
    inputs = errors.inputs_of(sample.draws)
    numbers = sample.shift_numbers(rows, 1)[:, 0].astype("uint32")
    rule, parts = lattice(sample.points if dimension else 1, dimension), []
    for first in range(0, len(sample), _DRAWS):
        draws = np.minimum(np.arange(first, first + _DRAWS), len(sample) - 1)
        given = means[draws].astype("float32"), inputs[draws].astype("float32"), numbers[draws]
        arguments = *given, event, np.int32(min(_DRAWS, len(sample) - first)), rule
        with _COMPILING:
            program = build(_integrator, errors, arguments).compiled.result()
        parts.append(np.asarray(program(*arguments), float))
    return np.concatenate(parts)[: len(sample), :count]
