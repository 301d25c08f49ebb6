"""The moves of one step, in the order in which they are made.

Each is a leapfrog trajectory and then a choice between its two ends. Most have one step of size
zero, which is a plain evaluation. So all go through one loop, and the posterior is compiled once.

    ORDER    Choose how to integrate each case, if the start or warm-up has asked for that.
    REVIEW   Evaluate the present point, if the last step has not left that.
    REFRESH  Propose a fresh shift for every case, and accept each by its own ratio.
    LEAVE    Draw a point of each case's lattice, by weight.
    WEIGH    Evaluate on a fine lattice through that point.
    JUMP     Try a matching point of another mode, as often as warm-up has chosen.
    LAND     Take the gradient, if the moves so far have left none.
    HMC      Move θ, and turn any latents with it.
    OWN      Move every household on its own, with an accept step of its own.

The shifts adapt to θ, so on the chain's own small lattice a long jump is almost never accepted.
Under the target, a point drawn from each case's lattice by weight is distributed as on a lattice of
one point, and any lattice laid through that point is again distributed as the target has it. So the
chain can step onto a fine lattice, jump there, and step back, all exactly.

A survey weight says how many households one stands for, and nothing of how much its own choices
reveal. So it plays no part in OWN, and the latents stay put in HMC. By Fisher's identity, θ's
gradient is then on average that of the weighted sum of their log likelihoods.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smnp_jax.model import flow, random
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.posterior.base import Evaluation, Logs, Point, Posterior
from smnp_jax.model.specification import Position, Specification
from smnp_jax.samplers import hmc
from smnp_jax.samplers.collapsed.labels import JUMP_FREEDOM, Jump, Labels
from smnp_jax.samplers.collapsed.state import State

ORDER, REVIEW, REFRESH, LEAVE, WEIGH, JUMP, LAND, HMC, OWN, DONE = range(10)
Move = Int[Array, ""]
Flag = Bool[Array, ""]
_GOLDEN = 0.6180339887498949  # its multiples spread the path lengths evenly
# Four steps in five have the full size. The rest are shorter, down to a fifth, which frees a chain
# from a corner that is too sharp for the usual one.
_SHORTEST_STEP, _STEP_RAMP = 0.2, 4
_OWN_STEPS = 2
_ANGLE = math.pi / 2  # of a household's own move: a quarter turn gives a normal an independent draw
_JITTER = 0.3  # the angle varies by this share, so that no household's path is periodic
# The latents' angle over θ's step. Households' errors add up, and markets make a quarter turn.
_HOUSEHOLD_RATE, _MARKET_RATE = 0.6, 0.8
# The streams of a move's key. Those below them draw the points of lattices.
_NOISE_STREAM, _CHANCE_STREAM, _SHIFT_STREAM = (2**30 + x for x in range(3))


def moves_jointly(specification: Specification) -> bool:
    """Whether the households' latents turn during θ's trajectory too.

    Given them, the errors' shape is some eight times narrower than its posterior, so it needs that.
    So do the classes of a mixture. With a closed form the longer trajectory is cheap, and it about
    doubles the slowest parameter's effective draws a second.
    """
    errors = specification.errors
    tied = errors.shape_size > 0 or errors.closed_form or specification.tastes.entangled
    return tied and not specification.observation.weighted


def among(move: Move, *kinds: int) -> Flag:
    return (sum(1 << kind for kind in kinds) >> move) % 2 == 1


class Place(NamedTuple):
    """An evaluation, with the modes' labels there if there can be several."""

    found: Evaluation
    labels: Labels | None

    def log_label(self, label: Int[Array, ""]) -> Float[Array, ""] | float:
        return 0.0 if self.labels is None else self.labels.logs[label]

    def gradient(self, label: Int[Array, ""]) -> Position:
        """Return that of the density times the label's probability."""
        gradient = self.found.gradient.position
        if self.labels is None:
            return gradient
        return gradient + jnp.pad(pull := self.labels.pulls[label], (0, len(gradient) - len(pull)))

    def revised(self, **changes: Any) -> "Place":
        return self._replace(found=self.found._replace(**changes))

    def with_cases(self, **changes: Any) -> "Place":
        return self.revised(cases=self.found.cases._replace(**changes))


class Progress(NamedTuple):
    """How far a step has come.

    Attributes:
        stale: Whether `here` has no gradient under the present shifts.
        anchor, height: The shifts of the fine lattice, and the log density on it.
        reviewed, refreshed: The gradient before the shifts were refreshed, and after.
        variance: That of the log likelihood over the shifts.
        gain: HMC's log acceptance ratio.
    """

    here: Place
    order: Order
    shift: Shift
    stale: Flag
    anchor: Shift | None
    height: Float[Array, ""]
    jumped: Flag
    label: Int[Array, ""]
    reviewed: Position
    refreshed: Position
    variance: Float[Array, ""]
    gain: Float[Array, ""]
    own_acceptance: Float[Array, " H"] | None


