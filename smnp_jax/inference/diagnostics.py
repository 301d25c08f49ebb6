"""The rule for convergence."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from smnp_jax.inference.chains import diagnose
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.kinds import Diagnosis
from smnp_jax.samplers.running.run import Verdict

MOST_R_HAT, LEAST_ESS = 1.01, 400
RULE = f"R-hat <= {MOST_R_HAT}, bulk and tail ESS >= {LEAST_ESS}"


def verdict(diagnostics: Mapping[str, np.ndarray] | pd.DataFrame) -> Verdict:
    """Judge by the worst parameter. A diagnostic that could not be computed fails."""
    r_hat = float(np.max(np.asarray(diagnostics["r_hat"])))
    bulk, tail = (float(np.min(np.asarray(diagnostics[name]))) for name in ("ess_bulk", "ess_tail"))
    return Verdict(
        r_hat, bulk, tail, r_hat <= MOST_R_HAT and bulk >= LEAST_ESS and tail >= LEAST_ESS
    )


def diagnosis(diagnostics: pd.DataFrame, superchains: int) -> Diagnosis:
    """The worst parameter is the one that needs the longest run to meet the rule."""
    least = np.minimum(diagnostics["ess_bulk"], diagnostics["ess_tail"])
    lack = np.maximum(LEAST_ESS / least, (diagnostics["r_hat"] - 1) / (MOST_R_HAT - 1))
    worst = diagnostics.index[np.argmax(lack.to_numpy())]
    return Diagnosis(verdict(diagnostics), RULE, str(worst), superchains > 0)


def judge(draws: Draws, specification: Specification, superchains: int = 0) -> Verdict:
    values = specification.free_values(specification.tastes.relabelled(draws))
    return verdict(diagnose(values, superchains))
