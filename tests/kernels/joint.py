"""Draws from the model's joint distribution, made without the code that they test."""

from collections import deque
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from smnp_jax import Prior
from smnp_jax.inference.options import Options, make_settings
from smnp_jax.model.design import Design, Layout
from smnp_jax.model.draws import Draws
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.merging import Likeness
from smnp_jax.model.posterior.base import Integration
from smnp_jax.model.random import make_key
from smnp_jax.samplers.collapsed import kernel as collapsed
from smnp_jax.samplers.collapsed.step import Collapsed
from smnp_jax.samplers.running.run import Problems, join
from smnp_jax.samplers.running.runner import Runner

FALSE_ALARM = 1e-3  # each test's chance of failing a right sampler
PAPER = Prior(beta_mean=0.2, beta_variance=0.6)


def draw_prior(model, count, seed):
    return model.density.draw(np.random.default_rng(seed), count)


def statistics(theta, model):
    """Return what users read, and γ and ψ too, in which a wrong step shows more clearly."""
    diagonal = np.diagonal(theta.psi, axis1=1, axis2=2)
    return np.column_stack(
        [model.specification.free_values(Draws(theta, {})), theta.gamma, diagonal]
    )


def toy_problem(size, skewed, rows, gaps=False, intercept=True, prior=PAPER, points=7):
    """Return a design, whose last row is masked, and a model. `gaps` varies the choice sets.

    With no `points` the integral is deterministic, and variables are rounded so that cases merge.
    """
    layout, random = (
        Layout(size, intercept, generic=1, individual=int(size == 2)),
        np.random.default_rng(0),
    )
    features = random.normal(size=(layout.features, rows)).astype("float32")
    features = features if points else features.round()
    if intercept:
        features[0] = 1
    available = None
    if gaps:  # every alternative, the base too, is missing from some rows
        available = np.arange(rows) % (size + 2) != np.arange(size + 1)[:, None]
    mask = np.arange(rows) < rows - 1
    design = Design(
        np.zeros(rows, "int32"), features, mask, available, np.eye(layout.coefficients), layout
    )
    options = Options(prior=prior, points=points)
    settings = make_settings(design, "smnp" if skewed else "mnp", None, options)
    assert points or settings.nodes
    return design, settings.model


def draw_data(key, theta, design):
    """Return utilities, mixing weights and choices."""
    noise = jax.random.normal(key, (len(theta.delta) + 1, len(design.choice)))
    weights = jnp.abs(noise[0])
    utilities = design.mean(theta.beta) + jnp.outer(theta.delta, weights)
    utilities += jnp.linalg.cholesky(theta.sigma_u) @ noise[1:]
    every = jnp.vstack([utilities, jnp.zeros_like(weights)])
    if design.available is not None:
        every = jnp.where(design.available, every, -jnp.inf)
    return utilities, weights, every.argmax(axis=0).astype("int32")


def with_choice(choice, shared):
    """A lane has its own choices, or several fields of the design by name."""
    return replace(shared[0], **choice if isinstance(choice, dict) else {"choice": choice}), shared[
        1
    ]


def uncached(kernel):
    """Give it a new function, so that nothing compiled before a bug was planted is used after."""
    return kernel._replace(steps=lambda *x: Collapsed(*x))


def evaluated(posterior, point, points, order=None):
    """Evaluate under one fixed set of shifts. Without an order, it is chosen at the point."""
    shift = posterior.draw_shift(make_key(0))
    how = Integration(order, shift, lattice(points if len(shift) else 1, len(shift)))
    if order is None:
        how = how._replace(order=jnp.asarray(posterior.blank_order()), reorder=True)
    return posterior.evaluate(point, how)


def merged_lanes(design, choices, block):
    """Return each data set's distinct rows, as `Design.take` wants them, all of one length."""
    likeness, choices = Likeness.of(design), np.asarray(choices)
    each = [likeness.rows(x, np.asarray(design.counted, float), block) for x in choices]
    width, lanes = max(len(x.case) for x in each), []
    for choice, (case, weight) in zip(choices, each, strict=True):
        case, weight = (np.pad(x, (0, width - len(x))) for x in (case, weight))
        lanes.append((case, weight > 0, choice[case], weight))
    return lanes


def with_rows(lane, shared):
    return shared[0].take(*lane), shared[1]


def run(design, prior, choices, plan, starts=0):
    """Sample one posterior for each row of `choices`."""
    kernel = uncached(collapsed.kernel(prior.specification))
    bind, rows = with_choice, len(design.choice)
    if prior.errors.block > 1:
        choices = merged_lanes(design, choices, prior.errors.block)
        bind, rows = with_rows, len(choices[0][0])
    lanes = jax.tree.map(lambda *x: np.stack(x), *choices)
    keys = np.stack([make_key(index) for index in range(len(choices))])
    problems = Problems(keys, lanes, (design, prior), bind, rows)
    runner = Runner(kernel, problems, plan.chains, starts=starts)
    # Every chunk's states together would take gigabytes.
    (last,) = deque(runner.advance(problems, plan, runner.start(problems, plan)), maxlen=1)
    return [join(pieces) for pieces in last.draws]


def uniformity(ranks, places):
    """Return the Bonferroni p value that each column of ranks is uniform."""
    spread = (ranks + np.random.default_rng(0).random(np.shape(ranks))) / places
    values = np.concatenate(
        [stats.kstest(x, "uniform", axis=0).pvalue for x in (spread, np.abs(2 * spread - 1))]
    )
    print("p value", values.min() * len(values))
    return values.min() * len(values)
