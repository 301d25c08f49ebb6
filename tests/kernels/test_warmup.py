import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.model.design import Layout
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.collapsed.labels import Labelling, approximate_mode
from smnp_jax.samplers.collapsed.state import Info, State, Tuning
from smnp_jax.samplers.collapsed.warmup import mixture, rules
from smnp_jax.samplers.collapsed.warmup.adaptation import revised_length
from tests.helpers import QUICK


def remeasured(bend):
    """Fit three slots, one of them in use, to exact draws of x₁ = noise + bend · x₀²."""
    x = np.random.default_rng(0).normal(size=(2, 400, 2))
    noise = x[..., 1].copy()
    x[..., 1] += bend * x[..., 0] ** 2
    gradient = np.stack([2 * bend * x[..., 0] * noise - x[..., 0], -noise], axis=-1)
    slots = [
        approximate_mode(np.zeros(2), np.eye(2), w, Labelling(0, 2)) for w in (0, -np.inf, -np.inf)
    ]
    modes = jax.tree.map(lambda *xs: np.stack(xs), *slots)
    tuning = Tuning(modes, np.arange(3), modes.factor, np.full(3, 0.5), *[None] * 5)
    steps = Info(*[None] * len(Info._fields))._replace(position=x, gradient=gradient)
    return mixture.remeasure(tuning, steps, Labelling(0, 2))


def test_a_normal_mode_is_measured_and_left_whole():
    tuning = remeasured(0)
    assert np.isfinite(tuning.modes.log_weight).tolist() == [True, False, False]
    root = tuning.inverse_mass_root[0]
    np.testing.assert_allclose(root @ root.T, np.eye(2), atol=1e-9)


def test_a_curved_mode_is_divided_but_stays_one_mode():
    tuning = remeasured(2)
    assert np.isfinite(tuning.modes.log_weight).tolist() == [True, True, False]
    assert np.exp(tuning.modes.log_weight).sum() == pytest.approx(1)
    assert tuning.family.tolist() == [0, 0, 2]


@pytest.mark.long
def test_only_a_default_warm_up_is_prolonged(small, monkeypatch):
    kernel = collapsed.kernel(smnp.prepare(small, "log(price)", model="mnp")[1].specification)
    kernel = kernel._replace(
        length=lambda states, history, length, planned: 3 * planned, warmup=lambda rows: 20
    )
    monkeypatch.setattr(collapsed, "kernel", lambda *_: kernel)
    for warmup, expected in ((None, 60), (20, 20)):
        options = QUICK | {"sampler": "collapsed", "warmup": warmup, "draws": 8}
        fit = smnp.fit(small, "log(price)", "mnp", **options)
        assert fit._settings.warmup == expected
        assert fit.posterior.sizes["draw"] == 8


@pytest.mark.parametrize(
    ("spread", "family", "done", "length"), [(1, 0, 60, 80), (3, 0, 60, 200), (1, 1, 200, 600)]
)
def test_warm_up_ends_early_when_settled_and_late_when_curved(spread, family, done, length):
    tuning = remeasured(0)._replace(family=np.array([0, 1 - family, 2]))
    position = np.random.default_rng(0).normal(size=(4, done, 2)) * [1, spread]
    steps = Info(*[np.zeros((4, done))] * len(Info._fields))._replace(position=position)
    states = State(*[None] * 8, jax.tree.map(lambda x: x[None], tuning))
    assert (
        revised_length(states, steps, 200, 200, Specification(FullErrors(Layout(2), False)))
        == length
    )


def test_failing_jumps_get_less_time_only_once_chains_cross_without_them():
    rule = lattice(13, 2)
    tuning = remeasured(2)._replace(rule=rule, fine_rule=rule, leapfrog_steps=5.0)

    def rate(crossings, jumped):
        mode = np.minimum(np.arange(40), crossings)[None] % 2
        tried = Info(*[None] * len(Info._fields))._replace(mode=mode, jumped=jumped + 0 * mode)
        period, attempts = rules.jumps(tuning, tried)
        return attempts / period

    assert rate(10, 0) < rate(0, 0) / 5
    assert rate(10, 0.5) == rate(0, 0)


def test_without_a_lattice_jumps_get_their_share_of_the_gradients():
    tuning = remeasured(2)._replace(leapfrog_steps=6.0)
    tried = Info(*[None] * len(Info._fields))._replace(
        mode=np.zeros((1, 9)), jumped=np.ones((1, 9))
    )
    assert rules.jumps(tuning, tried, shifted=False) == (1, 9)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::smnp_jax.ConvergenceWarning")
def test_a_large_iid_model_needs_no_warm_up_to_find_its_posterior():
    random, names = np.random.default_rng(0), np.array([f"p{j:02}" for j in range(16)])
    prices = random.lognormal(0, 0.3, (3000, 16))
    utilities = -2.5 * np.log(prices) + random.normal(0, 0.5**0.5, prices.shape)
    table = {f"price.{name}": x for name, x in zip(names, prices.T, strict=True)}
    data = smnp.ChoiceData.from_wide(table | {"choice": names[utilities.argmax(axis=1)]})
    fit = smnp.fit(data, "log(price)", "mnp", errors="iid", warmup=0, draws=8, progress=False)
    slopes = fit.posterior["beta"].sel(coefficient="log(price)")
    assert np.abs(slopes + 2.5).max() < 0.25
