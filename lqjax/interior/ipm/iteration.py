"""The interior-point iteration on one mesh.

Each turn linearises the conditions, stops if their residual is small, lowers the barrier if its
own problem is nearly solved, and takes a step. Where steps fail far from feasibility, the same
iteration minimises the squares of the broken rows until they are ten times smaller.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqjax.interior.driver import branch, repeat, step
from lqjax.interior.feedback.laws import Laws
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.barrier import reset
from lqjax.interior.ipm.game_search import Play
from lqjax.interior.ipm.line import Origin
from lqjax.interior.ipm.log import Entry, log
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.ipm.regularisation import flat
from lqjax.interior.ipm.step import Aim, Move, Step, find_move
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised, Residual
from lqjax.interior.scheme.scales import Scales, measure
from lqjax.linalg.entries import largest
from lqjax.passes.shared.report import first_cause
from lqjax.shapes import Count, Flag, Scalar, Vector
from lqjax.tracing.trees import select, zeros_like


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


class Goal(NamedTuple):
    """Where to stop. All is free of units."""

    barrier: Scalar
    residual: Scalar
    #: The error that the iteration may leave in x and u.
    leftover: Scalar
    #: The iterations of earlier rounds, and the most in all.
    earlier: Count
    most: Count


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
        last, flags = Step.none(method, now, play, floor), (yes, yes, none, ~yes)
        return cls(method, now, barrier, scales, last, *flags, zero, zero + 1, none, none, laws)

    def subproblem(self, on: Collocation) -> Subproblem:
        on = on if self.laws is None else on._replace(gains=self.laws.gains)
        return Subproblem(on, self.scales, self.barrier, self.restoring, self.method.barrier)

    def origin(self, on: Collocation) -> Origin:
        return Origin(self.subproblem(on), self.now)


class Findings(NamedTuple):
    """What is known at an iterate, before any step from it."""

    about: Linearised
    cost: Vector
    #: Its own, which may differ from those that are held.
    scales: Scales
    residual: Scalar
    #: Of the problem itself, also while feasibility is restored.
    violation: Scalar
    leftover: Scalar


def _changes(new: Scales, old: Scales) -> Vector:
    return jnp.append(new.z / old.z, new.costs / old.costs)


def _rescaled(state: State, scales: Scales, broken: Scalar) -> State:
    """With new scales, if the filter starts over anyway or the iterate has left the old behind."""
    old, outgrown = state.scales, state.method.limits.outgrown
    scales = scales._replace(costs=jnp.where(state.restoring, old.costs, scales.costs))
    changes = _changes(scales, old)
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


def _leftover(state: State, residual: Scalar) -> Scalar:
    """A whole Newton step shrinks the error by at least the root of what the residual gains."""
    last = state.last
    gains = last.whole & (residual < last.residual)
    return last.norm * jnp.where(gains, jnp.sqrt(residual / last.residual), 1)


def _outcome(
    on: Collocation, state: State, found: Findings, goal: Goal, stationary: Flag, first: Vector
) -> Count:
    cost, curvature, limits = found.cost, largest(found.about.diagonal), state.method.limits
    convex = state.last.shifts.is_convex
    diverged = (largest(state.scales.z / first) > limits.diverged) & (found.violation < 1e-2)
    spent = (state.iterations >= limits.iterations) | (state.last.short > limits.stalled)
    # Players who answer each other can spiral outwards while every cost rises.
    spent |= diverged & on.layout.is_game
    if state.laws is not None:
        spent |= state.laws.spent(state.iterations)
    # If steps from a stationary point are cut short, what is left counts towards the error.
    stuck = (state.last.residual <= goal.residual) & (state.last.length < 0.5)
    settled = (found.leftover <= goal.leftover) | (stuck & (found.leftover < 10 * goal.leftover))
    least = (stationary | spent) & (found.residual < found.violation / 10)
    return first_cause(
        (~jnp.isfinite(found.residual + cost.sum() + curvature), Outcome.NOT_FINITE),
        ((stationary | spent) & (state.laws is not None and ~state.laws.exist), Outcome.NO_LAW),
        (least & state.restoring, Outcome.INFEASIBLE),
        (stationary & ~state.restoring & convex & settled, Outcome.CONVERGED),
        (diverged & jnp.any(cost < -state.scales.costs / 100), Outcome.UNBOUNDED),
        (goal.earlier + state.iterations >= goal.most, Outcome.EXHAUSTED),
        (spent, Outcome.STALLED),
    )


def _switched(state: State, violation: Scalar, tolerance: Scalar) -> State:
    """Where steps fail, a barrier that is low for the violation is raised. If it is not low,
    feasibility is restored, until that has gained."""
    now, last, restoring, method = state.now, state.last, state.restoring, state.method
    stuck = (last.short >= method.limits.jammed) | ((last.short > 1) & (last.length == 0))
    stuck &= ~restoring & (violation > tolerance)
    barrier = jnp.maximum(state.barrier, method.barrier.first * jnp.minimum(violation, 1))
    # Where the rows are all but met, it is the bounds that are in the way.
    crowded = (violation < method.limits.met) & (not state.scales.layout.is_game)
    eased = jnp.minimum(method.limits.eased * state.barrier, method.barrier.coarse)
    barrier = jnp.where(crowded, jnp.maximum(barrier, eased), barrier)
    most = jnp.where(crowded, method.limits.raises, 1)
    enters = stuck & ((state.raised >= most) | (barrier < 10 * state.barrier))
    leaves = restoring & (violation < state.restored_from / method.limits.restored)
    unpriced = now._replace(costate=zeros_like(now.costate), multiplier=zeros_like(now.multiplier))
    switched = state._replace(
        now=select(enters | leaves, unpriced, now),
        barrier=barrier,
        last=last._replace(short=0 * last.short, length=0 * last.length),
        # New slacks would break rows that are all but met.
        fresh=enters | leaves | ~crowded,
        forgets=jnp.asarray(True),
        raised=jnp.where(stuck & ~enters, state.raised + 1, 0),
        restoring=enters,
        restored_from=violation,
    )
    return select((stuck | leaves) & (state.outcome == Outcome.RUNNING.value), switched, state)


def _renewed(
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


def _lowered(
    problem: Subproblem, now: Iterate, about: Linearised, residual: Residual, barrier: Scalar
) -> tuple[Iterate, Residual]:
    """The iterate and its `residual` in `problem`, as they are for a lower `barrier`."""
    if problem.on.layout.soft:
        # While feasibility is restored, the prices fall with the barrier.
        share = jnp.where(problem.restoring & problem.on.is_soft, barrier / problem.barrier, 1)
        now = now._replace(multiplier=share * now.multiplier)
        return now, problem._replace(barrier=barrier).residual(now, about)
    lift = jnp.where(problem.on.is_inequality, (problem.barrier - barrier) * problem.row_costs, 0)
    tightening = problem.objective.relaxation * (1 - barrier / problem.barrier)
    return now, residual._replace(
        complementarity=residual.complementarity + lift, rows=residual.rows + tightening
    )


def _progress(
    problem: Subproblem, state: State, found: Findings, goal: Goal, noise: Scalar
) -> tuple[Flag, Scalar]:
    """Whether the iterate is stationary at the last barrier; and the barrier for the next step.

    While feasibility is restored, the last is where the least squares of the rows have settled.
    """
    rules, limits = state.method.barrier, state.method.limits
    squares = limits.settled * jnp.minimum(found.violation, 1) ** 2
    last = jnp.where(problem.restoring, squares, goal.barrier)
    arrived = state.barrier <= jnp.where(problem.restoring, 2 * last, last)
    arrived |= not problem.on.layout.inequalities
    allowed = jnp.where(problem.restoring, limits.settled * found.violation, goal.residual)
    residual = jnp.where(found.residual <= noise, 0, found.residual)
    # A residual that is small against scales that are too large says nothing.
    fitting = problem.restoring | (
        _changes(found.scales, state.scales).min() >= 1 / limits.outgrown
    )
    # Rounding can keep the residual above a very low barrier.
    rounded = jnp.where(problem.restoring, 0, goal.residual / 10)
    centred = residual <= jnp.maximum(rules.centred * state.barrier, rounded)
    falls = ~arrived & ~state.fresh & centred
    barrier = jnp.where(falls, rules.lowered(state.barrier, last), state.barrier)
    return arrived & fitting & (residual <= allowed), barrier


class _Examined(NamedTuple):
    running: Flag
    #: Less the last step, and less the linearisation. Python pays for each array that it is given.
    state: State
    found: Findings
    aim: Aim
    #: The violation that counts as none.
    tolerance: Scalar


@step()
def _examine(
    on: Collocation, goal: Goal, first: Vector, state: State, about: Linearised
) -> _Examined:
    state, scales = _renewed(on, state, first, about)
    problem, now = state.subproblem(on), state.now
    residual, noise = problem.residual(now, about), problem.residual_noise(now)
    size = problem.size(residual)
    violation = problem.violation(residual.defects, now.unmet(problem.rows(about.values)))
    whole = size if state.laws is None else size + state.laws.residual(on, now, about, state.scales)
    cost = on.cost(about.values) + on.penalty(now, about.values)
    found = Findings(about, cost, scales, whole, violation, _leftover(state, whole))
    stationary, barrier = _progress(problem, state, found, goal, noise)
    outcome = _outcome(on, state, found, goal, stationary, first)
    resting = stationary & (size <= 100 * flat(size.dtype))
    forgets = state.forgets | (barrier < state.barrier)
    now, residual = _lowered(problem, now, about, residual, barrier)
    state = state._replace(now=now, barrier=barrier, fresh=jnp.asarray(False), outcome=outcome)
    return _Examined(
        outcome == Outcome.RUNNING.value,
        state._replace(last=None),  # type: ignore[arg-type]
        found._replace(about=None),  # type: ignore[arg-type]
        Aim(residual, size, resting, forgets, goal.leftover / 1000),
        jnp.maximum(goal.residual, 10 * noise),
    )


@step()
def _advance(on: Collocation, seen: _Examined, move: Move) -> tuple[Flag, State, Scalar]:
    """Whether the iteration goes on, its next state, and the step length."""
    state = seen.state
    now, last = move.taken(state.method, state.origin(on), seen.aim, state.last)
    saddle = seen.aim.stationary & ~last.shifts.is_convex
    if not on.layout.is_game:
        # Steps that still go somewhere leave a saddle by themselves.
        saddle &= (last.norm <= seen.aim.negligible) | ((last.length == 0) & (last.short > 2))
    state = state._replace(
        now=now,
        last=last,
        forgets=last.length == 0,
        iterations=state.iterations + 1,
        outcome=jnp.where(saddle, jnp.int32(Outcome.SADDLE.value), state.outcome),
    )
    state = _switched(state, seen.found.violation, seen.tolerance)
    weight = state.subproblem(on).objective.weight
    return ~saddle, state._replace(weight=weight), last.length


class Turn(NamedTuple):
    """What one turn hands to the next. It overwrites the last two."""

    state: State
    about: Linearised
    work: Workspace

    @classmethod
    def start(cls, on: Collocation, state: State) -> "Turn":
        return cls(state, Linearised.blank(on.layout, on.mesh), Workspace.blank(on))


class Iteration(NamedTuple):
    problem: Problem
    on: Collocation
    goal: Goal
    #: The scales of a cold start.
    first: Vector
    verbose: bool

    def run(self, first: Turn) -> tuple[State, Findings, Workspace]:
        (state, about, work), found = repeat(self._turn, first)
        return state, found._replace(about=about), work

    def _turn(self, last: Turn) -> tuple[Flag, Turn, Findings]:
        problem, on, state = self.problem, self.on, last.state
        if state.laws is not None:
            known = on, state.now, state.scales, state.last, self.goal.residual
            state = state._replace(laws=state.laws.renewed(problem, *known))
        held = state.subproblem(on).on
        about = oracle.linearised(problem, held, state.now, state.weight, last.about)
        seen = _examine(on, self.goal, self.first, state, about)
        seen = seen._replace(state=seen.state._replace(last=state.last))
        stays = lambda: (seen.running, seen.state, last.work)
        goes_on, state, work = branch(
            seen.running, lambda: self._step(seen, about, last.work), stays
        )
        return goes_on, Turn(state, about, work), seen.found

    def _step(
        self, seen: _Examined, about: Linearised, work: Workspace
    ) -> tuple[Flag, State, Workspace]:
        before, found = seen.state, seen.found
        at = before.origin(self.on)
        move, work = find_move(self.problem, before.method, at, about, seen.aim, before.last, work)
        goes_on, state, length = _advance(self.on, seen, move)
        iterate = found.cost, found.residual, found.violation, before.barrier
        taken = length, move.direction.shift, self.on.mesh.steps
        log(Entry(self.goal.earlier, state.iterations, *iterate, *taken), self.verbose)
        return goes_on, state, work
