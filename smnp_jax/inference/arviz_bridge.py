"""All use of ArviZ, whose generations 0.x and 1.x differ. It is slow to import, so that waits."""

import importlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

_TAIL = 0.05  # ArviZ smooths at least this share of up to 3,600 draws
_FLAT = 1e-5


@contextmanager
def _spare_cache_folder() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})


@contextmanager
def _arviz() -> Iterator[ModuleType]:
    """Silence ArviZ's notices. Callers report short chains and poor Pareto shapes themselves."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            arviz = importlib.import_module("arviz")
        except OSError:  # 0.23 keeps a note in the user's cache folder, which may be unwritable
            with _spare_cache_folder():
                arviz = importlib.import_module("arviz")
        yield arviz


def bundle(groups: dict[str, xr.Dataset]) -> Any:
    """Return an `InferenceData` for ArviZ 0.x, and a `DataTree` for later ones."""
    with _arviz() as arviz:
        old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if old else xr.DataTree.from_dict(groups)


def leave_one_out(log_likelihood: Float[np.ndarray, "S N"]) -> tuple[np.ndarray, np.ndarray]:
    """Return each case's PSIS-LOO log density and Pareto shape, from nearly independent draws."""
    densities = np.log(len(log_likelihood)) - logsumexp(-log_likelihood.astype(float), axis=0)
    shapes = np.zeros_like(densities)
    # A choice that is all but certain has equal weights. They need no smoothing, and ArviZ either
    # refuses them or calls them unreliable.
    tailed = np.quantile(log_likelihood, _TAIL, axis=0) - log_likelihood.min(axis=0) > _FLAT
    if tailed.any():
        values = log_likelihood[None, :, tailed]
        pointwise = xr.Dataset({"choice": (("chain", "draw", "case"), values)})
        groups = bundle({"posterior": pointwise.isel(case=0), "log_likelihood": pointwise})
        with _arviz() as arviz:
            result = arviz.loo(groups, pointwise=True, reff=1.0)
        densities[tailed] = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
        shapes[tailed] = result.pareto_k
    return densities, shapes
