"""`fit`, `load`, and the result whose methods lead to every analysis."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from smnp_jax.analysis import (
    dependence,
    dispersion,
    endogeneity,
    export,
    households,
    prediction,
    products,
    scores,
    segments,
    shock_checks,
    signs,
)
from smnp_jax.analysis.checking import check
from smnp_jax.analysis.economics import effects, pricing, simulator, willingness
from smnp_jax.analysis.economics import scenarios as changes
from smnp_jax.analysis.economics.importance import importance
from smnp_jax.analysis.economics.promotion import promotion
from smnp_jax.analysis.integration.auditing import audit
from smnp_jax.analysis.markets.any_market import for_any_market
from smnp_jax.analysis.markets.assortment import best_assortment
from smnp_jax.analysis.ranks import rank_probabilities
from smnp_jax.analysis.skewness import pairwise_skewness, skewness
from smnp_jax.analysis.statistics import standard_errors, statistics
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.ids import repeats_households
from smnp_jax.data.design.first_stage import Instruments
from smnp_jax.data.design.preparation import Prepared, raw_design
from smnp_jax.data.design.random_terms import Random
from smnp_jax.errors import InputError, warn
from smnp_jax.files import PathLike
from smnp_jax.inference import fitting, storage
from smnp_jax.inference.budget import Budget
from smnp_jax.inference.estimate import Estimate
from smnp_jax.inference.notes import INDEPENDENT
from smnp_jax.inference.options import Options
from smnp_jax.model.design import Design
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.samplers.audit import Audit


class Fit(Estimate):
    """A fitted model. `fit` and `load` make one.

    `data` holds the fitted cases, and `timing` the seconds spent compiling and sampling.
    """

    def extend(
        self,
        draws: int | None = None,
        *,
        max_seconds: float | None = None,
        progress: bool = True,
        checkpoint: PathLike | None = None,
    ) -> "Fit":
        """Return a new fit whose chains go on from where this one's stopped.

        Args:
            draws: How many to add to each chain. By default, enough to converge within the budget.
        """
        structure, settings = self._settings.specification, self._settings
        design = raw_design(self._regressors, self.data, structure.households is not None)
        prepared = Prepared(self.data, self._regressors, design)
        budget = Budget(draws, max_seconds, progress, checkpoint)
        return fitting.sample(type(self), prepared, settings, budget, self)

    save = storage.save
    to_arviz = export.to_arviz
    predict = for_any_market(prediction.predict)
    utilities = for_any_market(prediction.utilities)
    score = for_any_market(scores.score, choices=True)
    skewness = skewness
    pairwise_skewness = pairwise_skewness
    statistics = statistics
    standard_errors = standard_errors
    loadings = products.loadings
    nearest_rivals = products.nearest_rivals
    part_worths = households.part_worths
    importance = importance
    check = check
    best_assortment = best_assortment
    panel_effects = households.panel_effects
    elasticities = effects.elasticities
    marginal_effects = effects.marginal_effects
    diversion_ratios = effects.diversion_ratios
    willingness_to_pay = willingness.willingness_to_pay
    scenario = changes.scenario
    scenarios = simulator.scenarios
    promotion = promotion
    asymmetry = changes.asymmetry
    probability_curve = changes.probability_curve
    elasticity_curve = changes.elasticity_curve
    optimal_price = pricing.optimal_price
    rank_probabilities = rank_probabilities
    class_shares = segments.class_shares
    class_coefficients = segments.class_coefficients
    class_membership = segments.class_membership
    first_stage = endogeneity.first_stage

    def of_class(self, number: int) -> "OneClass":
        """Return one class's population, counted from 1, for its own elasticities and the like."""
        settings, draws = segments.one_class(self, number)
        data = replace(self.data, panel=None)
        return OneClass(data, self._regressors, settings, draws, self._states, self.timing, self)

    def _audit(self, design: Design) -> Audit:
        return audit(self._settings, self._draws, design, prediction.rows_of(self, self.data, True))

    @cached_property
    def _cautions(self) -> list[str]:
        checks = dependence, dispersion, signs, segments, endogeneity, shock_checks
        return [line for check in checks for line in check.cautions(self)]

    @cached_property
    def _remarks(self) -> list[str]:
        return dependence.remarks(self) + shock_checks.remarks(self)


@dataclass(eq=False, repr=False)
class OneClass(Estimate):
    """One class of a fit. Its methods are those of `Fit` that answer for a population."""

    _whole: Fit

    predict, importance, willingness_to_pay = Fit.predict, Fit.importance, Fit.willingness_to_pay
    elasticities, marginal_effects = Fit.elasticities, Fit.marginal_effects
    diversion_ratios, rank_probabilities = Fit.diversion_ratios, Fit.rank_probabilities
    scenario, scenarios, optimal_price = Fit.scenario, Fit.scenarios, Fit.optimal_price
    probability_curve, elasticity_curve = Fit.probability_curve, Fit.elasticity_curve

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return self._whole._diagnostics

    @cached_property
    def _cautions(self) -> list[str]:
        return self._whole._cautions


