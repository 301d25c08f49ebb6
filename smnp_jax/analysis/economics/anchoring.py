"""Demand under every draw, with an error that is small beside the posterior sd, and quickly.

A few draws, the *anchors*, are integrated twice over all the cases, on a fine enough lattice.
All draws are then integrated roughly: on lumps of like cases, and on a smaller lattice whose shifts
they share. Rough errors are nearly the same under every draw, so the anchors correct them. What is
left at the anchors measures the error, and the rough integral grows until that is small.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smnp_jax.analysis.economics.demand import Demand, Response
from smnp_jax.analysis.integration import precision
from smnp_jax.analysis.integration.precision import MOST_WORK, NOISE, SIZES, disagreement, in_sds
from smnp_jax.analysis.integration.sample import POINTS, Sample
from smnp_jax.analysis.integration.shares import Cost
from smnp_jax.errors import require_count

Quantity = Callable[[Response], np.ndarray]
_ANCHORS = 16
_CHEAP = 5e7  # normal CDFs, a quarter of a second, below which there is nothing to save
_FIRST_SAVING, _LEAST_SAVING = 24, 1.5  # times less work, in the first rough integral and the last
_FEWEST_LUMPS = 8


class _Anchors(NamedTuple):
    """Their demand, and the variance of the error of one integral on so many points."""

    sample: Sample
    response: Response
    variance: np.ndarray
    noise: float


def _anchors(demand: Demand, quantity: Quantity, sample: Sample, noise: float) -> _Anchors:
    largest = precision.largest_size(sample, 2 * demand.rows, MOST_WORK / 2)
    size = min(SIZES[1] if demand.rows > POINTS else POINTS, largest)
    while True:
        one, other = (demand.respond(replace(sample, points=size, stream=x)) for x in (1, 2))
        both = Response(*((x + y) / 2 for x, y in zip(one, other, strict=True)))
        variance = disagreement(quantity(one), quantity(other))
        if (found := in_sds(variance, quantity(both))) <= noise or size == largest:
            return _Anchors(replace(sample, points=size), both, variance, found)
        size = precision.finer(size, found / noise, largest)


def _corrected(rough: Response, at_anchors: Response, fine: Response) -> Response:
    """Scale each figure as the anchors say. Signs, zeros and sums are kept."""

    def moved(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        signed = (np.abs(np.sign([before, after]).mean(axis=(0, 1))) == 1)[None]
        before, after = before.mean(axis=0), after.mean(axis=0)
        return np.where(
            signed, values * after / np.where(signed, before, 1), values + after - before
        )

    shares, slopes, revenues = map(moved, rough, at_anchors, fine)
    total = (shares := shares.clip(0)).sum(axis=2, keepdims=True)
    flows = shares[..., None] * slopes
    excess = flows.sum(axis=2) / np.maximum(np.abs(flows).sum(axis=2), 1e-300)
    return Response(shares / total, slopes - np.abs(slopes) * excess[:, :, None], revenues / total)


def _work(demand: Demand, sample: Sample, points: int) -> float:
    return demand.rows * len(sample) * Cost.of(replace(sample, points=points)).work


def _roughly(
    demand: Demand, quantity: Quantity, sample: Sample, anchors: _Anchors, noise: float
) -> tuple[Response, float] | None:
    """Return the corrected demand and its error, or None if that would save too little."""
    finest, fine, cases = (
        anchors.sample.points,
        quantity(anchors.response),
        len(demand.market.cases),
    )
    whole, enough = _work(demand, sample, finest), max(noise, anchors.noise)
    lumps = max(min(demand.rows // demand.settings, cases) // _FIRST_SAVING, _FEWEST_LUMPS)
    rough = demand.lumped(lumps)
    wanted = finest * demand.rows / rough.rows / _FIRST_SAVING
    points = min(next(x for x in SIZES[1:] if x >= min(wanted, finest)), finest)

    def attempt(stream: int) -> tuple[Response, np.ndarray]:
        found = rough.respond(replace(anchors.sample, points=points, stream=stream, common=True))
        return found, quantity(_corrected(found, found, anchors.response))

    while whole > MOST_WORK or _work(rough, sample, points) * _LEAST_SAVING < whole:
        at_anchors, values = attempt(0)
        variance = ((values - fine) ** 2).sum(axis=0) / (len(fine) - 1)
        # The anchors' own error is in that, but only its mean reaches the result.
        error = in_sds(variance - anchors.variance / 2 * (1 - 1 / len(fine)), fine)
        more = rough, points, lumps
        if error > enough:
            lattice = in_sds(disagreement(values, attempt(3)[1]), fine)
            if (
                lattice > error / 2
                and points < SIZES[-1]
                and (points < finest or rough is not demand)
            ):
                more = rough, precision.finer(points, max(lattice / enough, 1), SIZES[-1]), lumps
            elif rough is not demand:
                more = demand.lumped(2 * lumps), points, 2 * lumps
            elif points < finest:
                more = rough, precision.finer(points, 1, finest), lumps
        if more == (rough, points, lumps) or _work(more[0], sample, more[1]) > MOST_WORK:
            every = rough.respond(replace(sample, points=points, common=True))
            return _corrected(every, at_anchors, anchors.response), max(error, anchors.noise / 4)
        rough, points, lumps = more
    return None


def response_of(
    demand: Demand, quantity: Quantity, points: int | None, draws: int = 0, noise: float = NOISE
) -> Response:
    """Return the demand, integrated finely enough for `quantity`, or else warn.

    Args:
        points: Integrate every case under every draw on so many, whatever the error.
        noise: The error that is allowed, as a share of the posterior sd.
    """
    sample = demand.sample(draws)
    if points is not None:
        require_count("points", points)
        return demand.respond(replace(sample, points=points))
    anchors = _anchors(demand, quantity, sample.every(max(len(sample) // _ANCHORS, 1)), noise)
    size, found = anchors.sample.points, None
    if len(sample) >= 4 * _ANCHORS and _work(demand, sample, size) > _CHEAP:
        found = _roughly(demand, quantity, sample, anchors, noise)
    response, error = found or (demand.respond(replace(sample, points=size)), anchors.noise)
    if error > noise and len(sample) > 1:
        precision.warn_of_noise(error, size)
    return response


def draws_of(demand: Demand, quantity: Quantity, points: int | None) -> np.ndarray:
    return quantity(response_of(demand, quantity, points))