class Proposal(NamedTuple):
    """Where a move starts, its path, and the logs of the uniforms that judge it."""

    start: Place
    label: Int[Array, ""]
    jump: Jump | None
    momentum: Point
    path: hmc.Path
    shift: Shift
    threshold: Logs
    chance: Float[Array, ""]
    own_chances: Float[Array, " H"] | None


def path_length(state: State) -> Int[Array, ""]:
    """The count follows the step's number, so that all chains stay in lockstep."""
    turn = (state.steps * _GOLDEN) % 1
    return jnp.maximum(jnp.round(state.tuning.leapfrog_steps * (0.5 + turn)), 1).astype("int32")


def _turning(
    noise: random.Noise, move: Move, size: Float[Array, ""], state: State, posterior: Posterior
) -> tuple[Array | None, Array | None, Array | None]:
    """Return the latents' momentum, their angles, and the chances of the households' own moves."""
    if (shape := posterior.latent_shape) is None:
        return None, None, None
    uniforms, normals = (x.reshape(shape[0] + 2, shape[1]) for x in noise)
    spin = normals[2:]
    if (households := state.households) is None:
        return spin, _MARKET_RATE * size, None
    own = _ANGLE / _OWN_STEPS * (1 + _JITTER * (2 * uniforms[0] - 1))
    joint = _HOUSEHOLD_RATE * size * moves_jointly(posterior.model.specification)
    angles = jnp.where(move == OWN, own, joint) * jnp.exp(households.log_step)
    return spin, angles * (posterior.design.households > 0), jnp.log(uniforms[1])


def _shifts(
    key: PRNGKeyArray, move: Move, now: Progress, posterior: Posterior
) -> tuple[Shift, Logs]:
    """Return those to evaluate under, and what a case's log p̂ᵢ must beat to take a fresh one."""
    shift, logs = now.shift, now.here.found.cases.logs
    if not len(shift):
        return shift, logs
    if now.anchor is not None:
        shift = jnp.where(among(move, WEIGH, JUMP), now.anchor, shift)

    def fresh(_: tuple[Shift, Logs]) -> tuple[Shift, Logs]:
        threshold = logs + jnp.log(posterior.chances(key, _CHANCE_STREAM))
        return posterior.draw_shift(key, _SHIFT_STREAM), threshold

    return flow.when(move == REFRESH, fresh, (shift, logs))


def propose(
    key: PRNGKeyArray, move: Move, active: Flag, now: Progress, state: State, posterior: Posterior
) -> Proposal:
    """Every move draws the label afresh, which leaves the target as it is."""
    tuning, (position, latents), label = state.tuning, now.here.found.point, now.label
    size, slots, jump = len(position), len(tuning.step_size), None
    jumping = 0 if now.here.labels is None else size + JUMP_FREEDOM
    turning = 0 if latents is None else (len(latents) + 2) * latents.shape[1]
    counts = 2, 2 * slots, size + jumping, turning
    (uniforms, _), choices, (_, normals), spins, _ = random.Noise.of(
        key, sum(counts), _NOISE_STREAM
    ).split(*counts)
    if now.here.labels is not None:
        gumbels = -jnp.log(-jnp.log(choices.uniforms))
        label = jnp.argmax(now.here.labels.logs + gumbels[:slots]).astype("int32")
        jump = tuning.modes.propose(position, posterior.model.size, label, gumbels[slots:], normals)
        position = jnp.where(move == JUMP, jump.position, position)
    if state.households is not None and latents is not None:
        latents = jnp.where(move == ORDER, 0, latents)  # which puts each at its own mean
    fraction = jnp.minimum(_SHORTEST_STEP + _STEP_RAMP * uniforms[0], 1)
    step = jnp.where(move == HMC, tuning.step_size[label] * fraction, 0)
    steps = jnp.where(move == HMC, path_length(state), jnp.where(move == OWN, _OWN_STEPS, 1))
    spin, angle, own_chances = _turning(spins, move, step, state, posterior)
    return Proposal(
        now.here.revised(point=Point(position, latents)),
        label,
        jump,
        Point(normals[:size], spin),
        hmc.Path(steps * active, tuning.inverse_mass_root[label], step, angle),
        *_shifts(key, move, now, posterior),
        jnp.log(uniforms[1]),
        own_chances,
    )


