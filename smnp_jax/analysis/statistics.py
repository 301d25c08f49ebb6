"""The figures that papers print beside a table of estimates."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.special import gammaln

from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.analysis.integration.tiles import seen_in, seen_logs
from smnp_jax.analysis.prediction import household_log_likelihood, rows_of
from smnp_jax.data.choices.cases import offered, weights_of
from smnp_jax.data.design.preparation import raw_design
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.inference.problem import standardised
from smnp_jax.samplers.approximate.likelihood import BlockPosterior, Rule
from smnp_jax.samplers.approximate.optima import choose_points, find_optima, maximise, refine

_SIZES = (13, 61, 251, 1021)  # the last leaves an error of about 0.01 in the total
_WORK = 3e7  # normal CDFs in one evaluation: a tenth of a second
_DRAWS, _MEAN_WORK = (16, 400), 5e8  # with all of those, a mean log likelihood is good to about 0.2
_MEAN = "averaged over the posterior"


def _points(fit: Estimate) -> int:
    affordable = _WORK / (len(fit.data) * len(fit.alternatives))
    return max(size for size in _SIZES if size <= max(affordable, _SIZES[0]))


def _maximum(fit: Estimate) -> float:
    """Climb from the posterior's optimum, without the prior."""
    model = model_of(fit)
    with jax.enable_x64(True):
        design = raw_design(model.regressors, fit.data).padded(
            model.settings.kernel.capacity(len(fit.data))
        )
        design, fitted = standardised(design, replace(model.settings, nodes=0))  # on the lattice
        target = BlockPosterior(design, fitted, model.settings.seed)
        best, affordable = find_optima(target, np.random.default_rng(0))[0], _points(fit)
        # A lattice that large data can afford at every step would leave the total far too low.
        if affordable < _SIZES[-1] and (needed := choose_points(target, best)[0]) > affordable:
            return refine(target, best, needed, prior=0).value
        return maximise(target, best.position, Rule(affordable), prior=0, close=1e-3).value


def statistics(fit: Estimate, *, maximum: bool | None = None) -> pd.Series:
    """Return the log likelihood, that of equal shares, McFadden's ρ², and the model's size.

    The log likelihood is its mean over the posterior, which is safe to compare between models. It
    lies below the maximum by about half the number of parameters. The series' name says which
    figure it is. With random coefficients or shocks it is conditional on each household's or
    market's own, and so cannot be set beside a pooled model's.

    Args:
        maximum: Find the maximum instead. That is the default for approximate fits, unless there
            are random coefficients.
    """
    structure, data = model_of(fit).specification, fit.data
    own = structure.households is not None
    simple = not own and structure.control is None
    if maximum is None:
        maximum = simple and not model_of(fit).settings.sampler.exact
    if maximum and not simple:
        raise InputError(
            "With random coefficients, classes, shocks or instruments there is no maximum here. "
            "Leave maximum out."
        )
    weights = weights_of(data)
    if maximum:
        value, where = _maximum(fit), "at the maximum"
    elif structure.tastes.left_out == "household":
        value, where = household_log_likelihood(fit).sum(axis=1).mean(), _MEAN
    else:
        work = len(data) * len(fit.alternatives) * (points := min(_points(fit), _SIZES[2]))
        sample = sample_of(fit, int(np.clip(_MEAN_WORK / work, *_DRAWS)), points, own=True)
        rows = rows_of(fit, data, conditional=True)._replace(turn=np.arange(len(data)))
        value = seen_logs(sample, rows, seen_in(data)).mean(axis=0) @ weights
        where = _MEAN + f", given each {structure.tastes.unit}'s own" * own
    null = -weights @ np.log(offered(data).sum(axis=1))
    if data.runner_up is not None:
        null -= weights @ np.log(np.where(data.runner_up < 0, 1, offered(data).sum(axis=1) - 1))
    if data.ranks is not None:  # the share of all orders that agree with each ranking
        tiers = (data.ranks[..., None] == np.arange(len(data.alternatives))).sum(axis=1)
        null = weights @ (gammaln(tiers + 1).sum(axis=1) - gammaln(tiers.sum(axis=1) + 1))
    figures = {
        "log_likelihood": value,
        "null_log_likelihood": null,
        "rho_squared": 1 - value / null,
        "parameters": structure.coordinates.size
        - structure.errors.shape_size
        + structure.errors.identified,
        "cases": weights.sum().round(6),
    }
    return pd.Series(figures, name=f"log likelihood {where}")


def standard_errors(fit: Estimate) -> pd.DataFrame:
    """Return an approximate fit's estimates, with sandwich standard errors beside their sds.

    "sandwich" allows for survey weights and for a wrong model, and takes a market's counts as one
    observation. With `panel=`, "clustered" also allows for cases of one household that are alike.
    Both are about the data's part alone, so they are below the posterior sd where the prior
    matters.
    """
    if not (errors := model_of(fit).standard_errors):
        raise InputError(
            'Sandwich standard errors need sampler="approximate", without random=, and twice as '
            "many draws as parameters."
        )
    return fit.summary()[["mean", "sd"]].assign(**dict(sorted(errors.items(), reverse=True)))
