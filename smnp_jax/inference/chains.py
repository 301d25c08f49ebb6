"""R-hat and effective sample size, as Vehtari and others (2021) define them.

But for many short chains, they are ArviZ's figures, and the tests hold them to that.
 Sampling does not use ArviZ itself,
which takes two seconds to import, and fails to where the home folder cannot be written.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

Chains = Float[np.ndarray, "P chains draws"]
FEWEST_DRAWS = 8
_BLOCK = 2**21  # values at once


def _split(chains: Chains) -> Chains:
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Chains) -> Chains:
    """Equal values, which rejected proposals make, share their mean rank."""
    flat = chains.reshape(len(chains), -1)
    order, places = np.argsort(flat, axis=1), np.arange(flat.shape[1])
    steps = np.diff(np.take_along_axis(flat, order, 1), axis=1, prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(np.where(steps[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(steps[:, 1:], places, len(places))[:, ::-1], axis=1)
    ranks = np.empty(flat.shape)
    np.put_along_axis(ranks, order, (first + last[:, ::-1]) / 2 + 1, 1)
    return ndtri((ranks - 3 / 8) / (len(places) + 1 / 4)).reshape(chains.shape)


def _r_hat(chains: Chains) -> Float[np.ndarray, " P"]:
    between, within = (
        chains.mean(axis=2).var(axis=1, ddof=1),
        chains.var(axis=2, ddof=1).mean(axis=1),
    )
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _nested_r_hat(halves: Chains, superchains: int) -> Float[np.ndarray, " P"]:
    """Margossian and others' (2024) R-hat of groups of chains that shared their start.

    Groups that all drift together agree with each other, so the first halves of all chains are
    also set against the second halves, and the larger figure counts.
    """
    groups = halves.reshape(len(halves), -1, superchains, halves.shape[2])
    within = groups.mean(axis=3).var(axis=1, ddof=1) + groups.var(axis=3, ddof=1).mean(axis=1)
    apart = groups.mean(axis=(1, 3)).var(axis=1, ddof=1) / within.mean(axis=1)
    periods = halves.reshape(len(halves), 2, -1)
    drift = periods.mean(axis=2).var(axis=1) / periods.var(axis=2).mean(axis=1)
    return np.sqrt(1 + np.maximum(apart, drift))


def effective_size(chains: Chains) -> Float[np.ndarray, " P"]:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    _, count, length = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    power = np.abs(np.fft.rfft(chains - means, 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1))[:, :length] / length
    total = covariances[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (covariances[:, :1] * length / (length - 1) - covariances) / total
    rho[:, 0], most = 1, (length - 1) // 2
    pairs = rho[:, : 2 * most].reshape(len(rho), most, 2).sum(axis=2)
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), most - 1)
    summed = (np.minimum.accumulate(pairs, axis=1) * (np.arange(most) < stop[:, None])).sum(axis=1)
    last, rows = rho[np.arange(len(rho)), 2 * stop], np.arange(len(rho))
    time = 2 * summed - 1 + np.where(pairs[rows, stop] >= 0, last, np.maximum(last, 0))
    return (
        count
        * length
        / np.where(total[:, 0] > 0, np.maximum(time, 1 / np.log10(count * length)), 1)
    )


def _many_chains_size(halves: Chains) -> Float[np.ndarray, " P"]:
    """Short chains end before their autocorrelations do, so the usual sum over halves is too small.

    Many chains give the mean well, so take whole ones' autocovariances about it. Those sum to the
    variance of a chain's mean at any length, and are cut only where they have sunk into noise.
    """
    chains = np.concatenate(np.split(halves, 2, axis=1), axis=2)
    parameters, count, length = chains.shape
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=(1, 2), keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(axis=1))[:, :length]
    pairs = (covariances / covariances[:, :1]).reshape(parameters, -1, 2).sum(axis=2)
    time = 2 * np.where(np.minimum.accumulate(pairs, axis=1) > 0, pairs, 0).sum(axis=1) - 1
    return count * length / np.where(covariances[:, 0] > 0, np.maximum(time, 1), 1)


def _diagnose(chains: Chains, superchains: int) -> list[np.ndarray]:
    halves = _split(chains)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    r_hats = [_nested_r_hat(x, superchains) if superchains else _r_hat(x) for x in (scores, folded)]
    ends = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
    size = _many_chains_size if superchains else effective_size
    tails = [size((halves <= end).astype(float)) for end in ends]
    error = chains.std(axis=(1, 2), ddof=1) / np.sqrt(size(halves))
    return [error, size(scores), np.minimum(*tails), np.maximum(*r_hats)]


def diagnose(draws: Float[np.ndarray, "C S P"], superchains: int = 0) -> dict[str, np.ndarray]:
    """Return each parameter's diagnostics, which are NaN on too few draws.

    Args:
        superchains: If chain c started where chain c mod this did, R-hat is the nested one.
    """
    names = "mcse_mean", "ess_bulk", "ess_tail", "r_hat"
    if draws.shape[1] < FEWEST_DRAWS:
        return {name: np.full(draws.shape[2], np.nan) for name in names}
    blocks = np.array_split(np.moveaxis(draws, 2, 0), min(1 + draws.size // _BLOCK, draws.shape[2]))
    with np.errstate(all="ignore"):
        parts = [_diagnose(np.ascontiguousarray(block, float), superchains) for block in blocks]
    return dict(zip(names, np.concatenate(parts, axis=1), strict=True))
