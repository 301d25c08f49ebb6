"""Checks that the data can determine each coefficient."""

import numpy as np
from jaxtyping import Float

from smnp_jax.data import labels
from smnp_jax.data.choices.cases import Cases, offered
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError, listing, warn
from smnp_jax.model.design import Layout

_CELLS = 2**21  # the most entries of the regressor tensor to hold at once


def _tensor(layout: Layout, features: Float[np.ndarray, "M n"]) -> Float[np.ndarray, "n J+1 k"]:
    row, coefficient, feature = layout.entries
    tensor = np.zeros((features.shape[1], layout.dimension + 1, layout.coefficients))
    tensor[:, row, coefficient] = features[feature].T
    return tensor


def _contrasts(
    data: Cases, layout: Layout, features: np.ndarray, rows: np.ndarray, rivals: np.ndarray
) -> np.ndarray:
    """Return the chosen alternative's regressors minus each rival's, for some cases."""
    assert data.choice is not None
    tensor = _tensor(layout, features[:, rows])
    return (tensor[np.arange(len(rows)), data.choice[rows]][:, None] - tensor)[rivals[rows]]


def _blocks(data: Cases, layout: Layout) -> list[np.ndarray]:
    count = 1 + len(data) * len(data.alternatives) * layout.coefficients // _CELLS
    return np.array_split(np.arange(len(data)), count)


def _centred(layout: Layout, features: np.ndarray) -> np.ndarray:
    """Remove what the intercepts absorb, or a variable such as the year would look constant."""
    if not layout.intercept:
        return features
    centred = features - features.mean(axis=1, keepdims=True)
    centred[np.abs(centred).max(axis=1) <= 1e-12 * np.abs(features).max(axis=1)] = 0
    centred[0] = 1
    return centred


def _outside_hint(data: Cases) -> str:
    """An alternative whose attributes never change is often the choice to buy nothing."""
    blank = [(labels.encode(x, ["0"]) >= labels.MISSING).all(axis=0) for x in data.varying.values()]
    if data.outside is not None or not blank or (bare := np.all(blank, axis=0)).sum() != 1:
        return ""
    name = data.alternatives[bare.argmax()]
    return f" But if {name!r} is to buy nothing, keep them all and pass outside={name!r}."


def _require_rank(gram: np.ndarray, names: list[str], hint: str) -> None:
    scale = np.sqrt(np.diag(gram))
    if (scale == 0).any():
        raise InputError(
            f"The data say nothing about {listing(np.array(names, object)[scale == 0])}: the "
            "variable is constant, and so collinear with the intercepts or zero. Drop it."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    if values[0] < 1e-11:
        involved = np.abs(vectors[:, values < 1e-11]).max(axis=1) > 1e-4
        raise InputError(
            f"The variables of {listing(np.array(names, object)[involved], 8)} are collinear, so "
            f"their coefficients cannot be told apart. Drop one of them from the formula.{hint}"
        )


def _separating(
    data: Cases, layout: Layout, features: np.ndarray, rivals: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Return a β under which no choice loses to a rival and some win, or else zeros.

    That is a linear programme. It starts from a few cases, and takes in those that break it.
    """
    from scipy.optimize import linprog  # slow to import

    assert data.choice is not None
    blocks = _blocks(data, layout)
    total = sum(_contrasts(data, layout, features, rows, rivals).sum(axis=0) for rows in blocks)
    rows = np.arange(0, len(data), 1 + len(data) // 200)
    row, coefficient, feature = layout.entries
    for _ in range(50):
        bounds = -_contrasts(data, layout, features, rows, rivals) / scale
        beta = linprog(-total / scale, bounds, np.zeros(len(bounds)), bounds=(-1, 1)).x
        if beta is None or total / scale @ beta < 1e-4:
            break
        loading = np.zeros((layout.dimension + 1, layout.features))
        loading[row, feature] = (beta / scale)[coefficient]
        utilities = (loading @ features).T
        losses = np.where(rivals, utilities, -np.inf).max(axis=1)
        losses -= utilities[np.arange(len(data)), data.choice]
        if losses.max() < 1e-6:
            return beta
        rows = np.union1d(rows, np.argsort(-losses)[:100])
    return np.zeros(layout.coefficients)


def check_identification(data: Cases, regressors: Regressors, features: np.ndarray) -> None:
    """Refuse collinear variables, and warn of whatever only the prior decides."""
    assert data.choice is not None
    layout, names, offers = regressors.layout, np.array(data.alternatives, object), offered(data)
    if (never := ~offers.any(axis=0)).any():
        raise InputError(
            f"{listing(names[never])} is never available. Leave it out of the alternatives."
        )
    features = _centred(layout, features)
    contrasts = (_contrasts(data, layout, features, rows, offers) for rows in _blocks(data, layout))
    gram = np.sum([block.T @ block for block in contrasts], axis=0)
    _require_rank(gram, regressors.coefficients, _outside_hint(data))
    chosen = first = np.bincount(data.choice, minlength=len(names)) > 0
    if data.ranks is not None:  # it is enough to be above some other
        chosen = (offers & (data.ranks < np.where(offers, data.ranks, 0).max(1)[:, None])).any(0)
    if not chosen.all():
        warn(
            f"{listing(names[~chosen])} is never chosen, so the prior decides how unattractive it "
            "is. "
            + (
                "If the data have another name for buying nothing, give that as outside=."
                if data.outside in names[~chosen]
                else "If it is no alternative, list the real ones with alternatives=[...]."
            )
        )
    scale = np.sqrt(np.diag(gram) / offers.sum())
    separating = np.abs(_separating(data, layout, features, offers & first, scale)) > 1e-6
    if separating.any():
        warn(
            "Some choices are predicted perfectly (separation), along "
            f"{listing(np.array(regressors.coefficients, object)[separating], 8)}. "
            "The prior decides how large those coefficients are."
        )
