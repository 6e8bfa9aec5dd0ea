"""What the iteration carries from one turn to the next, and how its scales follow the iterate."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqjax.interior.feedback.laws import Laws
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.barrier import reset
from lqjax.interior.ipm.game_search import Play
from lqjax.interior.ipm.line import Origin
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.ipm.step import Step
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.scales import Scales, measure
from lqjax.shapes import Count, Flag, Scalar, Vector
from lqjax.tracing.trees import select


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    SADDLE = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NOT_FINITE = 5
    STALLED = 6
    #: The Riccati equation of a feedback game has no solution about the path.
    NO_LAW = 7
    #: A control grows into an impulse as the mesh is refined.
    IMPULSIVE = 8
    #: The solve has taken all the iterations that it was allowed.
    EXHAUSTED = 9


class State(NamedTuple):
    method: InteriorPoint
    now: Iterate
    #: μ, over the scale of the cost.
    barrier: Scalar
    #: They are held while the filter lasts.
    scales: Scales
    last: Step
    #: Whether the slacks are yet to be set, and whether the filter is to start over.
    fresh: Flag
    forgets: Flag
    #: Whether the barrier has risen to smooth a concave model, and so is followed closely.
    careful: Flag
    #: How often the barrier has been raised, since feasibility was last restored.
    raised: Count
    #: Whether feasibility is being restored; and the violation at which that began.
    restoring: Flag
    restored_from: Scalar
    #: That of the costs in the `Objective`.
    weight: Scalar
    iterations: Count
    outcome: Count
    laws: Laws | None

    @classmethod
    def start(
        cls,
        method: InteriorPoint,
        now: Iterate,
        barrier: Scalar,
        scales: Scales,
        tactics: Tactics,
        floor: Scalar,
    ) -> "State":
        """The slacks of `now` are ignored."""
        yes, zero, none = jnp.asarray(True), jnp.zeros_like(barrier), jnp.int32(0)
        play = Play.start(tactics.residual_only, zero.dtype) if scales.layout.is_game else None
        laws = Laws.start(scales.layout, now, tactics) if scales.layout.feedback else None
        last, flags = Step.none(method, now, play, floor), (yes, yes, ~yes, none, ~yes)
        return cls(method, now, barrier, scales, last, *flags, zero, zero + 1, none, none, laws)

    def subproblem(self, on: Collocation) -> Subproblem:
        on = on if self.laws is None else on._replace(gains=self.laws.gains)
        return Subproblem(on, self.scales, self.barrier, self.restoring, self.method.barrier)

    def origin(self, on: Collocation) -> Origin:
        return Origin(self.subproblem(on), self.now)


def changes_of(new: Scales, old: Scales) -> Vector:
    return jnp.append(new.z / old.z, new.costs / old.costs)


def _rescaled(state: State, scales: Scales, broken: Scalar) -> State:
    """With new scales, if the filter starts over anyway or the iterate has left the old behind."""
    old, outgrown = state.scales, state.method.limits.outgrown
    scales = scales._replace(costs=jnp.where(state.restoring, old.costs, scales.costs))
    changes = changes_of(scales, old)
    # Only an iterate that meets its rows, after a long step, shows that a scale is too large.
    trusted = (state.last.length > 0.5) & (state.last.norm < 1) & (broken < state.method.limits.met)
    if scales.layout.is_game:
        trusted &= state.last.shifts.is_convex
    if scales.layout.free_horizon:
        # So does a horizon that has shrunk, since all that the guess moved by grew with it.
        trusted |= (changes[scales.layout.own_states] < 1 / outgrown) & ~state.restoring
    off = (changes.max() > outgrown) | (trusted & (changes.min() < 1 / outgrown))
    least = jnp.where(state.iterations == 0, 0, jnp.where(trusted, outgrown**-2, 1))
    held = jax.tree.map(lambda new, old: jnp.maximum(new, least * old), scales, old)
    held, forgets = held._replace(curvature=scales.curvature), state.forgets | off
    return state._replace(scales=select(forgets, held, old), forgets=forgets)


def renewed(
    on: Collocation, state: State, first: Vector, about: Linearised
) -> tuple[State, Scales]:
    """With new scales and slacks where they are due; and the iterate's own scales."""
    held = state.subproblem(on)
    scales = measure(on, state.now, about, state.scales, first)
    state = _rescaled(state, scales, held.broken(state.now.unmet(held.rows(about.values))))
    problem, rules = state.subproblem(on), state.method.barrier
    rows, price = problem.rows(about.values), problem.objective.price
    known = on, state.now, rows, state.barrier, state.scales
    centred = rules.with_slacks(*known) if price is None else rules.with_elastics(*known, price)
    if price is not None:
        # New scales may have cut the prices.
        overpaid = jnp.any(on.is_soft & (state.now.multiplier > price))
        state = state._replace(fresh=state.fresh | (state.restoring & overpaid))
    now = select(state.fresh, centred, reset(on, state.now, rows))
    return state._replace(now=now), scales
