"""The leapfrog integrator, which every sampler here shares.

Latents are nearly standard normal, so that part of their motion is a rotation, done exactly, and
only what is left kicks them. NumPyro's and BlackJAX's integrators have no such split, and call the
density from two places, each of which would be compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxtyping import Array, Float, Int

from smnp_jax.model import flow
from smnp_jax.model.posterior.base import Point

DIVERGENCE = 1000.0  # the energy error at which Stan calls a trajectory divergent
Found = TypeVar("Found")


class Path(NamedTuple):
    """A trajectory. On the host, leading axes are trajectories that go side by side.

    Attributes:
        root: That of the inverse mass matrix.
        size, angle: How far a step moves the position, and turns each column of the latents.
    """

    steps: Int[Array, ""] | int
    root: Float[Array, "*n D D"]
    size: Float[Array, "*#n"]
    angle: Float[Array, " #H"] | None = None


def _times(matrix: Float[Array, "*n D D"], vector: Float[Array, "*n D"]) -> Float[Array, "*n D"]:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def leapfrog(
    evaluate: Callable[[Point], Found],
    phase: Callable[[Found], tuple[Point, Point]],
    start: Found,
    momentum: Point,
    path: Path,
) -> tuple[Found, Point]:
    """Return the end of a trajectory, and the momentum there.

    `phase` reads an evaluation's point and force. That on the latents is what a standard normal's
    gradient leaves of theirs. One step of size zero only evaluates the start again.
    """
    xp, (steps, root, size, angle) = flow.namespace(momentum), path
    cosine, sine = (None, None) if angle is None else (xp.cos(angle), xp.sin(angle))

    def kicked(momentum: Any, force: Any) -> Point:
        spin = None if angle is None else momentum.latents + angle / 2 * force.latents
        return Point(momentum.position + size / 2 * _times(root.mT, force.position), spin)

    def step(_: int, now: tuple[Found, Point]) -> tuple[Found, Point]:
        (position, latents), force = phase(now[0])
        push, spin = kicked(now[1], force)
        position = position + xp.where(size > 0, size * _times(root, push), 0)
        if angle is not None:
            latents, spin = cosine * latents + sine * spin, cosine * spin - sine * latents  # type: ignore[operator]
        # Fused into its uses, a sum may round another way than the copy that a checkpoint keeps.
        found = evaluate(flow.kept(Point(position, latents)))
        return found, kicked(Point(push, spin), phase(found)[1])

    return flow.repeat(steps, step, (start, momentum))


def kinetic(momentum: Float[Array, "*shape"], axis: int = -1) -> Array:
    return 0.5 * (momentum**2).sum(axis=axis)