def _latents_kinetic(momentum: Point) -> Float[Array, " H"]:
    return jnp.zeros(0) if momentum.latents is None else hmc.kinetic(momentum.latents, 0)


def _gain(move: Move, now: Progress, proposal: Proposal, end: Place, momentum: Point) -> Array:
    """Return the log acceptance ratio of a jump, or of HMC."""
    before, label, first = now.here.found.log_density, proposal.label, proposal.momentum
    more = hmc.kinetic(first.position) - hmc.kinetic(momentum.position)
    more += (_latents_kinetic(first) - _latents_kinetic(momentum)).sum()
    if (jump := proposal.jump) is not None:
        label, more = flow.select(move == JUMP, (jump.label, jump.log_ratio), (label, more))
        before = before if now.anchor is None else jnp.where(move == JUMP, now.height, before)
    gain = end.found.log_density - before + more
    gain += end.log_label(label) - now.here.log_label(proposal.label)
    return jnp.where(jnp.isfinite(gain), gain, -jnp.inf)


def settle(
    move: Move,
    active: Flag,
    now: Progress,
    proposal: Proposal,
    trajectory: tuple[Place, Point],
    state: State,
    posterior: Posterior,
) -> Progress:
    """Choose between a trajectory's start and its end."""

    def making(*kinds: int) -> Flag:
        return active & among(move, *kinds)

    (end, momentum), old = trajectory, now.here.found
    new, sloped = end.found, old.cases.slopes is not None
    gain = _gain(move, now, proposal, end, momentum)
    passed = (proposal.chance < gain) & posterior.allows(new)
    taken = making(REVIEW, LAND, *[REFRESH] * sloped) | making(JUMP, HMC) & passed
    gain, passed, taken = lax.optimization_barrier((gain, passed, taken))
    here = flow.select(taken, end.with_cases(order=None, point=None), now.here)
    rows, shift, variance, stale = taken, now.shift, now.variance, now.stale & ~making(REVIEW, LAND)
    if len(shift):
        better = new.cases.logs > proposal.threshold
        rows = jnp.where(making(REFRESH), better, rows)

        def refreshed(_: tuple[Shift, Array]) -> tuple[Shift, Array]:
            noise = posterior.noise(new.cases.logs - old.cases.logs)
            return jnp.where(better & active, proposal.shift, now.shift), noise

        shift, variance = flow.when(move == REFRESH, refreshed, (shift, variance))
        stale |= making(JUMP) & passed | making(REFRESH) & (not sloped)
    if now.anchor is not None:

        def drawn(shifts: tuple[Shift, Any]) -> tuple[Shift, Any]:
            assert new.cases.point is not None
            point = rule_of(move, state).shifted(new.cases.point, proposal.shift)
            return jnp.where(taken, point, shifts[0]), jnp.where(move == LEAVE, point, shifts[1])

        shift, anchor = flow.when(among(move, LEAVE, JUMP), drawn, (shift, now.anchor))
        height = jnp.where(making(WEIGH) | taken, new.log_density, now.height)
        now = now._replace(anchor=anchor, height=height)
    if proposal.own_chances is not None:
        gains = new.units.log_density - old.units.log_density
        gains += _latents_kinetic(proposal.momentum) - _latents_kinetic(momentum)
        gains = jnp.nan_to_num(gains, nan=-jnp.inf)
        each = jnp.where(making(OWN), proposal.own_chances < gains, taken)
        gains, each = lax.optimization_barrier((gains, each))
        rows = jnp.where(making(OWN), each[posterior.design.household], rows)
        here = here.revised(units=flow.select(each, new.units, old.units))
        now = now._replace(own_acceptance=jnp.exp(jnp.minimum(gains, 0)))  # OWN comes last
    return now._replace(
        here=here.with_cases(logs=jnp.where(rows, new.cases.logs, old.cases.logs)),
        order=now.order if new.cases.order is None else new.cases.order,
        shift=shift,
        stale=stale,
        jumped=now.jumped | making(JUMP) & passed,
        label=jnp.where(making(HMC), proposal.label, now.label),
        reviewed=jnp.where(making(REFRESH), old.gradient.position, now.reviewed),
        refreshed=jnp.where(making(HMC), old.gradient.position, now.refreshed),
        variance=variance,
        gain=jnp.where(making(HMC), gain, now.gain),
    )


def rule_of(move: Move, state: State) -> Any:
    """Return the lattice of a move. Where there are no shifts, jumps take the chain's own."""
    tuning = state.tuning
    if not len(state.shift):
        return tuning.rule
    return flow.select(among(move, WEIGH, JUMP), tuning.fine_rule, tuning.rule)
