"""The textbook Gibbs sampler of a probit with random coefficients, in NumPy alone.

It shares no code with the package. With `spread=1`, its prior is the one that RprobitB documents,
on the unidentified scale. So it shows how much of a gap to that package is the prior's doing.
"""

import numpy as np
from scipy import special, stats


def sweeps(fixed, varying, choice, who, spread, seed=0):
    """Yield the fixed slope, and the random ones' mean and covariance, after every sweep.

    `fixed` is (cases, J) and `varying` (cases, J, R), both relative to the last alternative.
    Each household's cases are adjacent.
    """
    random, (cases, size, count) = np.random.default_rng(seed), varying.shape
    first = np.flatnonzero(np.diff(who, prepend=-1))
    slope, mean, own = 0.0, np.zeros(count), np.zeros((len(first), count))
    omega, sigma, utility = np.eye(count), np.eye(size), np.zeros((cases, size))

    def inverse_wishart(degrees, scale, deviations):
        scatter = scale * np.eye(deviations.shape[1]) + deviations.T @ deviations
        return stats.invwishart.rvs(degrees + len(deviations), scatter, random_state=random)

    def normal(precision, shift):
        noise = np.linalg.cholesky(precision) @ random.normal(size=(*shift.shape, 1))
        return np.linalg.solve(precision, shift[..., None] + noise)[..., 0]

    while True:
        precision, personal = np.linalg.inv(sigma), np.einsum("njr,nr->nj", varying, own[who])
        center = slope * fixed + personal
        for j in range(size):
            sd, sign = precision[j, j] ** -0.5, np.where(choice == j, -1, 1)
            middle = utility[:, j] - sd**2 * (utility - center) @ precision[j]
            rival = np.delete(utility, j, 1).max(axis=1).clip(0)
            tail = special.log_ndtr(sign * (rival - middle) / sd) + np.log(random.random(cases))
            utility[:, j] = middle + sign * sd * special.ndtri_exp(tail)
        information = (fixed @ precision * fixed).sum() + 1
        shift = (fixed @ precision * (utility - personal)).sum()
        slope = random.normal(shift / information, information**-0.5)
        weighted, left = (precision @ varying).transpose(0, 2, 1), utility - slope * fixed
        inverse = np.linalg.inv(omega)
        own = normal(
            np.add.reduceat(weighted @ varying, first) + inverse,
            np.add.reduceat((weighted @ left[..., None])[..., 0], first) + inverse @ mean,
        )
        mean = normal(len(own) * inverse + np.eye(count), inverse @ own.sum(axis=0))
        omega = inverse_wishart(count + 2, spread, own - mean)
        sigma = inverse_wishart(size + 2, 1, left - np.einsum("njr,nr->nj", varying, own[who]))
        yield slope, mean, omega
