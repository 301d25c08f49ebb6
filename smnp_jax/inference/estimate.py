"""The result of sampling one posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.choices.description import reading_notes
from smnp_jax.data.design import histories
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import require_fraction
from smnp_jax.inference import diagnostics, mode_merging, notes
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.chains import diagnose
from smnp_jax.inference.posterior import label
from smnp_jax.inference.settings import Settings
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.audit import Audit
from smnp_jax.samplers.kinds import Outcome
from smnp_jax.samplers.running.checkpoint import Arrays, under


class FittedModel(NamedTuple):
    """All that analyses may know of a fit, beside its public attributes. See `model_of`."""

    specification: Specification
    regressors: Regressors
    draws: Draws
    settings: Settings
    standard_errors: Arrays  # an approximate fit's sandwiches, by kind

    @property
    def free_values(self) -> Float[np.ndarray, "chains draws P"]:
        return self.specification.free_values(self.draws)

    @property
    def free_names(self) -> list[str]:
        regressors = self.regressors
        return self.specification.free_names(regressors.coefficients, regressors.alternatives)

    @property
    def reported(self) -> tuple[Float[np.ndarray, "chains draws P"], list[str]]:
        """The summary's rows. Any differences between a loss and a gain follow the coefficients."""
        values, names, count = self.free_values, self.free_names, len(self.regressors.coefficients)
        pairs = histories.loss_aversions(self.regressors)
        more = [-values[..., list(pair)].sum(axis=-1, keepdims=True) for pair in pairs.values()]
        parts = [values[..., :count], *more, values[..., count:]]
        return np.concatenate(parts, axis=-1), [*names[:count], *pairs, *names[count:]]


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
        return self._settings.sampler.name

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
        values, names = model_of(self).reported
        found = diagnose(values, self._settings.superchains)
        return pd.DataFrame(found, pd.Index(names, name="parameter"))

    @property
    def _outcome(self) -> Outcome:
        return Outcome(
            self._settings.specification,
            self.model == "smnp",
            self._draws,
            self._states,
            self.divergences,
            lambda: diagnostics.diagnosis(self._diagnostics, self._settings.superchains),
        )

    @cached_property
    def _cautions(self) -> list[str]:
        """What checks of the fitted model found. They need the analyses, so `Fit` makes them."""
        return []

    @cached_property
    def _remarks(self) -> list[str]:
        """What else they found, which the summary says and nothing warns of."""
        return []

    def _audit(self, design: Design) -> Audit:
        """Measure a deterministic integral's error. That too needs the analyses."""
        return Audit()

    @property
    def converged(self) -> bool:
        """Whether all parameters have rank R-hat ≤ 1.01 and bulk and tail ESS ≥ 400.

        The error of a deterministic integral must be small too. For an approximate fit, it is
        whether the check of the approximation passed.
        """
        return self._settings.sampler.converged(self._outcome)

    @property
    def predictions_converged(self) -> bool:
        """Whether shares and elasticities may be used. An approximate fit checks them apart."""
        return self._settings.sampler.predicts(self._outcome)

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
        values = values.reshape(labels.size, values.shape[2])
        labels = mode_merging.join(values, labels.ravel())
        rows = [
            [(labels == x).mean(), *values[labels == x].mean(axis=0)] for x in np.unique(labels)
        ]
        columns = ["weight", *model_of(self).free_names[skip:]]
        index = pd.RangeIndex(1, len(rows) + 1, name="mode")
        return pd.DataFrame(sorted(rows, reverse=True), index, columns)

    def summary(self, interval: float = 0.95) -> HeadedTable:
        """Return each parameter's mean, interval and diagnostics, under the verdict."""
        require_fraction("interval", interval)
        values, names = model_of(self).reported
        values = values.reshape(-1, values.shape[-1])
        lower, upper = np.quantile(values, [(1 - interval) / 2, (1 + interval) / 2], axis=0)
        moments = {
            "mean": values.mean(axis=0),
            "sd": values.std(axis=0),
            "lower": lower,
            "upper": upper,
        }
        table = pd.DataFrame(moments, pd.Index(names, name="parameter"))
        if self._settings.sampler.exact:
            table = table.join(self._diagnostics)
        lines = [
            verdict_text(self),
            *notes_of(self),
            f"lower and upper bound {interval:.0%} intervals.",
        ]
        return HeadedTable.of(table, "\n".join(lines))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


Result = TypeVar("Result", bound=Estimate)


def model_of(estimate: Estimate) -> FittedModel:
    return FittedModel(
        estimate._settings.specification,
        estimate._regressors,
        estimate._draws,
        estimate._settings,
        under("errors", estimate._states),
    )


def caveats(estimate: Estimate) -> list[str]:
    """Return what the reader of any economic result must know of its fit."""
    doubts = estimate.data._recipe.get("doubts", [])
    return estimate._settings.sampler.caveats(estimate._outcome) + doubts + estimate._cautions


def verdict_text(estimate: Estimate) -> str:
    return estimate._settings.sampler.verdict(estimate._outcome)


def notes_of(estimate: Estimate) -> list[str]:
    """Describe the run, and anything about it that a reader should know."""
    data, settings, outcome = estimate.data, estimate._settings, estimate._outcome
    return [
        *notes.of_run(data, estimate.formula, settings, outcome),
        *notes.of_integral(settings, outcome),
        *notes.of_model(data, settings),
        *data._recipe.get("doubts", ()),
        *estimate._cautions,
        *estimate._remarks,
        *reading_notes(data),
        *histories.notes(estimate._regressors.formula, data),
        *notes.of_households(data, settings.specification, estimate._regressors),
        *notes.of_weights(data, outcome.draws),
        *notes.of_modes(estimate.modes, settings.specification, outcome.draws),
    ]
