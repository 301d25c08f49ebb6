"""Households simulated through their next purchases, with and without a plan.

A *path* is one household, who meets its own cases' shelves in turn, from one of them on. It shops
four times over with the same random numbers: with and without the plan, and with its history
moving or held still. What the plan does with histories held still is known exactly, so only the
difference is taken from here. That is zero in the first period, and wherever there is no history.
"""

import ast
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from smnp_jax.analysis.economics.covariates import full_values
from smnp_jax.analysis.economics.simulator import Plans
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.shoppers import drawn_households
from smnp_jax.data import labels
from smnp_jax.data.choices import ids
from smnp_jax.data.choices.cases import BY_CASE, described, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design import expressions, histories
from smnp_jax.data.design.histories import States
from smnp_jax.data.design.regressors import Column
from smnp_jax.inference.estimate import model_of
from smnp_jax.inference.progress import Waiting
from smnp_jax.samplers.running.threads import in_threads

PATHS = 2048  # under each draw
_CELLS = 2**19  # utilities that are held at once
Utilities = Float[np.ndarray, "J+1 S n"]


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


def _follows_choices(column: Column) -> bool:
    states = (expressions.state_of(y) for x, _ in column.factors for y in ast.walk(x.tree))
    return any(x and x.of is None for x in states)


def _best(utilities: Utilities) -> Bool[np.ndarray, "J+1 S n"]:
    return utilities == utilities.max(axis=0)


class _Shelves:
    """One setting's cases, with what every period needs of them.

    Only the `moving` columns depend on a path's choices, and so differ between the draws.
    """

    def __init__(self, plans: Plans, cases: ChoiceData) -> None:
        fit = plans.market.fit
        self.regressors = model_of(fit).regressors
        self.prices = np.where(described(cases), full_values(fit, cases, plans.price), 0)
        self.inputs = histories.inputs(self.regressors.formula, replace(cases, choice=None))
        self.moving = [x for x in self.regressors.columns if _follows_choices(x)]
        self.others = [x for x in self.regressors.columns if x not in self.moving]
        self.cases = self._with_only(cases, self.regressors.columns)
        self.for_moving = replace(self._with_only(cases, self.moving), available=None)

    @staticmethod
    def _with_only(cases: ChoiceData, columns: list[Column]) -> ChoiceData:
        """They are copied for every path, so they carry nothing that is not read."""
        read = [name for x in columns for name in x.variables]
        kept: Any = {
            kind: {name: x for name, x in getattr(cases, kind).items() if labels.match(name, read)}
            for kind in ("varying", "individual")
        }
        kept |= {x: None for x in BY_CASE if x != "available"}
        return replace(cases, cases=pd.RangeIndex(len(cases)), **kept)

    def utilities(
        self, columns: list[Column], case: np.ndarray, states: States, beta: np.ndarray
    ) -> Utilities:
        """Return some columns' part. The cases are those of the paths, or of every draw's."""
        cases = self.for_moving if columns is self.moving else self.cases
        values = self.regressors.values(replace(cases.take(case), history=states), only=columns)
        found = np.zeros((self.prices.shape[1], *beta.shape[1:]), "f")
        for coefficient, (column, j) in zip(beta, self.regressors.entries, strict=True):
            if column in columns:
                own = values[columns.index(column)].T.astype("f", "C", copy=False)
                where = slice(None) if j is None else j
                found[where] += own.reshape(len(found), -1, PATHS)[where] * coefficient
        return found


class _Arm:
    """The paths' histories in one setting. Every draw has its own, but for the references."""

    def __init__(self, start: States, beta: Float[np.ndarray, "k S n"]) -> None:
        self.references, self.beta = start.copy(), beta
        self.states = np.asfortranarray(np.tile(start.astype("f"), (beta.shape[1], 1, 1)))

    def shop(
        self, shelves: _Shelves, case: np.ndarray, rest: Utilities, still: np.ndarray
    ) -> Float[np.ndarray, "2 2 S J+1"]:
        """Make one purchase. Return what histories add to the shares and revenues, by halves."""
        regressors, beta, draws = shelves.regressors, self.beta, self.beta.shape[1]
        utilities = rest + shelves.utilities(shelves.others, case, self.references, beta)
        utilities += shelves.utilities(shelves.moving, np.tile(case, draws), self.states, beta)
        bought = _best(utilities)
        for k, state in enumerate(regressors.formula.states.values()):
            if state.of is None:
                chosen = bought.reshape(len(bought), -1).T.astype("f")
                self.states[..., k] = histories.update(state, self.states[..., k], chosen)
            else:
                own = histories.update(state, self.references[..., k], shelves.inputs[case, :, k])
                self.references[..., k], self.states[..., k] = own, np.tile(own.T, draws).T
        worth = np.stack([np.ones_like(prices := shelves.prices[case].T), prices], axis=-1)
        halves = np.eye(2)[np.arange(PATHS) % 2] / (PATHS / 2)
        weights = (worth[..., None] * halves[:, None]).reshape(len(bought), PATHS, 4).astype("f")
        gained = np.subtract(bought, still, dtype="f") @ weights
        return gained.reshape(-1, draws, 2, 2).transpose(2, 3, 1, 0)


def _simulated(
    plans: Plans,
    shelves: Sequence[_Shelves],
    sample: Sample,
    running: Bool[np.ndarray, " T"],
    seed: Sequence[int],
) -> Float[np.ndarray, "T 2 2 2 S J+1"]:
    market, random, draws = plans.market, np.random.default_rng(seed), len(sample)
    rows, cases, share = market.shoppers(market.cases)
    edges = (weights_of(market.cases)[cases] * share).cumsum()
    row = np.searchsorted(edges, (np.arange(PATHS) + random.random()) / PATHS * edges[-1])
    normals = random.standard_normal((draws, PATHS, len(sample.specification.tastes.places)))
    who = drawn_households(
        sample, sample.groups(rows.take(row)), normals, random.random((draws, PATHS))
    )
    beta = np.moveaxis(who.coefficients * who.scale[..., None], 2, 0).astype("f", "C")
    liking = np.zeros((len(rows.available), draws, PATHS), "f")
    if shelves[0].regressors.formula.intercept:
        liking[:-1] = beta[: len(liking) - 1]
    case, following, found = cases[row], _following(market.cases), []
    assert market.cases.history is not None
    start = market.cases.history[case]
    without, planned = (_Arm(start, beta) for _ in shelves)
    for on in running:
        rest = liking.copy()
        for group in sample.groups(rows.take(row + (case - cases[row]) * market.rows_per_case)):
            shape = draws, sample.errors.normals_needed, len(group.places)
            errors = sample.errors.drawn(
                sample.draws, group.noise, random.standard_normal(shape, "f")
            )
            places = group.places if len(group.places) < PATHS else slice(None)
            own = np.add(group.offset, errors, dtype="f").swapaxes(0, 1)  # alike in every class
            rest[..., places] = liking[..., places] + own
        met = []
        for x in shelves[: 1 + on]:
            own = rest
            if x.cases.available is not None:
                own = np.where(x.cases.available[case].T[:, None], rest, -np.inf)
            met.append(
                (x, case, own, _best(own + x.utilities(x.regressors.columns, case, start, beta)))
            )
        found.append([without.shop(*met[0]), planned.shop(*met[-1])])
        case = following[case]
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

    firsts = range(0, len(sample), step)
    with Waiting("Simulating", len(firsts)) as waiting:
        found = np.concatenate(in_threads(waiting.counted(of_draws), firsts), axis=4)
    return found.transpose(2, 3, 4, 0, 1, 5).astype(float)
