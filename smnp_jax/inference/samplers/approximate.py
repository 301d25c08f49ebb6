"""A fit by the approximate sampler."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np

from smnp_jax.data.choices import ids
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import ConvergenceWarning, InputError, warn
from smnp_jax.inference.budget import require_budget
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.problem import standardised
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.samplers.base import Budget, Result, Sampler
from smnp_jax.inference.settings import Settings
from smnp_jax.model.priors.base import BasePrior
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.approximate.check import Check
from smnp_jax.samplers.approximate.fitting import Approximation, approximate
from smnp_jax.samplers.running.checkpoint import Arrays, flatten, under

if TYPE_CHECKING:
    from smnp_jax.inference.options import Options

_DRAWS, _FEWEST_DRAWS = 2000, 400  # independent ones, so the first leaves an error of 0.02 sd
_MOST_ENTRIES = 4 * 10**6  # of Σ over all draws, by which many alternatives get fewer


def usual_draws(specification: Specification) -> int:
    entries = specification.layout.dimension ** (1 + specification.errors.dense)
    return min(max(_MOST_ENTRIES // entries, _FEWEST_DRAWS), _DRAWS)


def _sandwiches(found: Approximation, data: ChoiceData, specification: Specification) -> Arrays:
    """Return each reported parameter's standard errors, by the delta method."""
    if found.target is None or found.rule is None or len(found.positions) < 2 * found.target.size:
        return {}
    values = specification.free_values(found.draws)[0]
    centred = found.positions - (centre := found.positions.mean(axis=0))
    slopes = np.linalg.lstsq(centred, values - values.mean(axis=0), rcond=None)[0]
    bread = centred.T @ centred @ slopes / len(centred)
    units = np.ones(len(data)) if data.counts is None else data.counts
    groups = {"sandwich": ids.markets(data)} | (
        {"clustered": ids.households(data)[0]} if ids.repeats_households(data) else {}
    )
    meats = {name: found.target.scatter(centre, found.rule, units, x) for name, x in groups.items()}
    return {
        f"errors.{name}": np.sqrt((bread * (x @ bread)).sum(axis=0)) for name, x in meats.items()
    }


def _check(fit: Estimate) -> Check:
    """Files before format 3 do not say whether the errors were fitted given the households."""
    structure = model_of(fit).specification
    usual = {"conditional": float(bool(structure.random and structure.errors.shape_size))}
    return Check(**usual | {name: float(x) for name, x in under("check", fit._states).items()})


class Approximate(Sampler):
    name: ClassVar[str] = "approximate"
    title: ClassVar[str] = name
    exact: ClassVar[bool] = False
    refuses: ClassVar[Mapping[str, str]] = {
        "classes": "cannot follow classes, whose likelihood is no sum over cases",
        "shocks": "has no demand shocks",
        "instruments": "has no first stage",
    }

    def require(self, specification: Specification, prior: BasePrior, options: "Options") -> None:
        given = options.chains, options.warmup, options.thin, options.points
        if any(x is not None for x in given) or not np.array_equal(options.start, "dispersed"):
            raise InputError(
                "The approximate sampler has no chains, and sizes its own lattice. Leave out "
                "chains, warmup, thin, start and points."
            )
        super().require(specification, prior, options)

    def sample(
        self,
        make: type[Result],
        prepared: Prepared,
        settings: Settings,
        budget: Budget,
        earlier: Estimate | None = None,
    ) -> Result:
        if earlier is not None:
            raise InputError(
                "This fit is approximate, so it has no chain to extend, and more draws would not "
                'make it right. For an exact one, fit again with sampler="collapsed".'
            )
        if budget.max_seconds is not None or budget.checkpoint is not None:
            raise InputError(
                "The approximate sampler has no chain to cut short or to resume. Leave out "
                'max_seconds and checkpoint, or use sampler="collapsed".'
            )
        require_budget(budget.draws, None)
        data, regressors, design, _ = prepared
        count, started = budget.draws or usual_draws(settings.specification), time.perf_counter()
        settings.require_room(len(data), count)
        with jax.enable_x64(True), Progress(budget.progress) as bar:
            bar.show("Compiling", 0)
            padded = design.padded(settings.kernel.capacity(len(data)))
            design, model = jax.device_get(standardised(padded, settings))
            found = approximate(design, model, settings.seed, count, bar.show)
            kept = flatten("check", found.check) | _sandwiches(found, data, settings.specification)
            bar.show("Done", 1)
        timing = {"compile": 0.0, "sampling": time.perf_counter() - started}
        result = make(data, regressors, settings, found.draws, kept, timing)
        if not result.converged:
            warn(self.verdict(result), ConvergenceWarning)
        return result

    def converged(self, fit: Estimate) -> bool:
        return not _check(fit).failures

    def verdict(self, fit: Estimate) -> str:
        found = _check(fit)
        if not found.failures:
            return "APPROXIMATE, and the approximation passed its check. All results may be used."
        remedy = 'use the exact sampler="collapsed"'
        if len(fit.alternatives) > (most := model_of(fit).specification.errors.most_exact):
            remedy += f", on a subset of up to {most} alternatives"
        failed = (
            f"APPROXIMATE, and failed its check on the parameters: {'; '.join(found.failures)}."
        )
        if not found.prediction_failures:
            return (
                f"PREDICTIONS ONLY: this fit is {failed} It passed its check on predictions, so "
                "shares, elasticities and scenarios may be used. Do not rely on the intervals of "
                f"coefficients, loadings or skewness. For those, {remedy}."
            )
        more = [x for x in found.prediction_failures if x not in found.failures]
        return (
            f"NOT CONVERGED: this fit is {failed} It failed on predictions too"
            f"{': ' if more else ''}{'; '.join(more)}. Do not rely on its intervals, and judge its "
            f"predictions on held-out data, or {remedy}."
        )

    def predicts(self, fit: Estimate) -> bool:
        return not _check(fit).prediction_failures

    def describe(self, fit: Estimate) -> str:
        draws = model_of(fit).draws.theta.beta.shape[1]
        return f"{draws:,} independent draws from an approximation to the posterior."

    def caveats(self, fit: Estimate) -> list[str]:
        outcome = "passed" if self.predicts(fit) else "FAILED"
        return [f"From an approximate fit, which {outcome} its check on predictions."]
