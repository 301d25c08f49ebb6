"""The approximate sampler's parts, on densities whose answers are known."""

import jax
import numpy as np
import pytest

import smnp_jax as smnp
from smnp_jax.samplers.approximate import blocks, check, optima
from smnp_jax.samplers.approximate.likelihood import Anchor, BlockPosterior, Rule
from smnp_jax.samplers.approximate.mixture import Mixture, improve
from smnp_jax.samplers.approximate.ridges import Bend
from smnp_jax.samplers.climbing import climb

RATES = [0.7] * 15 + [0.1] * 30


def banana(bend):
    """x₀ is standard normal, and so is x₁ - bend · x₀²."""

    def evaluate(points, _):
        x, gap = points[:, 0], points[:, 1] - bend * points[:, 0] ** 2
        return -(x**2 + gap**2) / 2, np.column_stack([2 * bend * x * gap - x, -gap])

    return evaluate


def fitted(evaluate, random, mixture=None):
    mixture = mixture or Mixture(np.ones(1), np.ones((1, 2)), 3 * np.eye(2)[None])
    for rate in RATES:
        mixture = improve(mixture, evaluate, random, rate)
    return mixture


def verdict(bend, seed):
    random = np.random.default_rng(seed)
    mixture = fitted(banana(bend), random)
    misfit = check.misfit(mixture, banana(bend), random, 100)[0]
    escape = check.escape(mixture, banana(bend), random)
    return mixture, check.Check(misfit, escape.share, drift=escape.drift)


def test_the_check_passes_a_normal_that_is_right():
    for mixture, found in (verdict(0, seed) for seed in range(20)):
        assert not found.failures
        np.testing.assert_allclose(mixture.roots[0] @ mixture.roots[0].T, np.eye(2), atol=0.05)


def test_the_check_mostly_fails_a_normal_that_misses_a_curved_arm():
    """The check is itself random, and misses this about one time in eight."""
    assert sum(bool(verdict(3, seed)[1].failures) for seed in range(20)) >= 14


@pytest.mark.parametrize("name", [x for x in check.Check._fields if x != "width"])
def test_each_figure_fails_the_check_when_large_or_unknown(name):
    for value in (0.9, np.nan):
        assert len(check.Check(0.0)._replace(**{name: value}).failures) == 1


@pytest.mark.parametrize(
    ("scale", "offset", "passes"), [(1, 0, True), (2, 0, False), (0.5, 0, False), (1, 2, False)]
)
def test_predictions_fail_when_the_draws_fit_the_data_too_well_or_too_badly(scale, offset, passes):
    mixture = Mixture(np.ones(1), np.full((1, 30), offset), scale * np.eye(30)[None])
    typical = check.misfit(
        mixture, lambda x, _: (-(x**2).sum(axis=1) / 2, -x), np.random.default_rng(0), 100
    )[1]
    found = check.Check(misfit=9, width=check.width(0, typical, 30))
    assert found.failures
    assert (not found.prediction_failures) == passes


def test_components_added_where_draws_escape_reach_along_the_arm():
    random, evaluate = np.random.default_rng(0), banana(1)
    one = fitted(evaluate, random)
    escape = check.escape(one, evaluate, random)
    more = fitted(evaluate, random, one.grown(escape.points, escape.labels, 3, 0.3))
    before, after = (abs(x.weights @ x.means[:, 1] - 1) for x in (one, more))  # E x₁ = 1
    assert after < 0.6 * before


def test_a_bend_straightens_a_parabola():
    random, evaluate = np.random.default_rng(0), banana(3)
    bend = Bend.flat(np.array([[[1.0, 0]]]), np.array([[0, 1.0]]), np.zeros(2))
    mixture = Mixture(np.ones(1), np.zeros((1, 2)), 0.3 * np.eye(2)[None])
    for _ in range(30):
        bend, mixture = bend.improved(mixture, evaluate, random, 0.7)
        mixture = improve(mixture, bend.straightened(evaluate), random, 0.5)
    points = bend(mixture.draw(random, 20_000)[0])
    assert bend.weights.item() == pytest.approx(3, abs=0.05)
    np.testing.assert_allclose(points.mean(axis=0), [0, 3], atol=0.2)
    assert check.misfit(mixture, bend.straightened(evaluate), random, 100)[0] < 0.02


def test_a_climb_neither_ends_lower_nor_takes_a_cliff_for_the_top():
    def objective(x):
        return (-np.inf, 0 * x) if x[0] > 1 else (-((x - [3, 0]) ** 2).sum(), -2 * (x - [3, 0]))

    position, value, _, top = climb(objective, np.zeros(2), 1e3 * np.eye(2), 20, 0.05)
    assert value == objective(position)[0] > -9
    assert not top


@pytest.mark.usefixtures("x64")
def test_minibatches_add_up_to_the_data_and_an_anchor_removes_their_error():
    data = smnp.datasets.load("simulated")
    data = data.take(np.arange(4 * blocks.ROWS) % len(data))
    target = BlockPosterior(*jax.device_get(smnp.prepare(data, "log(price)", model="mnp")), 0)
    best = optima.maximise(target, np.zeros(target.size), Rule(31))
    root = optima.inverse_root(best.precision)
    near = best.position + root @ np.ones(target.size)
    value, gradient = target(near, Rule(251))
    rules = [Rule(31, stream, blocks=1) for stream in range(4)]
    values, gradients = map(np.array, zip(*(target(near, x) for x in rules), strict=True))
    assert values.mean() == pytest.approx(value, abs=1)
    assert np.abs((gradients - gradient) @ root).max() > 1
    anchor = Anchor(target, best.position, 251)
    for rule in rules:
        assert np.abs((anchor(near, rule)[1] - gradient) @ root).max() < 0.15
    scored = optima.score_up(target, np.zeros(target.size), Rule(31))
    gap = scored.position - best.position
    assert gap @ best.precision @ gap < 2


@pytest.mark.usefixtures("x64")
def test_a_climb_that_stalls_at_once_is_not_taken_for_the_top(monkeypatch, small):
    target = BlockPosterior(*jax.device_get(smnp.prepare(small, "log(price)", model="mnp")), 0)
    best = optima.maximise(target, np.zeros(target.size), Rule(31))
    off = best._replace(position=best.position + optima.inverse_root(best.precision).sum(axis=1))
    expected, calls = optima.refine(target, off, 127).value, iter([1])

    def stalling(objective, start, scale, most, *others):
        return climb(objective, start, scale, next(calls, most), *others)

    monkeypatch.setattr(optima, "climb", stalling)
    assert optima.refine(target, off, 127).value == pytest.approx(expected, abs=0.2)
