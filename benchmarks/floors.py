"""Time the kernels beside the bare cost of what they must compute, on detergent.

Pin it to one core, as in `taskset -c 0 python benchmarks/floors.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, compiled, detergent, race
from jax import lax
from jax.scipy import special

import smnp_jax as smnp
from smnp_jax.kernels import gibbs
from smnp_jax.model import random
from smnp_jax.model.integration import normal
from smnp_jax.model.integration.lattice import lattice
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Point
from smnp_jax.model.simulate import draw_errors, frequencies

KEY, POINTS = random.make_key(0), 17
keep = lax.optimization_barrier


def repeat(count, step):
    """Return a function that applies `step(key, value, *fixed)` to its own result."""
    return lambda value, *fixed: lax.fori_loop(
        0, count, lambda i, x: step(random.fold_in(KEY, i), x, *fixed), value
    )


def our_draws(key, bound):
    uniform = keep(random.uniform(key, bound.shape, bound.dtype))
    return 0.5 * keep(normal.truncated_quantile(uniform, bound, keep(normal.cdf_mantissa(bound))))


def jax_draws(key, bound):
    return 0.5 * special.ndtri(
        jax.random.uniform(key, bound.shape, bound.dtype, 1e-6) * special.ndtr(bound)
    )


def our_point(key, bound, uniform):
    """Each constraint needs Φ and φ / Φ. All but the last need Φ⁻¹ and its slope."""
    mantissa = keep(normal.cdf_mantissa(bound))
    draw = keep(normal.truncated_quantile(uniform, bound[:-1], mantissa[:-1]))
    slope = keep(normal.quantile_slope(uniform, bound[:-1], draw))
    return normal.hazard(bound, mantissa) - jnp.pad(slope, ((0, 1), (0, 0)))


def jax_point(key, bound, uniform):
    mass = keep(special.ndtr(bound))
    slope = keep(jnp.exp(-0.5 * special.ndtri(uniform * mass[:-1]) ** 2))
    return 0.4 * jnp.exp(-0.5 * bound**2) / mass - jnp.pad(slope, ((0, 1), (0, 0)))


def report(name, seconds, count):
    ours, bare, stock = (1e6 * x / count for x in seconds.values())
    print(
        f"{name}: {ours:.0f} µs. With nothing but its special functions: {bare:.0f} µs in ours "
        f"({ours / bare:.2f} times),"
    )
    print(f"  and {stock:.0f} µs in JAX's own ({ours / stock:.2f} times).", flush=True)


def kernels(design, prior):
    bounds = np.zeros((design.layout.dimension + 1, len(design.choice)), "float32")
    sweeps = repeat(200, lambda key, state, *problem: gibbs.step(key, state, *problem)[0])
    calls = {"sweep": compiled(sweeps, jax.jit(gibbs.init)(KEY, design, prior), design, prior)}
    calls |= {draws: compiled(repeat(200, draws), bounds) for draws in (our_draws, jax_draws)}
    report("Gibbs sweep", race(calls), 200)
    posterior, position = posterior_of(design, prior), prior.coordinates.neutral() + 0.1
    shift = posterior.draw_shift(KEY)
    fixed = (
        (design, prior),
        jax.jit(posterior.order_at)(position),
        shift,
        lattice(POINTS, len(shift)),
    )

    def ascend(key, x, given, *how):
        return (
            x + 1e-9 * posterior_of(*given).evaluate(Point(x), Integration(*how)).gradient.position
        )

    gradients = repeat(20, ascend)
    calls = {"gradient": compiled(gradients, position, *fixed)}
    calls |= {
        point: compiled(repeat(20 * POINTS, point), bounds, shift)
        for point in (our_point, jax_point)
    }
    report(f"Collapsed gradient at {POINTS} points", race(calls), 20)


def probabilities():
    """Compare the default with the frequency simulator, whose error falls as 1 / √simulations."""
    mean = np.random.default_rng(0).normal(size=(256, 5)).astype("float32")
    sigma, delta = (
        (0.5 + 0.5 * np.eye(5)).astype("float32"),
        np.array([0, 0.6, 0, -0.2, 0.3], "float32"),
    )
    exact = smnp.choice_probabilities(mean, sigma, delta, points=65_521)

    def simulated(key, mean, sigma, delta):
        both = mean, draw_errors(key, sigma, delta, 20_000)[0]
        return frequencies(*(jnp.pad(x, ((0, 1), (0, 0))) for x in both), True).T

    calls = {
        "ghk": lambda: smnp.choice_probabilities(mean, sigma, delta).block_until_ready(),
        "frequency": compiled(simulated, KEY, mean.T, sigma, delta),
    }
    errors = {
        name: float(jnp.sqrt(jnp.mean((call() - exact) ** 2))) for name, call in calls.items()
    }
    seconds = race(calls, 3)
    for name in calls:
        print(f"Probabilities by {name}: error {errors[name]:.1e} in {seconds[name] * 1e3:.0f} ms")
    ratio = seconds["frequency"] / seconds["ghk"] * (errors["frequency"] / errors["ghk"]) ** 2
    print(f"At equal error the default is {ratio:,.0f} times as fast.")


if __name__ == "__main__":
    data = detergent(arguments(__doc__).detergent)
    with jax.enable_x64(True):
        kernels(*smnp.prepare(data, "log(price)"))
    probabilities()
