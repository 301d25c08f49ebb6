"""Fitting the modes' normal approximations to warm-up's draws, in NumPy.

A mode that is too curved for one normal is divided between two labels. Each part then has its own
mass matrix, and jumps carry a chain along the bend faster than HMC could.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from smnp_jax.samplers.collapsed.labels import (
    Labelling,
    Modes,
    approximate_mode,
    log_tail,
)
from smnp_jax.samplers.collapsed.state import ROUND, Info, Tuning

Matrix = Float[np.ndarray, "D D"]
Points = Float[np.ndarray, "n D"]
_CURVED = 1.6  # a part this much wider than its mass matrix allows for is divided
_FEWEST = 2 * ROUND  # the draws that it takes to measure a part
_DRAWS_TO_DIVIDE = 10  # for each dimension, before a part's width can be believed
# How many draws, for each dimension, the estimate so far counts as. The gradients make a mass
# matrix precise from few draws, whereas a covariance needs many.
_MASS_MEMORY, _COVARIANCE_MEMORY = 0.3, 8
_KEPT_WEIGHT = 0.3  # the share of its old weight that a slot keeps when it is reweighed
_LEAST_VISITS = 0.002  # keeps a mode that has not been visited yet within the jumps' reach


def distances(modes: Modes, steps: Info, labelled: int) -> Float[np.ndarray, "chains steps M"]:
    """Return the squared distance in shape from each step to each slot."""
    slots = zip(modes.centre[:, :labelled], modes.whiten[:, :labelled, :labelled], strict=True)
    whitened = [(steps.position[..., :labelled] - centre) @ whiten.T for centre, whiten in slots]
    return (np.stack(whitened, axis=2) ** 2).sum(axis=3)


def likeliest(modes: Modes, steps: Info, labelled: int) -> Int[np.ndarray, "chains steps"]:
    """Return each step's likeliest label under the modes as they are now."""
    scores = modes.log_score + log_tail(distances(modes, steps, labelled), labelled, np)
    return np.asarray(scores).argmax(axis=2)


def _power(matrix: Matrix, exponent: float) -> Matrix:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


def _scatter(values: Float[np.ndarray, "n D"], weight: float) -> Matrix:
    """Return the covariance of whitened values, shrunk to the identity by `weight` draws."""
    centred = values - values.mean(axis=0)
    return (centred.T @ centred + weight * np.eye(values.shape[1])) / (len(values) + weight)


def widest(root: Matrix, positions: Points) -> tuple[float, Float[np.ndarray, " n"]]:
    """Return the largest sd that a mass matrix leaves, and where each position lies along it."""
    z = np.linalg.solve(root, (positions - positions.mean(axis=0)).T).T
    values, vectors = np.linalg.eigh(_scatter(z, 1))
    # The divisor is what chance alone gives the largest eigenvalue.
    return np.sqrt(values[-1]) / (1 + np.sqrt(z.shape[1] / len(z))), z @ vectors[:, -1]


@dataclass
class _Slots:
    """Writable copies of what each slot holds."""

    centre: Float[np.ndarray, "M D"]
    covariance: Float[np.ndarray, "M D D"]
    log_weight: Float[np.ndarray, " M"]
    inverse_mass_root: Float[np.ndarray, "M D D"]
    family: Int[np.ndarray, " M"]
    step_size: Float[np.ndarray, " M"]
    conditional: bool

    def measure(self, slot: int, positions: Points, gradients: Points) -> None:
        """Move a slot to its draws' mean, and shape it by their positions and gradients.

        For a normal posterior, the geometric mean of the positions' covariance and the inverse of
        the gradients' is exact from D + 1 draws on. Either alone needs hundreds. That gives the
        mass matrix. A curved mode is wider, so labels and jumps use the covariance, shrunk to it.

        A move that is `conditional` on the households is as wide as the gradients alone say.
        """
        old, size = self.inverse_mass_root[slot], positions.shape[1]
        wide = _scatter(np.linalg.solve(old, positions.T).T, _MASS_MEMORY * size)
        root = _power(_scatter(gradients @ old, _MASS_MEMORY * size), 0.5)
        wider = np.eye(size) if self.conditional else _power(root @ wide @ root, 0.25)
        new = old @ np.linalg.solve(root, wider)
        self.covariance[slot] = (
            new @ _scatter(np.linalg.solve(new, positions.T).T, _COVARIANCE_MEMORY * size) @ new.T
        )
        self.centre[slot], self.inverse_mass_root[slot] = positions.mean(axis=0), new

    def divide(
        self, slot: int, positions: Points, gradients: Points, side: Bool[np.ndarray, " n"]
    ) -> None:
        """Give the draws on one `side` of a slot to a free one."""
        free, weight = int(self.log_weight.argmin()), self.log_weight[slot]
        for inherited in (self.inverse_mass_root, self.family, self.step_size):
            inherited[free] = inherited[slot]
        for part, own in ((free, side), (slot, ~side)):
            self.log_weight[part] = weight + np.log(own.mean())
            self.measure(part, positions[own], gradients[own])


def remeasure(
    tuning: Tuning, recent: Info, labelling: Labelling, conditional: bool = False
) -> Tuning:
    """Refit every slot that has enough draws, and divide the most curved one if need be."""
    modes, labels = tuning.modes, likeliest(tuning.modes, recent, labelling.size)
    held = modes.centre, modes.factor @ modes.factor.mT, modes.log_weight
    centre, covariance, weight = map(np.array, held)
    root, family, size = map(np.array, (tuning.inverse_mass_root, tuning.family, tuning.step_size))
    slots = _Slots(centre, covariance, weight, root, family, size, conditional)
    curved = []
    for slot in map(int, np.flatnonzero(np.bincount(labels.ravel()) >= _FEWEST)):
        draws = (
            np.asarray(recent.position)[labels == slot],
            np.asarray(recent.gradient)[labels == slot],
        )
        slots.measure(slot, *draws)
        width, along = widest(slots.inverse_mass_root[slot], draws[0])
        enough = len(along) >= _DRAWS_TO_DIVIDE * len(modes.centre[0])
        if width > _CURVED and enough and _FEWEST <= (along > 0).sum() <= len(along) - _FEWEST:
            curved.append((width, slot, *draws, along > 0))
    if labelling.size and curved and np.isinf(slots.log_weight).any():
        slots.divide(*max(curved)[1:])
    parts = zip(slots.centre, slots.covariance, slots.log_weight, strict=True)
    described = [approximate_mode(*part, labelling) for part in parts]
    changed: dict[str, Any] = {
        name: getattr(slots, name) for name in ("inverse_mass_root", "family", "step_size")
    }
    return tuning._replace(modes=jax.tree.map(lambda *xs: np.stack(xs), *described), **changed)


def reweigh(tuning: Tuning, recent: Info, labelled: int) -> Tuning:
    """Average the slots' weights with the time spent in each."""
    modes, labels = tuning.modes, likeliest(tuning.modes, recent, labelled)
    visits = np.bincount(labels.ravel(), minlength=len(modes.centre)) / labels.size
    used = np.isfinite(before := np.asarray(modes.log_weight))
    change = np.zeros(len(used))
    seen = (1 - _KEPT_WEIGHT) * np.maximum(visits[used], _LEAST_VISITS)
    change[used] = np.log(_KEPT_WEIGHT + seen / np.exp(before[used]))
    modes = modes._replace(log_weight=modes.log_weight + change, log_score=modes.log_score + change)
    return tuning._replace(modes=modes)
