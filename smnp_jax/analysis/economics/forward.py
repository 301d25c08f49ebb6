"""Households simulated through their next purchases, with and without a plan.

A *path* is one household, who meets its own cases' shelves in turn, from one of them on. It shops
four times over with the same random numbers: with and without the plan, and with its history
moving or held still. What the plan does with histories held still is known exactly, so only the
difference is taken from here. That is zero in the first period, and wherever there is no history.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.analysis.economics.covariates import full_values
from smnp_jax.analysis.economics.simulator import Plans
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shoppers import Households, drawn_households
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import described, offered, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design import histories
from smnp_jax.inference.estimate import model_of
from smnp_jax.inference.progress import Waiting
from smnp_jax.samplers.running.threads import in_threads

PATHS = 2048  # under each draw
_CELLS = 2**17  # utilities that are held at once, so that they stay in the cache


def _following(cases: ChoiceData) -> Int[np.ndarray, " N"]:
    """Return the case that each one's household meets next. After its last comes its first."""
    if cases.panel is None:
        return np.roll(np.arange(len(cases)), -1)
    order = ids.in_time(cases)
    whose, found = ids.households(cases)[0][order], np.empty(len(cases), int)
    last = np.append(whose[1:] != whose[:-1], True)
    found[order] = order[
        np.where(last, np.searchsorted(whose, whose), np.arange(1, len(order) + 1))
    ]
    return found


class _Shelves:
    """One setting's cases, with what every period needs of them."""

    def __init__(self, plans: Plans, cases: ChoiceData) -> None:
        fit = plans.market.fit
        self.cases, self.regressors = replace(cases, choice=None), model_of(fit).regressors
        self.prices = np.where(described(cases), full_values(fit, cases, plans.price), 0)
        self.inputs = histories.inputs(self.regressors.formula, self.cases)

    def bought(
        self, case: np.ndarray, states: np.ndarray, who: Households, rest: np.ndarray
    ) -> Int[np.ndarray, " n"]:
        """`rest` has all that is in the utilities beside the coefficients' part."""
        shelves = replace(self.cases.take(case), history=states)
        features, beta = (
            self.regressors.features(shelves),
            np.pad(who.coefficients, ((0, 1), (0, 0))),
        )
        means = sum(
            beta[k] * features[m] for k, m in zip(*self.regressors.layout.by_row, strict=True)
        )
        utilities = rest + np.pad(who.scale * means, ((0, 1), (0, 0)))
        return np.where(offered(shelves).T, utilities, -np.inf).argmax(axis=0)

    def after(self, case: np.ndarray, states: np.ndarray, bought: np.ndarray) -> np.ndarray:
        formula, chosen = self.regressors.formula, np.eye(states.shape[1])[bought][..., None]
        given = np.where(histories.is_reference(formula), self.inputs[case], chosen)
        return histories.updated(formula, states, given)

    def takings(self, case: np.ndarray, bought: np.ndarray) -> Float[np.ndarray, "2 halves J+1"]:
        """Return the shares and the revenues, of the even paths and the odd under each draw."""
        size, path = self.prices.shape[1], np.arange(len(case))
        cell, count = (path // PATHS * 2 + path % 2) * size + bought, 2 * len(case) // PATHS * size
        sums = [np.bincount(cell, x, count) for x in (None, self.prices[case, bought])]
        return np.reshape(sums, (2, -1, size)) / (PATHS / 2)


def _simulated(
    plans: Plans,
    shelves: Sequence[_Shelves],
    sample: Sample,
    running: Bool[np.ndarray, " T"],
    seed: Sequence[int],
) -> Float[np.ndarray, "T 2 2 halves J+1"]:
    market, random, draws = plans.market, np.random.default_rng(seed), len(sample)
    rows, cases, share = market.shoppers(market.cases)
    edges = (weights_of(market.cases)[cases] * share).cumsum()
    row = np.searchsorted(edges, (np.arange(PATHS) + random.random()) / PATHS * edges[-1])
    normals = random.standard_normal((draws, PATHS, len(sample.specification.tastes.places)))
    who = drawn_households(
        sample, sample.groups(rows.take(row)), normals, random.random((draws, PATHS))
    )
    who = Households(np.concatenate(who.coefficients).T.copy(), who.scale.ravel())
    case, following = cases[row], _following(market.cases)
    assert market.cases.history is not None
    start = np.tile(market.cases.history[case], (draws, 1, 1))
    states, found = [start, start], []
    for on in running:
        rest = np.zeros((draws, len(rows.available), PATHS))
        for group in sample.groups(rows.take(row + (case - cases[row]) * market.rows_per_case)):
            shape = draws, sample.errors.normals_needed, len(group.places)
            errors = sample.errors.drawn(
                sample.draws, group.noise, random.standard_normal(shape, "f")
            )
            rest[..., group.places] = group.offset + errors  # every class has the same
        rest, met, arms = (
            np.concatenate(rest, axis=1),
            np.tile(case, draws),
            (shelves[0], shelves[int(on)]),
        )
        still = [x.takings(met, x.bought(met, start, who, rest)) for x in arms[: 1 + on]]
        bought = [x.bought(met, own, who, rest) for x, own in zip(arms, states, strict=True)]
        found.append(
            [
                x.takings(met, y) - z
                for x, y, z in zip(arms, bought, (still[0], still[-1]), strict=True)
            ]
        )
        states, case = (
            [x.after(met, *y) for x, *y in zip(arms, states, bought, strict=True)],
            following[case],
        )
    return np.array(found)


def through_histories(
    plans: Plans, sample: Sample, running: Bool[np.ndarray, " T"], seed: int
) -> Float[np.ndarray, "2 2 S T 2 J+1"]:
    """Return what moving histories add to the shares and the revenues.

    The axes are those two, two halves of the paths, the draws, the periods, and the two settings.
    `running` says in which periods the plan is on.
    """
    shelves = [_Shelves(plans, x) for x in plans.settings.values()]
    step = max(_CELLS // (PATHS * len(plans.market.fit.alternatives)), 1)

    def of_draws(first: int) -> np.ndarray:
        some = sample.take(slice(first, first + step))
        return _simulated(plans, shelves, some, running, [seed, first])

    with Waiting("Simulating", -(-len(sample) // step)) as waiting:
        found = np.concatenate(
            in_threads(waiting.counted(of_draws), range(0, len(sample), step)), 3
        )
    return found.reshape(*found.shape[:3], len(sample), 2, -1).transpose(2, 4, 3, 0, 1, 5)
