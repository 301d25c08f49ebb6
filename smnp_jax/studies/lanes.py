"""Each trial's posterior, as some rows of one copy of the data."""

from bisect import bisect
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from smnp_jax.inference.problem import padded, subset_binder
from smnp_jax.inference.settings import Settings
from smnp_jax.model.design import Design
from smnp_jax.model.merging import Likeness
from smnp_jax.model.random import make_key
from smnp_jax.samplers.running.run import Problems
from smnp_jax.studies.trials import Trial


class Lanes:
    """Where identical cases merge, a trial is a count for each distinct case that it has."""

    def __init__(
        self, design: Design, settings: Settings, trial: Callable[[int], Trial], count: int
    ) -> None:
        self._settings, self._trial, self._counted = (
            settings,
            trial,
            np.asarray(design.counted, float),
        )
        self._likeness = Likeness.of(design) if settings.merges else None
        capacity = settings.kernel.capacity
        self._width = capacity(max(len(self._rows(trial(x))[0]) for x in range(count)))
        self._shared = padded(design, capacity(len(design.choice)), settings), settings.model

    def _rows(self, trial: Trial) -> tuple[np.ndarray, np.ndarray | None]:
        if self._likeness is None:
            return np.flatnonzero(trial.train), None
        block = self._settings.sampled.errors.block
        return self._likeness.rows(trial.choice, self._counted * trial.train, block)

    def _filled(self, trial: Trial) -> Trial:
        """Add as many test cases as there is room for."""

        def joined(count: int) -> Trial:
            train: Bool[np.ndarray, " N"] = trial.train | (np.cumsum(~trial.train) <= count)
            return Trial(train, trial.choice)

        counts = range(1 + int((~trial.train).sum()))
        return joined(bisect(counts, self._width, key=lambda x: len(self._rows(joined(x))[0])) - 1)

    def _lane(self, trial: Trial) -> tuple[np.ndarray, ...]:
        rows, weight = self._rows(trial)
        mask, rows = (
            np.arange(self._width) < len(rows),
            np.resize(rows, self._width).astype("int32"),
        )
        merged = () if weight is None else (np.resize(weight, self._width) * mask,)
        return rows, mask, trial.choice[rows].astype("int32"), *merged

    def problems(self, indices: range, filled: bool) -> Problems:
        settings, trials = self._settings, map(self._trial, indices)
        each = map(self._lane, map(self._filled, trials) if filled else trials)
        keys = np.stack([make_key(settings.seed, index) for index in indices])
        lanes, bind = tuple(map(np.stack, zip(*each, strict=True))), subset_binder(settings.scaling)
        households = settings.specification.households
        return Problems(keys, lanes, self._shared, bind, self._width, households)
