"""Room for more terms changes neither the density, nor its gradient, nor a draw."""

import jax
import numpy as np
import pytest

from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import laid_out, standardised
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.padding import Padding
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Point
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.running.compilation import compile_tuned
from smnp_jax.samplers.sites import Households
from tests.invariances.kinds import KINDS, Kind
from tests.kernels.joint import evaluated

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::smnp_jax.DataWarning"),
]
QUICK = {
    "every kind of term": Kind(
        {"model": "mnp", "errors": "equal", "random": "log(price) + income"},
        outside=True,
        formula="cost + log(price) | income | feat",
    )
}


def found(design, model, position):
    def evaluate(design, model, position):
        terms = model.tastes if len(model.tastes.places) else None
        sites = terms and Households.first(jax.numpy.zeros(terms.size), design).sites
        posterior = posterior_of(design, model, sites)
        latents = posterior.latent_shape and np.random.default_rng(0).normal(
            size=posterior.latent_shape
        )
        here = evaluated(posterior, Point(position, latents), 7)
        return here.log_density, here.gradient, posterior.draw(here)

    given = design, model, position
    return jax.device_get(compile_tuned(jax.jit(evaluate).lower(*given), brief=True)(*given))


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(x, marks=pytest.mark.long) for x in KINDS)]
)
def test_padding_changes_nothing(name):
    kind = (QUICK | KINDS)[name]
    options = Options(
        precision="float64", **{x: y for x, y in kind.options.items() if x != "model"}
    )
    prepared = options.prepare(kind.read(kind.table()), kind.formula)
    settings = options.settings(prepared, kind.options["model"])
    design, model = standardised(laid_out(prepared.design, settings), settings)
    padding, size = Padding.of(model.specification, len(design.choice)), model.coordinates.size
    position = model.coordinates.neutral() + np.random.default_rng(0).normal(0, 0.2, size)
    plain = found(design, model, position)
    value, gradient, draw = found(
        padding.design(design), padding.model(model), padding.widened(position)
    )
    assert len(gradient.position) > size
    wide = value, gradient._replace(position=gradient.position[:size]), padding.cut(draw)
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-6, 1e-9), wide, plain)


def test_large_data_get_no_room_and_many_alternatives_only_generic_room():
    def layout(alternatives, rows):
        return Padding.of(
            Specification(FullErrors(Layout(alternatives - 1, generic=1), False)), rows
        ).layout

    assert layout(4, 5000) == Layout(3, generic=8, individual=4, specific=1)
    assert layout(20, 5000) == Layout(19, generic=8)
    assert layout(4, 10**6) == Layout(3, generic=1)
