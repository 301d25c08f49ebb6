"""Whether the data agree with the signs that a fit forces on its coefficients."""

import numpy as np

from smnp_jax.inference.estimate import Estimate, model_of

# The 5% point of a coefficient's size, over its median. That is 0.25 for a normal that is two sds
# from zero, and under 0.1 for a posterior whose likelihood peaks at zero or beyond it.
_PRESSED = 0.25


def cautions(fit: Estimate) -> list[str]:
    model, lines = model_of(fit), []
    forced = model.specification.tastes.signed(model.draws, model.regressors.coefficients)
    for name, draws in forced.items():
        low, middle = np.quantile(np.abs(draws), [0.05, 0.5])
        if low < _PRESSED * middle:
            sign = "negative" if draws.mean() < 0 else "positive"
            lines.append(
                f"The data contradict a {sign} coefficient on {name}, or give it no support: the "
                "fit forces that sign, and the estimate is pressed against zero. Any sum of money "
                "that is divided by it means nothing. Fit without money= or a lognormal, to see "
                "the sign that the data give."
            )
    return lines
