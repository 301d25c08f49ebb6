"""The result of sampling one posterior."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from smnp_jax.approximation.check import Check
from smnp_jax.data.choices.choice_data import ChoiceData, reading_notes
from smnp_jax.data.choices.ids import repeats_households
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.data.limits import MOST_FULL
from smnp_jax.errors import listing, require_fraction
from smnp_jax.inference import diagnostics, valleys
from smnp_jax.inference.chains import diagnose
from smnp_jax.inference.headed import HeadedTable
from smnp_jax.inference.posterior import label
from smnp_jax.inference.settings import Settings
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.sampling.checkpoint import Arrays, under
from smnp_jax.sampling.chunks import Draws

_MODE_MATTERS = 0.01
_NOISE_MATTERS = 0.1  # a weighted fit's gradient noise, from which its intervals are 5% too wide
INDEPENDENT = (
    "The data are a panel, but this fit takes the cases as independent, so its intervals are "
    'probably too narrow. To allow for households, fit with random="1", or more terms.'
)


class FittedModel(NamedTuple):
    """All that analyses may know of a fit, beside its public attributes. See `model_of`."""

    specification: Specification
    regressors: Regressors
    draws: Draws
    settings: Settings
    standard_errors: Arrays  # an approximate fit's sandwiches, by kind

    @property
    def free_values(self) -> Float[np.ndarray, "chains draws P"]:
        return self.specification.free_values(self.draws.theta, self.draws.households)

    @property
    def free_names(self) -> list[str]:
        regressors = self.regressors
        return self.specification.free_names(regressors.coefficients, regressors.alternatives)


@dataclass(eq=False, repr=False)
class Estimate:
    """Draws, with the data and settings behind them and the chains' last states."""

    data: ChoiceData
    _regressors: Regressors
    _settings: Settings
    _draws: Draws
    _states: Arrays
    timing: dict[str, float]

    @property
    def model(self) -> str:
        return self._settings.model_name

    @property
    def sampler(self) -> str:
        return self._settings.sampler

    @property
    def prior(self) -> BasePrior:
        return self._settings.prior

    @property
    def formula(self) -> str:
        return self._regressors.formula.text

    @property
    def alternatives(self) -> tuple[str, ...]:
        """All of them, base last."""
        return self.data.alternatives

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The draws of beta, delta, sigma, alpha, gamma and psi, in the data's own units.

        With random coefficients, also those of random_sd and random_correlation.
        """
        return label(self._draws, self._settings.specification, self._regressors)

    @cached_property
    def sample_stats(self) -> xr.Dataset:
        """The sampler's record of each kept draw, such as `acceptance` and `diverging`."""
        stats = {name: (("chain", "draw"), x) for name, x in sorted(self._draws.info.items())}
        return xr.Dataset(stats, {name: self.posterior[name] for name in ("chain", "draw")})

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        found = diagnose(model_of(self).free_values, self._settings.superchains)
        names = pd.Index(model_of(self).free_names, name="parameter")
        return pd.DataFrame(found, names)

    @cached_property
    def _cautions(self) -> list[str]:
        """What checks of the fitted model found. They need the analyses, so `Fit` makes them."""
        return []

    @property
    def converged(self) -> bool:
        """Whether all parameters have rank R-hat ≤ 1.01 and bulk and tail ESS ≥ 400.

        For an approximate fit, whether the check of the approximation passed.
        """
        if self._settings.approximate:
            return not _check(self).failures
        return diagnostics.verdict(self._diagnostics).passed

    @property
    def divergences(self) -> int:
        """How many HMC trajectories blew up after warm-up. They were rejected."""
        return round(float(np.sum(self._draws.info.get("diverging", 0))) * self._settings.thin)

    @cached_property
    def modes(self) -> pd.DataFrame:
        """Each mode's posterior weight and mean δ and Σ, heaviest first. Gibbs gives one row."""
        skip = len(self._regressors.coefficients)
        values = model_of(self).free_values[..., skip:]
        labels = self._draws.info.get("mode", np.zeros(values.shape[:2], int))
        values = values.reshape(labels.size, -1)
        labels = valleys.join(values, labels.ravel())
        rows = [
            [(labels == x).mean(), *values[labels == x].mean(axis=0)] for x in np.unique(labels)
        ]
        columns = ["weight", *model_of(self).free_names[skip:]]
        index = pd.RangeIndex(1, len(rows) + 1, name="mode")
        return pd.DataFrame(sorted(rows, reverse=True), index, columns)

    def summary(self, interval: float = 0.95) -> HeadedTable:
        """Return each parameter's mean, interval and diagnostics, under the verdict."""
        require_fraction("interval", interval)
        values = model_of(self).free_values
        values = values.reshape(-1, values.shape[-1])
        lower, upper = np.quantile(values, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
        moments = {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0),
            "lower": lower,
            "upper": upper,
        }
        table = pd.DataFrame(moments, pd.Index(model_of(self).free_names, name="parameter"))
        table = table if self._settings.approximate else table.join(self._diagnostics)
        lines = [
            verdict_text(self),
            *notes(self),
            f"lower and upper bound {interval:.0%} intervals.",
        ]
        return HeadedTable.of(table, "\n".join(lines))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def model_of(estimate: Estimate) -> FittedModel:
    return FittedModel(
        estimate._settings.specification,
        estimate._regressors,
        estimate._draws,
        estimate._settings,
        under("errors", estimate._states),
    )


