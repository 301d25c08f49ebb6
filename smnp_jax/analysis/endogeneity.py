"""The first stage of a fit with instruments."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from smnp_jax.analysis import intervals
from smnp_jax.analysis.integration.sample import Sample, sample_of
from smnp_jax.data.choices import ids
from smnp_jax.data.design.first_stage import FirstStage
from smnp_jax.errors import InputError
from smnp_jax.inference.captions import HeadedTable
from smnp_jax.inference.estimate import Estimate, model_of

_REPEATED = 2.0  # cases for each distinct row, from which the partial F may be twice the true one
_WEAK = 10.0  # Staiger and Stock's rule of thumb for the partial F


def partial_f(stage: FirstStage) -> float:
    """Return the least-squares F statistic of the instruments."""
    loadings = np.linalg.pinv(stage.transform)[:, 0]  # of the term, on the orthonormal columns
    freedom = stage.rows - len(loadings) + 1
    return float(np.mean((loadings[-stage.excluded :] / loadings[0]) ** 2) * freedom)


def _correlation(sample: Sample) -> Float[np.ndarray, " S"]:
    """Demand is a product's shock if there are shocks, and otherwise a shopper's error."""
    control, draw = sample.specification.control, sample.draws.control
    assert control is not None
    assert draw is not None
    size, unknown = sample.errors.layout.dimension, sample.population()[0].noise
    shocks = (unknown - sample.drawn.residual)[:, list(control.places)].mean(axis=1)
    rest = shocks if sample.specification.tastes.hidden else sample.errors.variance(sample.draws)
    rest = rest * (2 if size == 1 == len(control.places) else 1)  # one error is then the difference
    effect = np.asarray(draw.effect * draw.sd)
    return effect / np.sqrt(effect**2 + rest)


def first_stage(fit: Estimate, *, interval: float = 0.95) -> pd.DataFrame:
    """Return the first stage's coefficients, and its residual's sd and correlation with demand.

    The table's `attrs["partial_F"]` measures the instruments' strength, and should be well over 10.
    """
    if not (stored := model_of(fit).regressors.first_stage):
        raise InputError('This fit has no first stage. Fit with instruments={"price": "cost"}.')
    stage, sample = FirstStage(**stored), sample_of(fit, None)
    draw = sample.draws.control
    assert draw is not None
    transform = np.array(stage.transform)
    weights = transform[:, 0] - np.asarray(draw.slopes) @ transform[:, 1:].T
    used = np.flatnonzero(transform[1:].any(axis=1))
    columns = -weights[:, 1 + used] / weights[:, :1], draw.sd / weights[:, 0]
    draws = np.column_stack([*columns, _correlation(sample)])
    names = [*(stage.names[k] for k in used), "sd of the residual", "correlation with demand"]
    table = pd.DataFrame(
        intervals.summarise(draws, interval).T,
        intervals.named("term", names),
        list(intervals.STATISTICS),
    )
    line = f"{stage.label} on {stage.instruments}, over {stage.rows:,} values."
    lines = [f"{line} The partial F is {partial_f(stage):,.1f}.", *cautions(fit)]
    table = HeadedTable.of(table, "\n".join(lines))
    table.attrs["partial_F"] = partial_f(stage)
    return table


def cautions(fit: Estimate) -> list[str]:
    if not (stored := model_of(fit).regressors.first_stage):
        return []
    strength, lines = partial_f(stage := FirstStage(**stored)), []
    if strength < _WEAK:
        lines.append(
            f"The instrument {stage.instruments} is weak: its partial F is {strength:.1f}, under "
            f"{_WEAK:.0f}. The effect of {stage.label} then rests on the prior. Find a "
            "stronger one."
        )
    if stage.repeats is None:
        intercepts = model_of(fit).specification.layout.intercept
        if not intercepts or ids.markets(fit.data) is None:
            lines.append(
                "This first stage is that of release 0.3.0, which was biased where prices repeat "
                "or the formula has no intercepts. Fit again, without any checkpoint."
            )
    elif stage.repeats >= _REPEATED:
        lines.append(
            f"Each row of {stage.label} and {stage.instruments} occurs {stage.repeats:,.1f} times "
            "on average, and the first stage counts every case. If those cases share one market's "
            "prices, the partial F is overstated, and may be nearer "
            f"{strength / stage.repeats:,.1f}. Name the markets' columns with market_id= when you "
            "read the data."
        )
    return lines
