"""The collapsed sampler's transition: the loop over the moves in `moves.py`."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from smnp_jax.model import flow, random
from smnp_jax.model.design import Design
from smnp_jax.model.draws import Draws
from smnp_jax.model.error_terms.base import Order, Shift
from smnp_jax.model.integration.lattice import SLOPES, Wanted
from smnp_jax.model.posterior import posterior_of
from smnp_jax.model.posterior.base import Integration, Logs, Point, Slopes, Standing
from smnp_jax.model.small import product
from smnp_jax.model.specification import Model
from smnp_jax.samplers import hmc
from smnp_jax.samplers.collapsed import moves
from smnp_jax.samplers.collapsed.labels import Labelling
from smnp_jax.samplers.collapsed.moves import Move, Place, Progress, among
from smnp_jax.samplers.collapsed.population import population_move
from smnp_jax.samplers.collapsed.state import ROUND, Info, State
from smnp_jax.samplers.protocol import Probe

# Up to this many inequalities each case keeps its slopes, so that a refresh picks between old and
# new ones and no gradient follows it. They grow as the square, and longer paths gain less by it.
_MOST_KEPT = 8
_POPULATION_STREAM = 1  # of a step's own key
_FIRST_JUMP = 16  # among the numbers of a step's keys, after those of its other moves


class Chain(NamedTuple):
    """A state with its evaluation, which is `current` if the last step left it valid.

    No file keeps that. Evaluating again gives the same bits, so a chunk may end at any step.
    """

    state: State
    here: Place
    current: Bool[Array, ""]


class _Evaluating(NamedTuple):
    """What an evaluation takes beside its point."""

    key: PRNGKeyArray
    move: Move
    order: Order
    shift: Shift
    logs: Logs
    slopes: Slopes | None
    threshold: Logs


class Collapsed:
    """The steps on one posterior, within one trace. A `probe` that is active makes no move."""

    def __init__(self, design: Design, model: Model, probe: Probe | None = None) -> None:
        self._posterior, self._probe, parts = (
            posterior_of(design, model),
            probe,
            model.specification,
        )
        self._probing = False if probe is None else probe.active
        self._labelled = Labelling.of(parts).size
        self._shifted = self._posterior.lattice_dimension > 0
        few = parts.households is None and parts.errors.constraints <= _MOST_KEPT
        self._keeps_slopes = self._shifted and few
        self._evaluate = jax.jit(self._place)  # so that its shapes and its use share one trace

    def _place(self, point: Point, given: _Evaluating, state: State) -> Place:
        move, posterior, wanted, standing = given.move, self._posterior, SLOPES, None
        if self._shifted:
            plain = moves.ORDER, moves.LEAVE, moves.WEIGH, moves.JUMP
            plain += (moves.REFRESH,) * (not self._keeps_slopes)  # type: ignore[assignment]
            drawing = among(move, moves.LEAVE, moves.JUMP) if self._labelled else False
            wanted = Wanted(~among(move, *plain), drawing, given.key)
        if given.slopes is not None:
            standing = Standing(given.logs, given.slopes, given.threshold, move == moves.REFRESH)
        rule, ordering = moves.rule_of(move, state), move == moves.ORDER
        how = Integration(given.order, given.shift, rule, wanted, ordering, standing)
        if (households := state.households) is not None:
            posterior = replace(posterior, sites=households.sites)  # type: ignore[call-arg]
            pinned = among(move, moves.REVIEW, moves.REFRESH, moves.LAND)
            how = how._replace(effects=households.effects, pinned=pinned)
        found = posterior.evaluate(point, how._replace(by_sites=self._probing))
        if not self._labelled:
            return Place(found, None)
        size = jnp.minimum(self._labelled, posterior.model.size)
        return Place(found, state.tuning.modes.labels(point.position[: self._labelled], size))

    def enter(self, state: State) -> Chain:
        state, logs = jax.tree.map(jnp.asarray, state), jnp.asarray(state.case_log_likelihood)
        if (probe := self._probe) is not None:
            logs = jnp.where(probe.active & probe.reorder, -jnp.inf, logs)
            state = state._replace(position=jnp.where(probe.active, probe.position, state.position))
        slopes = None
        if self._keeps_slopes:
            inputs = jax.eval_shape(self._posterior.model.errors.at, state.position).inputs
            sizes = self._posterior.design.layout.dimension, len(inputs)
            slopes = tuple(jnp.zeros((x, len(logs)), logs.dtype) for x in sizes)
        point = Point(state.position, _latents(state))
        key, move = jnp.zeros(2, "uint32"), jnp.zeros((), "int32")
        given = _Evaluating(key, move, state.order, state.shift, logs, slopes, logs)  # type: ignore[arg-type]
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._evaluate, point, given, state))
        here = blank.revised(point=point).with_cases(logs=logs, order=None, point=None)
        return Chain(state, here, jnp.zeros((), bool))

    def leave(self, chain: Chain) -> State:
        found = chain.here.found
        theta = chain.state.theta._replace(
            beta=self._posterior.model.stated(chain.state.theta.beta)
        )
        return chain.state._replace(theta=theta, case_log_likelihood=found.cases.logs)

    def record(self, chain: Chain) -> Draws:
        return self._posterior.draw(chain.here.found)

    def _reviewing(self, chain: Chain) -> tuple[Any, Any]:
        """Say whether the cases are to be ordered, and whether the gradient is needed at once."""
        state, unordered = chain.state, jnp.isneginf(chain.here.found.cases.logs[0])
        if (households := state.households) is None:
            return unordered, jnp.ones((), bool)
        measuring = (households.pause > 0) & (state.steps % jnp.maximum(households.pause, 1) == 0)
        unordered |= households.reorder
        return unordered, unordered | measuring | self._probing

    def _moves(self, key: PRNGKeyArray, chain: Chain) -> Progress:
        (state, here, current), posterior, tuning = chain, self._posterior, chain.state.tuning
        (unordered, reviewing), moving = self._reviewing(chain), jnp.logical_not(self._probing)
        due = (tuning.jump_period > 0) & (state.steps % jnp.maximum(tuning.jump_period, 1) == 0)
        due &= moving & bool(self._labelled) & (state.steps >= ROUND)  # once warm-up has had a say

        def wanted(now: Progress, tries: Int[Array, ""]) -> Bool[Array, " moves"]:
            each = {
                moves.ORDER: unordered & bool(len(state.order)),
                moves.REVIEW: reviewing & ~current,
                moves.REFRESH: moving & self._shifted,
                moves.LEAVE: due & self._shifted,
                moves.WEIGH: due & self._shifted,
                moves.JUMP: due & (tries < tuning.attempts),
                moves.LAND: moving & now.stale,
                moves.HMC: moving,
                moves.OWN: moving & (state.households is not None),
                moves.DONE: True,
            }
            return jnp.stack([each[move] for move in sorted(each)])

        def following(first: Move, tries: Int[Array, ""], now: Progress) -> tuple[Any, ...]:
            """Under `vmap`, all chains take the move that any wants, and the others stand by."""
            own = wanted(now, tries)
            move = jnp.argmax(flow.in_any_lane(own) & (jnp.arange(len(own)) >= first))
            return move.astype("int32"), own[move], tries, now

        def make(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            move, active, tries, now = carry
            jumping = move == moves.JUMP
            own = random.fold_in(key, jnp.where(jumping, _FIRST_JUMP + tries, move))
            proposal = moves.propose(own, move, active, now, state, posterior)
            logs, slopes, *_ = now.here.found.cases
            given = _Evaluating(
                own, move, now.order, proposal.shift, logs, slopes, proposal.threshold
            )

            def phase(place: Place) -> tuple[Point, Point]:
                (point, latents), pull = place.found.point, place.found.gradient.latents
                pull = jax.tree.map(lambda x, y: x / posterior.latent_weights + y, pull, latents)
                return Point(point, latents), Point(place.gradient(proposal.label), pull)

            points = None if now.anchor is None else jnp.zeros(len(logs), "int32")
            start = proposal.start.with_cases(order=now.order, point=points)
            trajectory = hmc.leapfrog(
                lambda x: self._evaluate(x, given, state), phase, start, *proposal[3:5]
            )
            now = moves.settle(move, active, now, proposal, trajectory, state, posterior)
            return following(move + ~jumping, tries + jumping, now)

        zero, none = jnp.zeros(()), jnp.zeros((), "int32")
        first = Progress(
            here=here,
            order=state.order,
            shift=state.shift,
            stale=~current,
            anchor=state.shift if self._shifted and self._labelled else None,
            height=zero,
            jumped=zero > 0,
            label=state.label,
            reviewed=state.gradient,
            refreshed=state.gradient,
            variance=zero,
            gain=zero,
            own_acceptance=state.households and state.households.log_step,
        )
        return lax.while_loop(lambda x: x[0] < moves.DONE, make, following(none, none, first))[3]

    def _info(self, chain: Chain, done: Progress) -> Info:
        state, found, noise = chain.state, done.here.found, jnp.zeros(())
        if self._shifted:  # only where θ stayed put do the shifts alone account for the change
            change = product(
                done.refreshed - done.reviewed, state.tuning.inverse_mass_root[done.label]
            )
            measured = self._reviewing(chain)[1] & ~done.jumped
            noise = jnp.where(measured, hmc.kinetic(change) / self._posterior.model.size, 0)
        return Info(
            acceptance=jnp.exp(jnp.minimum(done.gain, 0)),
            diverging=(done.gain < -hmc.DIVERGENCE).astype(float),
            jumped=done.jumped.astype(float),
            mode=state.tuning.family[done.label],
            label=done.label,
            leapfrog_steps=moves.path_length(state).astype(float),
            points=state.tuning.rule.size,
            log_density=found.log_density + done.here.log_label(done.label),
            variance=done.variance,
            noise=noise,
            position=found.point.position,
            gradient=done.here.gradient(done.label),
        )

    def step(self, key: PRNGKeyArray, chain: Chain) -> tuple[Chain, Info]:
        """Refresh the shifts, perhaps jump to another mode, and move θ and any households."""
        done, state = self._moves(key, chain), chain.state
        info, households = self._info(chain, done), state.households
        found = population_move(key, _POPULATION_STREAM, done.here.found, self._posterior)
        if households is not None and done.own_acceptance is not None:
            sums, settled = (
                households.sums.add(found.units, done.own_acceptance),
                jnp.zeros((), bool),
            )
            households = households._replace(
                effects=found.units.effects, sums=sums, reorder=settled
            )
        moved = state._replace(
            theta=self._posterior.theta(found),
            position=found.point.position,
            gradient=info.gradient,
            label=done.label,
            order=done.order,
            shift=done.shift,
            steps=state.steps + 1,
            households=households,
            shocks=None if state.shocks is None else found.point.latents,
        )
        return Chain(moved, done.here._replace(found=found), jnp.asarray(households is None)), info


def _latents(state: State) -> Array | None:
    """Those of households are found from their effects, by the first evaluation."""
    return state.shocks if state.households is None else jnp.zeros_like(state.households.effects)


def step(key: PRNGKeyArray, state: State, design: Design, prior: Model) -> tuple[State, Info]:
    """Refresh the shifts, perhaps jump to another mode, and move θ and any households."""
    steps = Collapsed(*jax.tree.map(jnp.asarray, (design, prior)))
    chain, info = steps.step(key, steps.enter(state))
    return steps.leave(chain), info
