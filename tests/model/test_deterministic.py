"""Plackett's recursion, against reference values, SciPy and finite differences."""

import pickle
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

from smnp_jax.model.design import Design, Layout
from smnp_jax.model.error_terms import deterministic
from smnp_jax.model.error_terms.deterministic import BLOCK, by_quadrature
from smnp_jax.model.error_terms.full import FullErrors
from smnp_jax.model.error_terms.iid import IidErrors
from smnp_jax.model.error_terms.sequential import in_turn
from smnp_jax.model.merging import merged
from smnp_jax.model.observations import UNSHOWN, Event
from tests.references import PROBABILITIES

NODES = 6


def setting(sigma, delta=None, shown=0):
    errors = FullErrors(Layout(len(sigma)), delta is not None)
    errors = by_quadrature(replace(errors, shown=shown), NODES)
    delta = np.zeros(len(sigma)) if delta is None else np.array(delta)
    draws = SimpleNamespace(theta=SimpleNamespace(delta=delta[None]))
    with mock.patch.object(type(errors), "scale_matrices", return_value=sigma[None]):  # any Σ₁₁
        return errors, errors.inputs_of(draws)[0]


def integral(errors, mean, inputs, event, weight=None, dtype="float64"):
    """Give each case a block of its own. NumPy does the work, unless the inputs are traced."""
    mean, event, weight = jax.tree.map(lambda x: x.repeat(BLOCK, axis=-1), (mean, event, weight))
    given = mean.astype(dtype), inputs.astype(dtype), event, None, None, None
    found = errors.integrate(*given, None if weight is None else weight.astype(dtype) / BLOCK)
    by_inputs = found.by_inputs[:, ::BLOCK] if weight is None else found.by_inputs
    return found.logs[::BLOCK], found.by_mean[:, ::BLOCK], by_inputs


def drawn(size, skewed, seed=0):
    random = np.random.default_rng([size, seed])
    root, delta = random.normal(size=(size, 2 * size + 1)), random.normal(0, 0.6, size) * skewed
    sigma = root @ root.T / (2 * size) + np.outer(delta, delta)
    return random.normal(0, 0.5, size), sigma, delta if skewed else None


def by_scipy(mean, sigma, delta, pairs):
    """The probability that the first of each pair of utilities is above the second."""
    each, size = np.eye(len(mean) + 1)[:, :-1], len(pairs)
    contrast = np.array([each[low] - each[high] for high, low in pairs])
    centre, joint = contrast @ mean, contrast @ sigma @ contrast.T
    if delta is not None:
        centre, joint = np.append(centre, 0), np.pad(joint, (0, 1), constant_values=1)
        joint[size, :size] = joint[:size, size] = -contrast @ delta
    normal = stats.multivariate_normal(centre, joint, seed=0)
    normal.abseps, normal.releps = 3e-7, 0  # which SciPy 1.14 does not take as arguments
    return (1 + (delta is not None)) * normal.cdf(0 * centre)


def every_choice(mean):
    return np.tile(np.array(mean)[:, None], len(mean) + 1), Event(np.arange(len(mean) + 1), None)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("mean", "delta", "lower", "expected"), PROBABILITIES[:-1])
def test_probabilities_match_the_references(mean, delta, lower, expected, dtype):
    sigma = np.zeros((len(mean),) * 2)
    sigma[np.tril_indices(len(mean))] = lower
    errors, inputs = setting(sigma + np.tril(sigma, -1).T, delta)
    means, event = every_choice(mean)
    logs = integral(errors, means, inputs, event, dtype=dtype)[0]
    np.testing.assert_allclose(np.exp(logs), expected, atol=1e-5)


@pytest.mark.parametrize(("size", "skewed"), [(2, False), (3, False), (4, True), (5, False)])
def test_probabilities_match_scipys_and_add_up(size, skewed):
    mean, sigma, delta = drawn(size, skewed)
    (errors, inputs), (means, event) = setting(sigma, delta), every_choice(mean)
    found = np.exp(integral(errors, means, inputs, event)[0])
    expected = by_scipy(mean, sigma, delta, [(0, x + 1) for x in range(size)])
    np.testing.assert_allclose([found[0], found.sum()], [expected, 1], atol=1e-5)


def one_case(choice, available=None, runner_up=None, ranks=None):
    parts = choice, available, runner_up, ranks
    return Event(*(None if x is None else np.array(x)[..., None] for x in parts))


EVENTS = {  # among four alternatives, with what each says is above what
    "a choice set": (one_case(1, [True, True, False, True]), [(1, 0), (1, 3)]),
    "one without the base": (one_case(0, [True, False, True, False]), [(0, 2)]),
    "a dual response": (one_case(3, runner_up=1), [(3, 1), (1, 0), (1, 2)]),
    "a ranking": (one_case(2, ranks=[1, 3, 0, 2]), [(2, 0), (0, 3), (3, 1)]),
    "the top two": (one_case(2, ranks=[2, 2, 0, 1]), [(2, 3), (3, 0), (3, 1)]),
    "a ranking of some": (
        one_case(3, [True, False, True, True], ranks=[2, UNSHOWN, 1, 0]),
        [(3, 2), (2, 0)],
    ),
}


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("name", EVENTS)
def test_every_kind_of_observation(name, skewed):
    (event, pairs), (mean, sigma, delta) = EVENTS[name], drawn(3, skewed)
    errors, inputs = setting(sigma, delta, 4 * (event.ranks is not None))
    found = np.exp(integral(errors, mean[:, None], inputs, event)[0][0])
    assert found == pytest.approx(by_scipy(mean, sigma, delta, pairs), abs=1e-5)


