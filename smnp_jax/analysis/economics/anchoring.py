"""Demand under every draw, with an error that is small beside the posterior sd, and quickly.

A few draws, the *anchors*, are integrated twice over all the cases, on a fine enough lattice.
All draws are then integrated roughly: on lumps of like cases, and on a smaller lattice whose shifts
they share. Rough errors are nearly the same under every draw, so the anchors correct them. What is
left at the anchors measures the error, and the rough integral grows until that is small.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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
_ANCHORS, _FEWEST_ANCHORS = 16, 4  # the latter for a large market, if only the eye is to judge
_CHEAP = 5e7  # normal CDFs, a quarter of a second, below which there is nothing to save
_FIRST_SAVING, _LEAST_SAVING = 20, 1.3  # times less work, in the first rough integral and the last
_FEWEST_LUMPS, _LUMPS_POWER = 8, 0.7  # a tenth of the error takes ten to this power times the lumps
_MANY_POINTS = 2000  # from which the search ends if no lattice could be enough
_SETUP = 24  # lattice points' worth of work, to order and whiten one event's inequalities
_THRIFT = 8  # times less work, that such an answer may then take
_DEAR = 2e8  # normal CDFs at the anchors alone, from which an answer takes a good part of a minute
BY_EYE = 0.15  # of a posterior sd, which shows in no chart and widens an interval by 1%
_SHOWN = ContextVar("shown", default=False)


@contextmanager
def for_the_eye() -> Iterator[None]:
    """Let large markets be integrated less finely, where there are dozens of rounded answers."""
    token = _SHOWN.set(True)
    try:
        yield
    finally:
        _SHOWN.reset(token)


class _Anchors(NamedTuple):
    """Their demand, the quantity, and the variance of its error in one integral on their points."""

    sample: Sample
    response: Response
    values: np.ndarray
    variance: np.ndarray
    hopeless: bool


def _anchors(demand: Demand, quantity: Quantity, sample: Sample, noise: float) -> _Anchors:
    largest = precision.largest_size(sample, 2 * demand.rows, MOST_WORK / 2)
    size = min(SIZES[1] if demand.rows > POINTS else POINTS, largest)
    while True:
        one, other = (demand.respond(replace(sample, points=size, stream=x)) for x in (1, 2))
        both = Response(*((x + y) / 2 for x, y in zip(one, other, strict=True)))
        variance, values = disagreement(quantity(one), quantity(other)), quantity(both)
        excess = in_sds(variance, values) / noise
        hopeless = size >= _MANY_POINTS and excess > 2 * largest / size
        if excess <= 1 or size == largest or hopeless:
            return _Anchors(replace(sample, points=size), both, values, variance, hopeless)
        size = precision.finer(size, excess, largest)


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
    cost = Cost.of(replace(sample, points=points))
    return demand.rows * len(sample) * cost.work * (1 + _SETUP / points * cost.by_pairs)


def _first_try(demand: Demand, anchors: _Anchors, noise: float) -> tuple[int, int]:
    """Return the lumps and the points. Where no lattice is enough, take a fair one and stop."""
    finest, cases = anchors.sample.points, len(demand.market.cases)
    saving = _FIRST_SAVING * noise / NOISE
    lumps = max(int(min(demand.rows // demand.settings, cases) / saving), _FEWEST_LUMPS)
    if anchors.hopeless:
        return lumps, precision.finer(finest, 1, SIZES[-1]) if cases <= lumps else finest
    wanted = finest * demand.rows / demand.lumped(lumps).rows / saving
    return lumps, min(next(x for x in SIZES[1:] if x >= min(wanted, finest)), finest)


def _roughly(
    demand: Demand, quantity: Quantity, sample: Sample, anchors: _Anchors, noise: float
) -> tuple[Response, np.ndarray] | None:
    """Return the corrected demand and its errors' variance, or None if that saves too little."""
    (lumps, points), fine, count = (
        _first_try(demand, anchors, noise),
        anchors.values,
        len(anchors.values),
    )
    whole, rough = _work(demand, sample, anchors.sample.points), demand.lumped(lumps)
    enough = max(noise, in_sds(anchors.variance, fine))
    most = MOST_WORK / (1 if count >= _ANCHORS else _THRIFT)

    def attempt(stream: int) -> tuple[Response, np.ndarray]:
        found = rough.respond(replace(anchors.sample, points=points, stream=stream, common=True))
        return found, quantity(_corrected(found, found, anchors.response))

    def is_worthwhile() -> bool:
        return whole > most or _work(rough, sample, points) * _LEAST_SAVING < whole

    while anchors.hopeless or is_worthwhile():
        at_anchors, values = attempt(0)
        # The anchors' own error is in their gaps, but only that of their mean reaches the result.
        gaps = ((values - fine) ** 2).sum(axis=0) / (count - 1) - anchors.variance / 2
        lattice = disagreement(values, attempt(3)[1])
        own = lattice if rough is demand else gaps.clip(0)
        variance, more = own + anchors.variance / (2 * count), (lumps, points)
        if (excess := in_sds(variance, fine) / enough) > 1 and not anchors.hopeless:
            if rough is demand or in_sds(own / 2, fine) < in_sds(lattice, fine):
                more = lumps, precision.finer(points, excess, SIZES[-1])
            else:
                more = 1 + int(lumps * max(excess**_LUMPS_POWER, 1.2)), points
        if more == (lumps, points) or _work(demand.lumped(more[0]), sample, more[1]) > most:
            every = rough.respond(replace(sample, points=points, common=True))
            return _corrected(every, at_anchors, anchors.response), variance
        (lumps, points), rough = more, demand.lumped(more[0])
    return None


def work_at_anchors(demand: Demand) -> float:
    return _work(demand, replace(demand.sample(_ANCHORS), guided=True), SIZES[1])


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
    sample = replace(sample, guided=True)
    dear = work_at_anchors(demand) > _DEAR
    noise = BY_EYE if dear and _SHOWN.get() else noise
    count = _FEWEST_ANCHORS if dear and noise > NOISE else _ANCHORS
    anchors = _anchors(demand, quantity, sample.every(max(len(sample) // count, 1)), noise)
    size, found = anchors.sample.points, None
    if len(sample) >= 4 * count and _work(demand, sample, size) > _CHEAP:
        found = _roughly(demand, quantity, sample, anchors, noise)
    response, variance = found or (demand.respond(replace(sample, points=size)), anchors.variance)
    precision.warn_of_noise(variance, anchors.values, size, noise)
    return response


def draws_of(demand: Demand, quantity: Quantity, points: int | None) -> np.ndarray:
    return quantity(response_of(demand, quantity, points))
