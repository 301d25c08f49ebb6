"""Each posterior draw's shares in a market, and their derivatives in a variable."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from smnp_jax.analysis.economics.covariates import full_values
from smnp_jax.analysis.integration.lumps import Lumps, Tree, feature_units
from smnp_jax.analysis.integration.sample import DRAWS, Sample, sample_of
from smnp_jax.analysis.integration.shares import events, logs_and_slopes
from smnp_jax.analysis.integration.tiles import distinct_rows, over_tiles
from smnp_jax.analysis.market import Market
from smnp_jax.analysis.prediction import rows_of
from smnp_jax.data.choices.cases import described, weights_of
from smnp_jax.data.choices.choice_data import ChoiceData
from smnp_jax.errors import InputError
from smnp_jax.inference.estimate import Estimate, model_of
from smnp_jax.model.rows import Rows

_ENTRIES = 2**24  # of the features' tangents that are held at once
_SINGLE_CASE_DRAWS = 2000  # one case is cheap, and these leave little error beside the chains' own
_FEW = 8  # alternatives, beyond which it is not
_UNIT_DRAWS = 8  # that say roughly how much each feature matters
_ABSENCE = 3.0  # error units: how unlike two cases are if only one offers some product
_STEP = 1e-100  # imaginary, so there is no subtraction and no rounding error
_INFINITE_SLOPE = 1e25  # what that step makes of a root's slope at zero is larger


class Response(NamedTuple):
    """For each draw and setting: the shares, and the slope of their logarithms in A directions.

    `revenues` are for each case, and are zero unless the market was given a price.
    """

    shares: Float[np.ndarray, "S G J+1"]
    slopes: Float[np.ndarray, "S G J+1 A"]
    revenues: Float[np.ndarray, "S G J+1"]


class Slope(NamedTuple):
    """A derivative in a variable, or its logarithm, at each of some alternatives in turn."""

    name: str
    relative: bool = False
    places: Sequence[int] | None = None  # by default all, or the one of an individual variable
    side: int = 1  # at a kink, that of a rise, or else -1 for a cut


def derivative(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, step: np.ndarray, name: str
) -> np.ndarray:
    """Differentiate through the formula, by a complex step."""
    with np.errstate(all="ignore"):
        found = np.imag(function(values + 1j * _STEP * step)) / _STEP
    if not (np.abs(found) < _INFINITE_SLOPE).all():
        raise InputError(
            f"The formula has no finite slope in {name!r} at some of these values, as sqrt has "
            "none at zero. Use at='means', or a scenario."
        )
    return found


def _tangents(fit: Estimate, data: ChoiceData, slope: Slope) -> Float[np.ndarray, "A M N"]:
    values, regressors = full_values(fit, data, slope.name), model_of(fit).regressors
    counts = described(data, slope.name) if values.shape[1] > 1 else np.ones(values.shape, bool)
    values = np.where(counts, values, 1)
    steps = np.eye(values.shape[1])[slice(None) if slope.places is None else list(slope.places)]
    sizes = counts * (values if slope.relative else 1.0)

    def features(moved: np.ndarray) -> np.ndarray:
        return regressors.features(data, {slope.name: moved})

    return (
        np.stack(
            [derivative(features, values, slope.side * step * sizes, slope.name) for step in steps]
        )
        * slope.side
    )


class _Batch(NamedTuple):
    """Distinct rows, each with its setting, its share of that setting's cases, and its tangents."""

    rows: Rows
    setting: Int[np.ndarray, " n"]
    log_weight: Float[np.ndarray, " n"]
    moves: Float[np.ndarray, "A M n"]
    prices: Float[np.ndarray, "J+1 n"]
    case: Int[np.ndarray, " n"]

    def lumped(self, lumps: Lumps) -> "_Batch":
        """Replace the rows of a lump by their mean, where they offer the same to the same unit."""
        rows, lump = self.rows, lumps.of_case[self.case]
        first, kind = distinct_rows(self.setting, lump, rows.available, rows.household, rows.traits)
        totals = np.bincount(kind, weights := np.exp(self.log_weight) + 1e-300)
        says = weights * lumps.say[self.case]
        shares = says / np.bincount(kind, says)[kind]
        mixing = sparse.csr_array((shares, (kind, np.arange(len(kind)))))

        def mean(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(values.size // len(kind), len(kind))
            return (mixing @ flat.T).T.reshape(*values.shape[:-1], len(first))

        turn = distinct_rows(lump[first], rows.household[first], rows.traits[:, first])[1]
        rows = rows.take(first)._replace(
            features=mean(rows.features), stage=mean(rows.stage), turn=turn
        )
        log_weight = np.log(totals) + lumps.log_factor[lump[first]]
        rest = log_weight, mean(self.moves), mean(self.prices), self.case[first]
        return _Batch(rows, self.setting[first], *rest)


class _Total:
    """Sums over tiles, scaled by the largest term so that a tiny share keeps its slope."""

    def __init__(self, draws: int, settings: int, size: int, directions: int) -> None:
        self.peak = np.full((draws, settings, size), np.finfo(float).min)
        self.sums = np.zeros((draws, settings, size, 1 + directions))
        self._lock = Lock()

    def add(self, setting: int, logs: np.ndarray, slopes: np.ndarray) -> None:
        peak = np.maximum(logs.max(axis=2), np.finfo(float).min)
        weights = np.exp(logs - peak[..., None])
        sums = np.concatenate(
            [weights.sum(axis=2)[..., None], (slopes @ weights[..., None])[..., 0]], axis=2
        )
        with self._lock:
            top = np.maximum(self.peak[:, setting], peak)
            self.sums[:, setting] *= np.exp(self.peak[:, setting] - top)[..., None]
            self.sums[:, setting] += sums * np.exp(peak - top)[..., None]
            self.peak[:, setting] = top


class Demand:
    """Several settings of a market's cases. Shares are weighted means over each setting's cases."""

    def __init__(
        self,
        market: Market,
        settings: Sequence[ChoiceData],
        slope: Slope | None = None,
        price: str | None = None,
    ) -> None:
        self.market, self._settings, self._slope, self._price = market, settings, slope, price
        self._fit, self.directions, self.settings = market.fit, 0, len(settings)
        market.require_same_households(settings)
        self._lumps: Lumps | None = None
        if slope is not None:
            everyone = len(self._fit.alternatives) if slope.name in self._fit.data.varying else 1
            self.directions = everyone if slope.places is None else len(slope.places)
        features = model_of(self._fit).specification.layout.features
        self._width = max(_ENTRIES // (features * (1 + self.directions) * market.rows_per_case), 1)

    def lumped(self, count: int) -> "Demand":
        """Return an approximation, in which the cases are put into about this many lumps."""
        if count >= len(self._settings[0]):
            return self
        rough = copy(self)
        rough._lumps = self._tree.lumps(count, weighed=self.market.known is None)
        rough._held = None if self._held is None else self._held.lumped(rough._lumps)
        return rough

    @cached_property
    def _tree(self) -> Tree:
        """The first and the last setting stand for all, so that a lump is the same in each."""
        ends = self._settings[:: max(len(self._settings) - 1, 1)]
        units = feature_units(sample_of(self._fit, _UNIT_DRAWS))[:, None]
        rows = [rows_of(self._fit, x) for x in ends]
        places = np.vstack([y for x in rows for y in (units * x.features, _ABSENCE * x.available)])
        places /= len(ends) ** 0.5
        return Tree(places, weights_of(ends[0]))

    def _batch(self, pieces: list[tuple[int, slice]]) -> _Batch:
        parts = []
        for setting, span in pieces:
            weights = weights_of(whole := self._settings[setting])
            data = whole if len(whole) <= self._width else whole.take(span)
            rows, case, share = self.market.shoppers(data)
            rows = rows._replace(turn=span.start * self.market.rows_per_case + np.arange(len(case)))
            moves = np.zeros((0, *rows.features.shape))
            if self._slope is not None:
                moves = _tangents(self._fit, data, self._slope)[..., case]
            prices = np.zeros(rows.available.shape)
            if self._price is not None:
                values = full_values(self._fit, data, self._price)
                prices = np.where(described(data), values, 0).T[:, case]
            owner, share = np.full(len(case), setting), share * weights[span][case] / weights.sum()
            parts.append((*rows, owner, share, moves, prices, span.start + case))
        *arrays, owner, weight, moves, prices, case = (
            np.concatenate(x, -1) for x in zip(*parts, strict=True)
        )
        rows = Rows(*arrays)
        first, kind = distinct_rows(owner, *rows._replace(turn=owner), moves, prices)
        with np.errstate(divide="ignore"):
            log_weight = np.log(np.bincount(kind, weight))
        rest = moves[..., first], prices[:, first], case[first]
        batch = _Batch(rows.take(first), owner[first], log_weight, *rest)
        return batch if self._lumps is None else batch.lumped(self._lumps)

    def _groups(self) -> Iterator[list[tuple[int, slice]]]:
        pieces, held = [], 0
        for setting, data in enumerate(self._settings):
            for start in range(0, len(data), self._width):
                pieces.append((setting, slice(start, start + self._width)))
                if (held := held + min(len(data) - start, self._width)) >= self._width:
                    yield pieces
                    pieces, held = [], 0
        if pieces:
            yield pieces

    @cached_property
    def _held(self) -> _Batch | None:
        """The one batch that most markets come to, kept for the pilot and the real run alike."""
        if len(groups := list(self._groups())) == 1:
            return self._batch(groups[0])
        for data in self._settings:  # so that a refusal counts the rows affected in every piece
            rows_of(self._fit, data)
        return None

    @property
    def rows(self) -> int:
        """How many rows are integrated under each draw, or about that."""
        if self._held is not None:
            return len(self._held.setting)
        alike = self._lumps is not None and self.market.known is None
        cases = (
            len(self._lumps.log_factor)
            if self._lumps is not None and alike
            else len(self._settings[0])
        )
        return cases * len(self._settings) * self.market.rows_per_case

    def sample(self, draws: int = 0) -> Sample:
        """Return the posterior draws to use, by default as many as suit the market's size."""
        single = len(self.market.cases) * self.market.rows_per_case == 1
        usual = _SINGLE_CASE_DRAWS if single and len(self._fit.alternatives) <= _FEW else DRAWS
        return sample_of(self._fit, draws or usual, own=self.market.own_tastes)

    def respond(self, sample: Sample) -> Response:
        size = len(self._fit.alternatives)
        total = _Total(len(sample), len(self._settings), size, self.directions + 1)

        def accumulate(batch: _Batch) -> None:
            def use(tile: np.ndarray) -> None:
                rows, moves = batch.rows.take(tile), batch.moves[..., tile]
                logs, slopes = logs_and_slopes(sample, rows, moves)
                # The price rides along as one more slope, and so is averaged over the buyers.
                prices = np.broadcast_to(batch.prices[:, None, tile], logs[:, :, None].shape)
                slopes = np.concatenate([slopes, prices], axis=2)
                for setting in np.unique(batch.setting[tile]):
                    own = batch.setting[tile] == setting
                    total.add(
                        setting, logs[..., own] + batch.log_weight[tile][own], slopes[..., own]
                    )

            over_tiles(sample, np.zeros_like(batch.setting), events(sample, batch.moves), use)

        for batch in map(self._batch, self._groups()) if self._held is None else [self._held]:
            accumulate(batch)
        weights = total.sums[..., 0]
        slopes = total.sums[..., 1:] / np.maximum(weights, 1e-300)[..., None]
        shares = np.exp(total.peak) * weights
        return Response(shares, slopes[..., :-1], shares * slopes[..., -1])