def cautions_of(estimate: Estimate) -> list[str]:
    return estimate._cautions


def _check(estimate: Estimate) -> Check:
    return Check(**{name: float(x) for name, x in under("check", estimate._states).items()})


def _approximate_verdict(estimate: Estimate) -> str:
    if not (failures := _check(estimate).failures):
        return "APPROXIMATE, and the approximation passed its check."
    remedy = 'Use the exact sampler="collapsed"'
    if len(estimate.alternatives) > MOST_FULL:
        remedy += f", on a subset of up to {MOST_FULL} alternatives"
    return (
        f"NOT CONVERGED: this fit is APPROXIMATE, and failed its check: {'; '.join(failures)}. "
        f"Do not rely on its intervals, and judge its predictions on held-out data. {remedy}."
    )


def verdict_text(estimate: Estimate) -> str:
    """Say whether the chains converged, and what to do if not."""
    if estimate._settings.approximate:
        return _approximate_verdict(estimate)
    found = diagnostics.verdict(table := estimate._diagnostics)
    kind = "nested R-hat" if estimate._settings.superchains else "R-hat"
    figures = (
        f"largest {kind} {found.r_hat:.3f}, smallest bulk ESS {found.ess_bulk:,.0f} "
        f"and tail ESS {found.ess_tail:,.0f}"
    )
    if found.passed:
        return f"Converged: {figures}."
    remedy = "Call fit.extend() to go on sampling, or allow more draws or max_seconds."
    if estimate.sampler == "gibbs":
        remedy += ' sampler="collapsed" has the same posterior, and mixes far faster.'
    if math.isnan(found.r_hat + found.ess_bulk + found.ess_tail):
        figures = "the chains are too short, or too still, to judge"
    else:
        figures += f", worst for {table['ess_bulk'].idxmin()}. The rule is {diagnostics.RULE}"
    return f"NOT CONVERGED: {figures}. Do not rely on these estimates. {remedy}"


