"""A model on some data, evaluated at given points. Only this file knows the kernels' insides."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import smnp_jax as smnp
from smnp_jax.data.choices import ids
from smnp_jax.inference.options import Options
from smnp_jax.inference.problem import padded, standardised
from smnp_jax.model.draws import Draws
from smnp_jax.model.integration.lattice import LOGS_ALONE, lattice
from smnp_jax.model.likelihood import Inputs
from smnp_jax.model.merging import merged
from smnp_jax.model.parameters import Parameters
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.random import make_key
from smnp_jax.model.rows import Rows
from smnp_jax.model.specification import Specification
from smnp_jax.model.tastes.classes import Classes
from smnp_jax.model.tastes.groups import Group
from tests.invariances.kinds import Kind

ROWS, BLOCKED_ROWS, POINTS = 128, 512, 1021


def _split(model, point):
    size, terms = model.coordinates.size, len(model.tastes.places)
    return point[:size], point[size:].reshape(terms, -1) if terms else None


def _integration(posterior, points):
    shift, order = posterior.draw_shift(make_key(0)), jnp.asarray(posterior.blank_order())
    # Any markets' shocks are integrated out, nearly.
    return Integration(order, shift, lattice(points, len(shift)), LOGS_ALONE, True, by_sites=True)


def _evaluated(posterior, position, points):
    latents = posterior.latent_shape and jnp.zeros(posterior.latent_shape)
    return posterior.evaluate(Point(position, latents), _integration(posterior, points))


@jax.jit
def _draw(target, point):
    (design, model), posterior = target, posterior_of(*target)
    position, effects = _split(model, point)
    if effects is None:
        found = _evaluated(posterior, position, POINTS // 8)
        return posterior.draw(
            found
        ), found.log_density  # XLA crashes on a logit's loop if it is dead
    population = model.population(position, values := model.coordinates.at(position), design)
    draw = model.recorded(values, design, population, effects)
    exact = jnp.diag(design.units)[model.tastes.places, None] * population.deviations(effects)
    return draw._replace(households=draw.households._replace(deviations=exact)), None


@jax.jit
def _log_density(target, point):
    (design, model), posterior = target, posterior_of(*target)
    position, effects = _split(model, point)
    if effects is None:
        return _evaluated(posterior, position, POINTS).log_density
    population = model.population(position, values := model.coordinates.at(position), design)
    own = population.deviations(effects).astype(design.features.dtype)[:, design.household]
    cases, how = posterior.cases._replace(deviations=own), _integration(posterior, POINTS)
    value = posterior._over_cases(Inputs.of(values), cases, how).log_likelihood
    value += model.log_common(position, values)
    covariance, weight = population.root @ population.root.T, design.household_weight
    effects = effects if population.offsets is None else effects - population.offsets
    each = jax.scipy.stats.multivariate_normal.logpdf(effects.T, population.mean, covariance)
    if population.mixture is not None:
        each = population.mixture.log_density(effects - population.mean[:, None])
    return value + population.log_prior + (each * (1 if weight is None else weight)).sum()


class Posterior:
    """A point is a position, followed by any households' effects."""

    def __init__(self, data, kind):
        options = {"prior": smnp.ExchangeablePrior()} | kind.options
        model, options = options.pop("model"), Options(**options)
        prepared = options.prepare(data, kind.formula)
        self.data, self.regressors, self.design, self.terms = prepared
        self.settings = options.settings(prepared, model)
        self.households = [] if self.terms is None else list(ids.households(self.data)[1])
        with jax.enable_x64(True):
            block, design = self.settings.sampled.errors.block, self.design
            design = merged(design, block)[0] if self.settings.merges else design
            rows = ROWS * (1 + kind.sales) if block == 1 else BLOCKED_ROWS
            design = padded(design, rows * -(-len(design.choice) // rows), self.settings)
            self.target = jax.device_put(standardised(design, self.settings))

    def point(self, seed):
        """Demand falls with price here. Households whose ids start alike have equal effects."""
        with jax.enable_x64(True):
            coordinates = self.target[1].coordinates
            position = np.array(coordinates.neutral())
        position += 0.2 * np.random.default_rng(seed).normal(size=len(position))
        slope = coordinates.shape_size + self.regressors.coefficients.index(
            self.regressors.columns[0].label
        )
        position[slope] = -0.8
        position[coordinates.controlling][2:] = 0  # the first stage's basis depends on the order
        if isinstance(classes := self.settings.specification.tastes, Classes):
            position[slope - coordinates.shape_size - classes.coefficients] = -1.2
        if self.terms is None:
            return position
        row, column = np.tril_indices(self.terms.size)
        position[-self.terms.triangle :] -= 1.3 * (row == column)
        effects = [
            np.random.default_rng([seed, int(name[1:3])]).normal(0, 0.3, self.terms.size)
            for name in self.households
        ]
        centre = position[coordinates.shape_size + self.terms.places]
        return np.append(position, (centre + effects).T)

    def draw(self, point):
        with jax.enable_x64(True):
            return jax.device_get(_draw(self.target, point)[0])

    def log_density(self, point):
        with jax.enable_x64(True):
            return float(_log_density(self.target, point))

    def fit(self, point):
        return self.fit_of(self.draw(point))

    def fit_of(self, draw, spread=0):
        """Return a fit whose draws are all this one, but for a spread in β."""
        draws = draw._replace(info={"acceptance": np.ones(())})
        draws = draws.of_households(self.settings.specification.households)
        draws = jax.tree.map(lambda x: np.tile(x, (1, 4) + (1,) * x.ndim), draws)
        draws.theta.beta[...] *= 1 + spread * np.random.default_rng(0).normal(
            size=draws.theta.beta.shape
        )
        return smnp.Fit(
            self.data, self.regressors, self.settings, draws, {"check.misfit": np.zeros(())}, {}
        )

    def _columns(self, names):
        """Return what each coefficient adds to these utilities less the last, where it counts."""
        size = self.design.layout.coefficients
        draws = Draws(Parameters(np.eye(size), *[None] * 3), {})
        drawn = Specification(self.settings.specification.errors).drawn(draws, None)
        places = [self.data.alternatives.index(x) for x in names]
        each = Group.of(
            drawn, Rows.of(np.asarray(self.design.features), np.ones((1, len(self.data))))
        ).centre()[:, places]
        full = slice(None) if self.data.available is None else self.data.available.all(axis=1)
        return (each - each[:, -1:])[..., full].reshape(size, -1).T

    def counterpart(self, other, point):
        """Return the point that says what the other's does, and the map's log Jacobian."""
        names = self.data.alternatives
        order = [other.data.alternatives.index(x) for x in names]
        contrast = (np.eye(len(names))[order[:-1]] - np.eye(len(names))[order[-1]])[:, :-1]
        turn = np.linalg.lstsq(self._columns(names), other._columns(names), rcond=None)[0]

        def flat(draw):
            if self.terms is None:  # what households then have is no parameter
                draw = draw._replace(households=None)
            return np.concatenate([np.ravel(x) for x in jax.tree.leaves(draw)])

        def wanted(point):
            theta, _, own, factors, classes, shocks, control, kept, shifts = other.draw(point)
            scale = 1
            if self.settings.specification.errors.family == "logit":
                theta = theta._replace(beta=turn @ theta.beta)
            else:
                with jax.enable_x64(True):
                    sigma = contrast @ np.asarray(theta.sigma) @ contrast.T
                    scale, delta = sigma[0, 0] ** -0.5, contrast @ theta.delta
                    moments = scale * delta, scale**2 * (sigma - np.outer(delta, delta))
                    theta = Parameters.from_sigma_u(scale * turn @ theta.beta, *moments)
            if classes is not None:
                means, spread = scale * classes.beta @ turn.T, scale**2 * classes.covariance
                classes = classes._replace(beta=means, covariance=spread)
            if self.terms is not None:
                mix = scale * turn[np.ix_(self.terms.places, self.terms.places)]
                root = np.where(self.terms.lognormal[:, None], np.eye(len(mix)), mix)
                if shifts is not None and classes is None:
                    shifts = shifts._replace(values=root @ shifts.values)
                own = root @ own.covariance @ root.T, mix @ own.deviations
            factors, shocks = jax.tree.map(lambda x: scale * x[order], (factors, shocks))
            control = control and control._replace(effect=scale * control.effect)
            return flat(Draws(theta, {}, own, factors, classes, shocks, control, kept, shifts))

        def slopes(function, at):
            return optimize.approx_fprime(at, function, 1e-7)

        goal = wanted(point)
        found = optimize.least_squares(
            lambda x: flat(self.draw(x)) - goal, point, bounds=(-4, 4), gtol=1e-12
        )
        assert found.cost < 1e-12
        mine = slopes(lambda x: flat(self.draw(x)), found.x)
        jacobian = np.linalg.lstsq(mine, slopes(wanted, point), rcond=None)[0]
        return found.x, np.linalg.slogdet(jacobian)[1]


def at_a_point(data, formula, model="mnp", **options):
    """Return a fit of any kind whose draws are all at one point, with no sampling."""
    posterior = Posterior(data, Kind({"model": model} | options, formula=formula))
    return posterior.fit(posterior.point(0))
