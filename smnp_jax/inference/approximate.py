"""A fit by the approximate sampler."""

import time

import jax
import numpy as np

from smnp_jax.data.choices import ids
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.errors import ConvergenceWarning, InputError, warn
from smnp_jax.inference.budget import Budget, require_budget
from smnp_jax.inference.estimate import Estimate, Result, verdict_text
from smnp_jax.inference.problem import standardised
from smnp_jax.inference.progress import Progress
from smnp_jax.inference.settings import Settings
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.approximate.fitting import Approximation, approximate
from smnp_jax.samplers.running.checkpoint import Arrays, flatten

_DRAWS, _FEWEST_DRAWS = 2000, 400  # independent ones, so the first leaves an error of 0.02 sd
_MOST_ENTRIES = 4 * 10**6  # of Σ over all draws, by which many alternatives get fewer


def usual_draws(specification: Specification) -> int:
    entries = specification.errors.stored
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


def sample(
    make: type[Result],
    prepared: Prepared,
    settings: Settings,
    budget: Budget,
    earlier: Estimate | None = None,
) -> Result:
    """Fit, and warn unless the approximation passed its check."""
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
        design, model = standardised(padded, settings)
        found = approximate(design, model, settings.seed, count, bar.show)
        kept = flatten("check", found.check) | _sandwiches(found, data, settings.specification)
        bar.show("Done", 1)
    timing = {"compile": 0.0, "sampling": time.perf_counter() - started}
    result = make(data, regressors, settings, found.draws, kept, timing)
    if not result.converged:
        warn(verdict_text(result), ConvergenceWarning)
    return result