def _household_notes(estimate: Estimate) -> list[str]:
    data, (specification, regressors, *_) = estimate.data, model_of(estimate)
    if (terms := specification.random) is None:
        return [INDEPENDENT] if repeats_households(data) else []
    lines = [
        f"{terms.households:,} households. Coefficients are the population's means, and sd[...] "
        "is how far households spread about them."
    ]
    if any(terms.signs):
        names = np.array(specification.random_names(regressors.coefficients), object)
        lines.append(
            f"Lognormal: {listing(names[terms.lognormal])}. corr[...] is of the logarithm."
        )
    random = [regressors.entries[place][0] for place in terms.coefficients]
    if centred := sorted({x.label for x in random if x.key in regressors.origins}):
        lines.append(
            f"Households' slopes on {listing(centred)} turn about its mean, so that its units do "
            "not matter. The spread of any constant is that at the mean."
        )
    relative = [block for block in specification.layout.blocks if len(block) > 1]
    if not terms.correlated and any(block[0] in terms.coefficients for block in relative):
        lines.append(
            f"With correlated=False, households' effects are independent relative to {data.base}, "
            "so another base would be another model."
        )
    return lines


def _weight_notes(estimate: Estimate) -> list[str]:
    data, lines = estimate.data, []
    if data.counts is not None:
        lines.append(
            f"The cases stand for {data.counts.sum():,.0f} units, each an independent choice."
        )
    if (weights := data.weights) is not None:
        effect = np.average(weights**2, 0, data.counts) / np.average(weights, 0, data.counts) ** 2
        lines.append(
            "Survey weights, scaled to mean one, enter the likelihood. Estimates describe the "
            "weighted population, but intervals are those of a simple random sample of this size. "
            f"Unequal weights may make the true ones about {effect**0.5:.2f} times as wide."
        )
    noise = np.mean(estimate._draws.info.get("noise", 0))
    if lines and noise > _NOISE_MATTERS:
        lines.append(
            f"Integration error may widen the intervals by {(1 + noise) ** 0.5 - 1:.0%}. "
            "Raise points=."
        )
    return lines


def notes(estimate: Estimate) -> list[str]:
    """Describe the run, and anything about it that a reader should know."""
    data, info = estimate.data, estimate._draws.info
    chains, draws = estimate._draws.theta.beta.shape[:2]
    source = f"{chains} chains of {draws:,} draws from the {estimate.sampler} sampler"
    if estimate._settings.approximate:
        source = f"{draws:,} independent draws from an approximation to the posterior"
    dropped = f" ({data.dropped:,} dropped)" * bool(data.dropped)
    lines = [
        f"{estimate.model.upper()}, {estimate.formula}: {len(data):,} cases{dropped}, base "
        f"{data.base}. {source}."
    ]
    if estimate.sampler == "collapsed":
        lines[0] += (
            f" Acceptance rate {info['acceptance'].mean():.2f}, {estimate.divergences} divergences."
        )
    elif estimate.sampler == "gibbs" and estimate.model == "smnp":
        lines[0] += f" Acceptance rate of step 1: {info['acceptance'].mean():.2f}."
    if estimate.divergences > 0.01 * chains * draws * estimate._settings.thin:
        lines.append("Over 1% of steps diverged, so a tail may be under-explored. Try warmup=2000.")
    if count := model_of(estimate).specification.factors:
        lines.append(f"factors={count}: only the diagonal of sigma is shown. See loadings().")
    lines += cautions_of(estimate) + reading_notes(data)
    lines += _household_notes(estimate) + _weight_notes(estimate)
    modes: Any = estimate.modes[estimate.modes["weight"] >= _MODE_MATTERS]
    if len(modes) > 1:
        lines.append(
            f"{len(modes)} modes matter, and the table averages over them. They differ most in:"
        )
        means = modes.drop(columns="weight")
        spread = model_of(estimate).free_values.std(axis=(0, 1))
        telling = ((means.max() - means.min()) / spread[-means.shape[1] :]).nlargest(3).index
        for number, mode in modes.iterrows():
            each = ", ".join(f"{name} {mode[name]:+.2f}" for name in means if name in telling)
            lines.append(f"  mode {number}, weight {mode['weight']:.2f}: {each}")
    return lines
