"""The rule for a split whose scores alone must converge."""

from dataclasses import replace

import numpy as np

from smnp_jax.analysis.integration.logs import log_mean_exp
from smnp_jax.analysis.integration.sample import Sample
from smnp_jax.analysis.integration.tiles import distinct_rows, seen_in, seen_logs
from smnp_jax.data.choices.cases import case_weights
from smnp_jax.data.design.preparation import Prepared
from smnp_jax.inference.chains import diagnose, effective_size
from smnp_jax.model.draws import Draws
from smnp_jax.model.specification import Specification
from smnp_jax.samplers.running.run import Verdict
from smnp_jax.studies.trials import SCORING_POINTS, Trial, trial_rows

FIRST_CHECK, CHAINS = 20, 2  # the fewest draws, and chains, whose R-hat says anything
MOST_R_HAT = 1.1  # Gelman and Rubin's bound. Chains this short vary by half of that by chance.
MOST_ERROR = 0.05  # of the spread over splits, to whose variance it then adds a 400th
RULE = (
    f"R-hat of the log likelihood <= {MOST_R_HAT}, and the held-out log score's Monte Carlo "
    f"error <= {MOST_ERROR:.0%} of its spread over splits"
)


def judge_scores(
    draws: Draws, specification: Specification, prepared: Prepared, trial: Trial
) -> Verdict:
    """Return the log likelihood's diagnostics, and whether the scores have converged.

    The spread over splits is taken as the held-out score's standard error over its cases. That
    needs no other split, so a split's draws do not depend on its batch.
    """
    rows = trial_rows(prepared, trial)
    seen = seen_in(replace(prepared.data, runner_up=None), trial.choice)
    rows = rows._replace(turn=distinct_rows(*rows, seen)[1])
    sample = Sample.of(specification, draws, None, SCORING_POINTS, True, prepared.design.origin)
    sample = replace(sample, common=True)
    logs, chains = seen_logs(sample, rows, seen), len(draws.theta.beta)
    weights = np.ones(logs.shape[1]) if (given := case_weights(prepared.data)) is None else given
    found = diagnose((logs @ (weights * trial.train)).reshape(chains, -1, 1))
    r_hat, bulk, tail = (float(found[name][0]) for name in ("r_hat", "ess_bulk", "ess_tail"))
    if np.isnan(r_hat):
        return Verdict(r_hat, bulk, tail, False)
    held, shares = logs[:, ~trial.train], weights[~trial.train] / weights[~trial.train].sum()
    scores = log_mean_exp(held)
    # To first order, the score's error is that of the mean of these.
    parts = (np.exp(held - scores) @ shares).reshape(1, chains, -1)
    error = parts.std(ddof=1) / np.sqrt(effective_size(parts)[0])
    spread = np.linalg.norm((scores - scores @ shares) * shares)
    return Verdict(r_hat, bulk, tail, bool(r_hat <= MOST_R_HAT and error <= MOST_ERROR * spread))