def fit(
    data: ChoiceData,
    formula: str,
    model: str = "smnp",
    *,
    random: Random = None,
    correlated: bool = True,
    classes: int | None = None,
    demographics: str | None = None,
    shocks: bool | str = False,
    instruments: Instruments = None,
    money: str | None = None,
    errors: str | None = None,
    factors: int | None = None,
    nests: Mapping[str, Sequence[str]] | None = None,
    sampler: str = "auto",
    prior: BasePrior | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    start: str | Sequence[float] = "dispersed",
    points: int | None = None,
    precision: str = "float32",
    drop_missing: bool = False,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Sample the posterior. A fit that has not converged warns, and can be extended.

    Args:
        formula: "generic | individual | alternative-specific", as in "log(price) | income". With
            data read with `time=`, it may have last(), loyalty(), gain(), loss() and first().
        model: "smnp", "mnp" or "logit".
        random: The terms whose coefficients differ between households, as in "1 + log(price)",
            where 1 is the intercepts. A mapping gives each a distribution: "normal", "lognormal"
            or "-lognormal". It needs data read with `panel=`.
        correlated: False makes the random coefficients independent. For intercepts, that is
            as differences from the base, which then matters.
        classes: The number of classes of households, each with its own coefficients. With `random`,
            each has its own normal population of those terms, and the others are common.
        demographics: Household variables, as in "log(income) + size", that shift the means of the
            random coefficients, or with `classes` the odds of each class.
        shocks: For units sold by market. True gives each product in each market a demand shock.
            A column, such as "week", adds a part that markets with the same value share.
        instruments: A term that may respond to demand, with its instruments, as in
            {"log(price)": "log(wholesale)"}.
        money: A price, in whose units the other coefficients are to be stated. Its own is then
            negative. If it is random, it is lognormal and scales a household's whole utility.
        errors: "full", lets the errors have any covariance. It is the default, except for
            alternatives with no names, best-worst tasks and shocks. "iid" makes them independent
            with equal variances, but for an outside option's own variance and skew. "equal"
            makes that option's error like the others' too, as conjoint tools do, and is quicker.
        factors: Make the errors' covariance this many factors plus a diagonal, for many
            alternatives. It takes the exchangeable prior.
        nests: For a logit, the products that are closer substitutes than others, by the name of
            their nest, as in {"ground": ["bus", "train"]}. A product in no nest stands alone.
        sampler: "collapsed" and the paper's "gibbs" are exact. "approximate" is much quicker, and
            has converged only if its own check passes. "auto" is "collapsed", except that it
            says so and approximates with factors and over 12 alternatives.
        prior: By default `Prior()`, the paper's, for a probit with a full covariance and the same
            coefficients for all. For any other model it is `ExchangeablePrior()`, under which the
            alternatives' order makes no difference.
        chains: By default 4, or on a GPU up to 128, as the data and its memory allow. From 64 on,
            in multiples of 8, they are short and are judged by the nested R-hat.
        warmup: Steps to discard. By default 10,000 for Gibbs. The collapsed sampler plans 150 to
            800, ends sooner once it has settled, and goes on longer if the posterior is curved.
        draws: Kept for each chain. By default, sampling goes on until the diagnostics pass.
        thin: Steps for each kept draw: 1 for the collapsed sampler and 20 for Gibbs by default.
        max_seconds: The budget, without compilation. With `draws` left out, the default is 60
            for Gibbs, and for the collapsed sampler 900, or up to 3,600 on large problems.
        seed: The same seed gives the same draws on the same machine.
        start: "dispersed", "paper" for Appendix B's values, or a δ for every chain to start at.
        points: Makes the collapsed sampler integrate on a random lattice of this size. By default
            it takes a deterministic integral where that is quicker, and else tunes the size.
        precision: "float32" or "float64", for the work on each case. Parameters are float64.
        drop_missing: Drop, and count, the cases with a missing value that the formula needs.
        progress: Show a progress bar on standard error.
        checkpoint: A file that keeps the run. The same call resumes from it.
    """
    options = Options.among(locals()).resuming(checkpoint)
    prepared = options.prepare(data, formula, checkpoint=checkpoint)
    settings = options.settings(prepared, model)
    if settings.specification.households is None and repeats_households(prepared.data):
        warn(INDEPENDENT)
    budget = Budget(draws, max_seconds, progress, checkpoint)
    result = fitting.sample(Fit, prepared, settings, budget)
    with suppress(MemoryError, KeyboardInterrupt):  # nothing that follows may lose the draws
        for caution in result._cautions:
            warn(caution)
    return result


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote. No code in the file is ever run."""
    return storage.load(Fit, path)


Fits = Fit | Mapping[str, Fit] | Sequence[Fit]


def by_name(fits: Fits) -> dict[str, Fit]:
    """Name each fit, by its model if the caller has not."""
    if not isinstance(fits, Mapping):
        listed = list(fits) if isinstance(fits, Sequence) else [fits]
        names = [str(getattr(fit, "model", "")).upper() for fit in listed]
        repeated = len(set(names)) < len(names)
        fits = {
            name + f" {i + 1}" * repeated: x
            for i, (name, x) in enumerate(zip(names, listed, strict=True))
        }
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('Give a fit, or fits by name, as in {"MNP": a, "SMNP": b}.')
    return {str(name): fit for name, fit in fits.items()}
