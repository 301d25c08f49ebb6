"""Choices drawn from the model, for given variables and parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from smnp_jax.data import labels
from smnp_jax.data.choices.choice_data import ChoiceData, require_data
from smnp_jax.data.design import histories
from smnp_jax.data.design.formula import parse_formula
from smnp_jax.data.design.origins import with_origins
from smnp_jax.data.design.preparation import raw_design
from smnp_jax.data.design.random_terms import Random, read_random
from smnp_jax.data.design.regressors import Regressors
from smnp_jax.errors import InputError, listing, require_count
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws, HouseholdDraw
from smnp_jax.model.error_terms import MODELS, family_of
from smnp_jax.model.error_terms.base import ErrorTerms
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.probabilities import check_errors
from smnp_jax.model.random import make_key
from smnp_jax.model.simulate import choose, standard_normals
from smnp_jax.model.small import host
from smnp_jax.model.tastes.normal import RandomTerms


class Truth(NamedTuple):
    """A user's parameters, checked against a model. `covariance` is Λ, for any `terms`."""

    beta: Float[np.ndarray, " k"]
    sigma: Float[np.ndarray, "J J"]
    delta: Float[np.ndarray, " J"]
    covariance: Float[np.ndarray, "R R"] | None
    terms: RandomTerms | None
    errors: ErrorTerms

    @classmethod
    def of(
        cls,
        regressors: Regressors,
        terms: RandomTerms | None,
        beta: ArrayLike | Mapping[str, float],
        sigma: ArrayLike | None,
        delta: ArrayLike | None,
        covariance: ArrayLike | None,
        model: str = "smnp",
    ) -> "Truth":
        names, size = regressors.coefficients, regressors.layout.dimension
        family_of(model)
        errors = MODELS[model](regressors.layout, True)
        if (sigma is None) == errors.dense or (delta is not None and model != "smnp"):
            raise InputError(
                'A probit needs sigma, and only model="smnp" takes delta. For a logit, give '
                'neither and pass model="logit".'
            )
        sigma = np.eye(size) if sigma is None else sigma
        if hasattr(beta, "items"):
            given = {labels.find("coefficient", name, names): x for name, x in beta.items()}
            beta = [given[name] for name in names if name in given]
        mean, scale = np.asarray(beta, float), np.atleast_2d(np.asarray(sigma, float))
        if mean.shape != (len(names),) or not np.isfinite(mean).all():
            raise InputError(f"beta must have a finite value for each of {listing(names, 20)}.")
        if scale.shape != (size, size):
            raise InputError(
                f"sigma must be {size} by {size}, with no row for the base, not {scale.shape}."
            )
        skew = np.zeros(size) if delta is None else np.atleast_1d(np.asarray(delta, float))
        check_errors(host(scale), host(skew))
        return cls(mean, scale, skew, _spread(terms, covariance, names), terms, errors)

    def deviations(self, key: np.ndarray) -> Float[np.ndarray, "R H"]:
        """Draw each household's coefficients less β."""
        terms = self.terms
        assert terms is not None
        assert self.covariance is not None
        normals = np.random.default_rng(key).normal(size=(terms.size, terms.households))
        effects = np.linalg.cholesky(self.covariance) @ normals
        ratios = np.expm1(effects - np.diag(self.covariance)[:, None] / 2)
        return np.where(terms.lognormal[:, None], self.beta[terms.places, None] * ratios, effects)

    def choices(self, design: Design, key: np.ndarray) -> Int[np.ndarray, " N"]:
        with jax.enable_x64(True):
            mean = design.mean(host(self.beta))
            if self.terms is not None:
                origin = 0 if design.origin is None else design.origin.features[:, None]
                features = np.pad(np.asarray(design.features) - origin, ((0, 1), (0, 0)))
                columns = features[design.layout.columns(self.terms.coefficients)]
                mean += np.einsum("rjn,rn->jn", columns, self.deviations(key)[:, design.household])
            shape = self.errors.normals_needed, mean.shape[1]
            normals = np.asarray(standard_normals(key, shape, "float64"))[None]
            draws = jax.tree.map(lambda x: x[None], self.draw(key))
            own = self._scale * self.errors.drawn(draws, np.zeros((1, len(mean) + 1)), normals)[0]
            return np.asarray(choose(mean + own[:-1] - own[-1], design.available))

    @property
    def _scale(self) -> float:
        return float(np.sqrt(self.sigma[0, 0]))

    def draw(self, key: np.ndarray) -> Draws:
        """Return them as a fit would, rescaled so that Σ₁₁ = 1, which changes no probability."""
        scale, households = self._scale, None
        sigma_u = (self.sigma - np.outer(self.delta, self.delta)) / scale**2
        theta = Parameters.from_sigma_u(
            *map(host, (self.beta / scale, self.delta / scale, sigma_u))
        )
        if self.terms is not None:
            units = np.where(self.terms.lognormal, 1, 1 / scale)
            covariance = np.outer(units, units) * self.covariance
            households = HouseholdDraw(host(covariance), host(self.deviations(key) / scale))
        return Draws(theta, {}, households)