def differences(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([function(at + h) - function(at - h) for h in steps]) / 2e-5


@pytest.mark.parametrize(("size", "skewed"), [(1, True), (3, False), (3, True), (4, True)])
def test_slopes_match_finite_differences(size, skewed):
    mean, sigma, delta = drawn(size, skewed)
    (errors, inputs), (means, event) = setting(sigma, delta), every_choice(mean)
    event = event._replace(
        available=np.arange(size + 1)[:, None] != (event.choice + 2) % (size + 2)
    )
    _, by_mean, by_inputs = integral(errors, means, inputs, event)
    moved = differences(lambda x: integral(errors, means + x[:, None], inputs, event)[0], 0 * mean)
    np.testing.assert_allclose(by_mean, moved, atol=1e-3)
    moved = differences(lambda x: integral(errors, means, x, event)[0], inputs)
    np.testing.assert_allclose(by_inputs, moved, atol=1e-3)
    weight = 1.0 + event.choice
    np.testing.assert_allclose(
        integral(errors, means, inputs, event, weight)[2], by_inputs @ weight
    )


def test_an_unlikely_case_has_a_small_relative_error_when_compiled_in_float32(x64):
    """Utilities are independent here, so that one dimension's quadrature gives the truth."""
    gaps, grid = np.array([0.5, 2, 3, 4, 6, 12, 40]), np.linspace(-10, 60, 20_001)[:, None]
    below = stats.norm.logpdf(grid) + 3 * stats.norm.logcdf(grid - 2**0.5 * gaps)
    peak = below.max(axis=0)
    expected = peak + np.log(np.trapezoid(np.exp(below - peak), grid, axis=0))
    errors, inputs = setting(0.5 + 0.5 * np.eye(3))
    mean, event = np.outer([-1, 0, 0], gaps), Event(np.zeros(len(gaps), int), None)
    logs, by_mean, _ = jax.jit(lambda *x: integral(errors, *x, dtype="float32"))(
        mean, inputs, event
    )
    np.testing.assert_allclose(logs, expected, atol=0.01)
    np.testing.assert_allclose(logs[:2], expected[:2], atol=1e-4)
    chances = np.exp(below - peak) / np.exp(below - peak).sum(axis=0)
    np.testing.assert_allclose(by_mean[0], 2**0.5 * (grid * chances).sum(axis=0), rtol=0.01)


def highest_of_the_impossible():
    """Return the largest log probability of cases that a nearly singular covariance rules out."""
    random, found = np.random.default_rng(0), []
    for _ in range(40):
        root = random.normal(size=(4, 2))
        errors, inputs = setting(root @ root.T + 1e-4 * np.eye(4))
        mean, shocks = random.normal(0, 0.5, 4), random.normal(0, 3, (2, 20_000))
        utilities = np.pad(mean[:, None] + root @ shocks, ((0, 1), (0, 0)))
        never = (utilities.max(axis=0) - utilities).min(axis=1) > 0.1
        means, event = every_choice(mean)
        found.extend(integral(errors, means, inputs, event)[0][never])
    assert len(found) > 10
    return max(found)


def test_an_impossible_case_never_passes_for_an_unlikely_one(monkeypatch):
    assert highest_of_the_impossible() < -20
    monkeypatch.setattr(deterministic, "_with_tails", lambda found, *_: found)
    assert highest_of_the_impossible() > -10


def test_merged_rows_count_their_cases_and_each_block_has_one_event():
    random = np.random.default_rng(0)
    features = np.vstack([np.ones(500), random.integers(0, 3, (2, 500))])
    choice, weight, mask = random.integers(0, 3, 500), random.random(500), np.arange(500) > 9
    available = (random.random((3, 500)) < 0.8) | (np.arange(3)[:, None] == choice)
    design = Design(
        choice, features, mask, available, np.eye(3), Layout(2, generic=1), weight=weight
    )
    rows, most = merged(design, BLOCK)

    def totals(x):
        cases = np.vstack([x.choice, x.available, x.features])[:, x.mask]
        distinct, which = np.unique(cases, axis=1, return_inverse=True)
        return np.vstack([distinct, np.bincount(which.ravel(), x.weight[x.mask])])

    np.testing.assert_allclose(totals(rows), totals(design))
    assert rows.mask.sum() == totals(design).shape[1] < len(rows.choice) <= most
    events = np.vstack([rows.choice, rows.available]).reshape(4, -1, BLOCK)
    assert (events == events[..., :1]).all()


def test_restated_errors_can_be_pickled_as_the_cache_of_programs_needs():
    for errors in (FullErrors(Layout(2), True), in_turn(IidErrors(Layout(2), False))):
        for each in (errors, by_quadrature(errors, NODES)):
            assert pickle.loads(pickle.dumps(each)) == each
