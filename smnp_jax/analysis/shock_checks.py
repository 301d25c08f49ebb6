"""Whether a fit with shocks has them right: if they are independent, and what the data can tell."""

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from smnp_jax.analysis.integration.sample import sample_of
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data.design.grouping import market_ids
from smnp_jax.data.design.regressors import GENERIC
from smnp_jax.errors import listing
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.draws import Draws
from smnp_jax.model.priors.normal import NormalDensity
from smnp_jax.model.tastes.shocks import Shocks

_FEWEST_CLUSTERS = 8  # below this, a clustered sd is itself too noisy to go by
_LEVEL = 0.002  # the chance of a false alarm, for each slope and column
_MATTERS = 1.5  # times the posterior's sd
_UNLEARNED, _PRIOR_DRAWS = 0.7, 400  # of the prior's sd: the data have not halved the variance


def _differenced(sd: Float[np.ndarray, "S J+1"]) -> Float[np.ndarray, "J J"]:
    variances = np.square(sd).mean(axis=0)
    return np.diag(variances[:-1]) + variances[-1]


def clustered_ratios(fit: Estimate) -> dict[str, float]:
    """Return, by each column of the market's id, the slopes' clustered sd over their posterior sd.

    A market's score is its regressors times its posterior mean shocks over their covariance.
    Clustering multiplies the variance of the scores' sum by a design effect. One that chance would
    explain is taken as one.
    """
    model, data, sample = model_of(fit), fit.data, sample_of(fit, None)
    shocks, layout, draws = model.specification.tastes, model.specification.layout, sample.draws
    assert isinstance(shocks, Shocks)
    assert draws.shocks is not None
    markets = data.take(np.unique(np.asarray(data.market), return_index=True)[1])
    rows, group = rows_of(fit, markets), np.asarray(markets.group)
    features = np.vstack([rows.features, np.zeros(len(markets))])
    columns, beta = features[layout.columns(range(layout.coefficients))], sample.drawn.beta
    residuals = sample.drawn.own.mean(axis=0, dtype=float)
    if draws.control is not None:
        (unknown,) = sample.averaged().groups(rows._replace(household=0 * rows.household - 1))
        part, effect = unknown.offset[0, :-1], np.asarray(draws.control.effect)
        residuals, columns = residuals - part, np.concatenate([columns, part[None] / effect.mean()])
        beta = np.column_stack([beta, effect])
    own, shared = (_differenced(np.asarray(x)) for x in draws.shocks)
    sizes = np.bincount(group)[:, None, None]
    pooling = np.linalg.solve(
        shared + own / sizes, np.broadcast_to(shared, (len(sizes), *own.shape))
    ).mT

    def within(values: np.ndarray) -> np.ndarray:
        """Take out the part that a market's group shares."""
        sums = np.zeros((len(sizes), *values.shape[:-1]))
        np.add.at(sums, group, np.moveaxis(values, -1, 0))
        return values - np.einsum("gij,g...j->...ig", pooling / sizes, sums)[..., group]

    # The scores are for a given shape of the errors, so the covariance must be too.
    shapes = model.specification.errors.free_values(draws)
    shapes = np.column_stack([np.ones(len(sample)), shapes, shapes**2])
    given = beta - shapes @ np.linalg.lstsq(shapes, beta, rcond=None)[0]
    pulls, covariance = np.linalg.solve(own, within(residuals)), np.atleast_2d(np.cov(given.T))
    slopes = [
        k for k, (x, _) in enumerate(model.regressors.entries) if x.part == GENERIC and x.factors
    ]
    ratios, labels = {}, market_ids(markets)
    for level, name in enumerate(data.cases.names[:-1] if slopes else ()):
        clusters = labels.get_level_values(level).factorize()[0]
        if _FEWEST_CLUSTERS <= (count := clusters.max() + 1) < len(markets):
            regressors = columns if name == shocks.column else within(columns)
            scores = (regressors * pulls).sum(axis=1).T @ covariance
            sums = np.zeros((count, len(columns)))
            np.add.at(sums, clusters, scores)
            effect = count * sums.var(axis=0, ddof=1) / (len(scores) * scores.var(axis=0, ddof=1))
            excess = (effect - 1) * (effect > special.chdtri(count - 1, _LEVEL) / (count - 1))
            ratios[str(name)] = float(
                np.sqrt(1 + excess * np.diag(covariance) / beta.var(axis=0))[slopes].max()
            )
    return ratios


def _unlearned(fit: Estimate) -> list[str]:
    """Return the errors' parameters whose posterior is nearly as wide as their prior."""
    model, random = model_of(fit), np.random.default_rng(0)
    errors, density = model.specification.errors, model.settings.model.density
    if not errors.shape_size:
        return []
    with jax.enable_x64(True):
        if isinstance(density, NormalDensity):
            shapes = random.normal(size=(_PRIOR_DRAWS, errors.shape_size))
            drawn = jax.jit(jax.vmap(errors.at))(shapes / np.sqrt(density.shape_precision))
            theta = errors.parameters(drawn.units, drawn)
            prior = Draws(theta, {}, factors=drawn.factors, errors=drawn.kept)
        else:
            prior = Draws(density.draw(random, _PRIOR_DRAWS), {})  # type: ignore[attr-defined]
        before = errors.free_values(jax.device_get(prior))
    after = np.concatenate(errors.free_values(model.draws))
    wide, now = (np.subtract(*np.quantile(x, [0.9, 0.1], axis=0)) for x in (before, after))
    return [
        x
        for x, y in zip(errors.free_names(fit.alternatives), now > _UNLEARNED * wide, strict=True)
        if y
    ]


def cautions(fit: Estimate) -> list[str]:
    if not isinstance(shocks := model_of(fit).specification.tastes, Shocks):
        return []
    lines = []
    for name, ratio in clustered_ratios(fit).items():
        remedy = (
            "Shocks can share only one column, so widen them by that much, or put what differs "
            f"between one {name} and another into the formula."
            if shocks.shared
            else "Products with no names cannot share shocks, so widen them by that much."
            if shocks.alike
            else f"Fit with shocks={name!r}."
        )
        if ratio > _MATTERS:
            lines.append(
                f"Markets with the same {name!r} have like shocks, so the slopes' intervals are up "
                f"to {ratio:.1f} times too narrow. {remedy}"
            )
    return lines


def remarks(fit: Estimate) -> list[str]:
    if not isinstance(model_of(fit).specification.tastes, Shocks) or not (names := _unlearned(fit)):
        return []
    return [f"These counts say little of {listing(names)}, so the estimate is mostly the prior's."]