def _spread(
    terms: RandomTerms | None, covariance: ArrayLike | None, names: list[str]
) -> Float[np.ndarray, "R R"] | None:
    if terms is None and covariance is None:
        return None
    if terms is None or covariance is None:
        raise InputError("random and random_covariance go together. Give both, or neither.")
    matrix = np.atleast_2d(np.asarray(covariance, float))
    square = matrix.shape == (terms.size, terms.size) and np.allclose(matrix, matrix.T)
    if not (square and np.linalg.eigvalsh(matrix)[0] > 0):
        raise InputError(
            "random_covariance must be symmetric and positive definite, with a row for each of "
            f"{listing(terms.names(names), 20)}."
        )
    return matrix


def simulate(
    data: ChoiceData,
    formula: str,
    *,
    beta: ArrayLike | Mapping[str, float],
    sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    model: str = "smnp",
    seed: int = 0,
    random: Random = None,
    random_covariance: ArrayLike | None = None,
) -> ChoiceData:
    """Return `data` with choices drawn from the model. It need not have any before.

    Args:
        beta: The coefficients in the variables' own units: intercepts then slopes, or by label.
        sigma: The scale matrix Σ of the utilities relative to the base, (J, J).
        delta: The skewness δ, (J,). None gives MNP.
        model: "logit" draws Gumbel errors, and takes neither of those.
        random: As in `fit`.
        random_covariance: The covariance of those coefficients over households. For a lognormal
            one, it is that of the logarithm of its size.
    """
    require_data(data, choices=False)
    require_count("seed", seed, 0)
    if data.counts is not None:
        raise InputError("simulate draws one choice for each case. Read the data without counts=.")
    parsed = parse_formula(formula)
    data = replace(
        data, choice=np.zeros(len(data), np.int32), ranks=None, runner_up=None, past=None
    )
    regressors = Regressors.learn(parsed, data := histories.with_histories(parsed, data))
    regressors, terms = with_origins(regressors, data), read_random(random, True, regressors, data)
    truth = Truth.of(regressors, terms, beta, sigma, delta, random_covariance, model)
    # Each pass has the same random numbers, and settles at least one more purchase of a history.
    while True:
        choice = truth.choices(raw_design(regressors, data, terms is not None), make_key(seed))
        if not parsed.states or np.array_equal(choice, np.asarray(data.choice)):
            break
        data = histories.with_histories(parsed, replace(data, choice=choice, past=None))
    column = "chosen" if data._recipe["layout"] == "long" else "choice"
    recipe = data._recipe | {column: data._recipe[column] or "choice", "by_order": False}
    return replace(data, choice=np.asarray(choice), history=None, past=None, _recipe=recipe)
