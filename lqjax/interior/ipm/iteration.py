"""The interior-point iteration on one mesh.

Each turn linearises the conditions, stops if their residual is small, lowers the barrier if its
own problem is nearly solved, and takes a step. Where steps fail far from feasibility, the same
iteration minimises the squares of the broken rows until they are ten times smaller.
"""

from typing import NamedTuple

import jax.numpy as jnp

from lqjax.interior.driver import branch, repeat, step
from lqjax.interior.ipm.log import Entry, log
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.ipm.recovery import smoothed, switched
from lqjax.interior.ipm.regularisation import flat
from lqjax.interior.ipm.state import Outcome, State, changes_of, renewed
from lqjax.interior.ipm.step import Aim, Move, find_move
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised, Residual
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest
from lqjax.passes.shared.report import first_cause
from lqjax.shapes import Count, Flag, Scalar, Vector


class Goal(NamedTuple):
    """Where to stop. All is free of units."""

    barrier: Scalar
    residual: Scalar
    #: The error that the iteration may leave in x and u.
    leftover: Scalar
    #: The iterations of earlier rounds, and the most in all.
    earlier: Count
    most: Count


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
        changes_of(found.scales, state.scales).min() >= 1 / limits.outgrown
    )
    # Rounding can keep the residual above a very low barrier.
    rounded = jnp.where(problem.restoring, 0, goal.residual / 10)
    closely = state.careful & (state.barrier > rules.coarse) & ~problem.restoring
    near = jnp.where(closely, rules.closely * state.barrier, rules.centred * state.barrier)
    falls = ~arrived & ~state.fresh & (residual <= jnp.maximum(near, rounded))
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
    state, scales = renewed(on, state, first, about)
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
    state = smoothed(state) if on.layout.inequalities and not on.layout.is_game else state
    state = switched(state, seen.found.violation, seen.tolerance)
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
