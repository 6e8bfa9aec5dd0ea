"""One round: a path is moved to a mesh, solved there, and its errors are estimated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior import barrier as barriers
from lqjax.interior import bias, estimate
from lqjax.interior.angles import unwrapped
from lqjax.interior.conditions import Collocation, Iterate
from lqjax.interior.estimate import Sizes, Unresolved
from lqjax.interior.factors import Workspace
from lqjax.interior.infeasibility import Broken, worst_row
from lqjax.interior.iteration import Findings, Goal, Outcome, State, solve_on
from lqjax.interior.kinks import hidden_kinks
from lqjax.interior.mesh import STAGES, Mesh
from lqjax.interior.path import Path, clipped, transfer
from lqjax.interior.problem import Problem
from lqjax.interior.scales import Scales
from lqjax.interior.tactics import Tactics
from lqjax.interior.touches import Touches, taken_out
from lqjax.linalg.entries import largest, total
from lqjax.shapes import Count, Flag, Scalar, Times, Vector

# The error that the iteration may leave while the barrier is still high.
_LOOSE = 1e-2
_CHEAP_CONTROL = 1e-3
# A variable is faint below this share of the size at which it would tell.
_FAINT = 1e-2


class Start(NamedTuple):
    """A guess, and the mesh, barrier and scales with which to leave it."""

    path: Path
    #: Another, for a second try.
    other: Path
    touches: Touches | None
    mesh: Mesh
    barrier: Scalar
    scales: Vector
    #: The sizes that the model itself suggests, for variables that stay at zero.
    natural: Vector
    #: Whether no larger mesh will follow if this one proves too small.
    last: Flag | bool = False
    #: The start that there would be without a guess.
    without: "Start | None" = None


class Task(NamedTuple):
    problem: Problem
    start: Start
    #: As `refinement.distinct` gives them.
    breaks: Times
    rtol: Scalar

    @property
    def last_barrier(self) -> Scalar:
        """Where a row becomes active, the barrier moves u by about its square root. Elsewhere it
        moves u in proportion, and by far more than itself if u is a small part of the cost."""
        wanted = self.rtol * jnp.minimum(self.rtol, _CHEAP_CONTROL)
        return jnp.maximum(wanted, jnp.finfo(self.rtol.dtype).eps ** 0.9)


class Plan(NamedTuple):
    """What the next round starts from, and what it solves."""

    path: Path
    touches: Touches | None
    scales: Scales
    mesh: Mesh
    barrier: Scalar
    goal: Scalar
    #: Whether its mesh is the last one halved; and the cost on that.
    verifies: Flag
    cost: Vector
    nudge: Scalar
    tactics: Tactics


class Result(NamedTuple):
    mesh: Mesh
    #: How its rows were imposed, and the touches that it found.
    flatness: Array | None
    touches: Touches | None
    state: State
    found: Findings
    #: Infinite unless the round has verified its result.
    error: Scalar
    outcome: Count
    worst: Broken


class Round(NamedTuple):
    result: Result
    #: Its multipliers leave out those of the touches.
    path: Path
    cost: Vector
    unresolved: Unresolved
    #: The steps at which it has parted most from the round before.
    suspects: Array
    impulsive: Flag
    #: The error that is due to the barrier.
    bias: Scalar


def _goal(task: Task, plan: Plan) -> Goal:
    eps = jnp.finfo(task.rtol.dtype).eps
    last = plan.goal <= task.last_barrier
    leftover = jnp.maximum(jnp.where(last, task.rtol / 10, _LOOSE), 30 * eps)
    residual = jnp.where(last, task.rtol / 10, 1e-3)
    if task.problem.layout.inequalities:
        residual = jnp.minimum(residual, jnp.maximum(barriers.CENTRED * plan.goal, eps**0.45))
    return Goal(plan.goal, jnp.maximum(residual, eps**0.75), leftover)


def _nudged(stages: Array, plan: Plan, states: int) -> Array:
    """A smooth change of u that respects no symmetry."""
    index = np.arange(stages.shape[-1]) - states
    controls = (index >= 0) & (index < len(plan.scales.curvature))
    sizes = jnp.pad(plan.scales.z, (0, stages.shape[-1] - len(plan.scales.z)))
    t, phases = plan.mesh.points()[..., None], (index * 0.618 % 1).astype(stages.dtype)
    wave = (t - phases) * (t - 1.7 * phases - 0.2) * 4 - phases + 0.3
    return stages + jnp.where(controls, plan.nudge * sizes * wave, 0)


def _gain(problem: Problem) -> int:
    """What halving the steps is trusted to gain. It is 15 where all is smooth, and else erratic."""
    return 1 if problem.rough or problem.layout.inequalities else 2**STAGES // 2


def _sizes(
    task: Task,
    plan: Plan,
    on: Collocation,
    path: Path,
    state: State,
    found: Findings,
    work: Workspace,
) -> tuple[Sizes, Scalar]:
    """What errors are measured against, and the barrier's error against each variable's own size.

    A variable that only the barrier keeps from zero has no size of its own for a mesh to resolve,
    so it gets the least at which its bias would pass. A check allows that only for a faint one,
    and only once the barrier can fall no further.
    """
    sizes = Sizes.of(path, state.now.z, on.cost(found.about.values), found.scales, task.rtol)
    if not on.problem.layout.inequalities:
        return sizes, jnp.zeros_like(task.rtol)
    own, reported = (sizes.extent(on.mesh, a) for a in bias.shift(on, state, found, work))
    natural = jnp.maximum(found.scales.telling, task.start.natural)
    excused = (plan.goal < bias.least_barrier(own.dtype) / 2) & (sizes.z < _FAINT * natural)
    # The round that is checked had ten times the barrier.
    share = jnp.where(plan.verifies, 10 * excused, 1)
    least = jnp.minimum(share * 2 * jnp.maximum(own, reported) / task.rtol, natural)
    # A control that is reported on its bound shows no bias, and yet has only the barrier's size.
    held = jnp.where(own > sizes.z / 4, own, reported)
    return sizes._replace(z=jnp.maximum(sizes.z, least)), largest(held / sizes.z)


def _errors(
    task: Task,
    plan: Plan,
    on: Collocation,
    now: Iterate,
    sizes: Sizes,
    found: Findings,
    path: Path,
    before: Array,
    active: Array,
) -> tuple[Scalar, Unresolved, Array]:
    """That of `path`, if it verifies what was `before` at its stages; its steps' own; and the steps
    that are suspected of the former."""
    cost, gain, width = on.cost(found.about.values), _gain(on.problem), len(plan.scales.z)
    suspects = estimate.suspects(path, before, found.scales)
    before = clipped(on.problem, on.mesh.points(), before[..., :width])
    change, peaks = estimate.change(on, before, path.table[:, 1:, :width], sizes)
    change = jnp.maximum(change, largest((cost - plan.cost) / sizes.cost))
    local, lasting = estimate.unresolved(on, path, sizes, task.breaks, estimate.switches(active))
    if on.problem.kinked:
        lasting = jnp.maximum(lasting, hidden_kinks(on, now, found.scales))
    own, breaches = Unresolved(local / gain, lasting), estimate.breaches(on, path, sizes)
    # Both meshes miss alike a kink just after an edge that they share, but `own` shows it.
    errors = change / gain + found.leftover, own.worst() / 2, 2 * largest(breaches.anywhere)
    lasting = jnp.maximum(lasting, 2 * (breaches.anywhere - 1.5 * breaches.at_stages))
    if on.problem.rough:
        lasting = jnp.maximum(lasting, estimate.kinks(path, found.scales, active))
    return (
        jnp.stack(errors).max(),
        own._replace(lasting=lasting),
        suspects | (peaks & (change > task.rtol)),
    )


def _calmed(path: Path, impulses: Array, states: int) -> Path:
    """Players who part push their controls hard on the way, and one may be left at an impulse
    that the equilibrium does not need. The next round starts with its average instead."""
    columns = slice(states, states + impulses.shape[1])
    u = path.table[..., columns]
    average = total(path.mesh.weights[..., None] * u[:, 1:], (0, 1))
    calm = jnp.where(impulses[:, None], average, u)
    return path._replace(table=path.table.at[..., columns].set(calm))


def _outset(task: Task, plan: Plan) -> tuple[Collocation, Array, Iterate]:
    """The last path at the stages of the new mesh, and the iterate that it gives there."""
    on = Collocation.of(task.problem, plan.mesh)
    stages = _nudged(plan.path.at(plan.mesh.points()), plan, task.problem.layout.states)
    start = transfer(on, stages, plan.path.final_multiplier, plan.barrier, plan.scales)
    if plan.touches is not None:
        on, start = plan.touches.imposed(on, start)
    return on, stages, start


def _review(
    task: Task,
    plan: Plan,
    on: Collocation,
    before: Array,
    state: State,
    found: Findings,
    work: Workspace,
) -> Round:
    now, active = (
        unwrapped(on, state.now, found.scales),
        estimate.active_rows(on, state.now, state.scales),
    )
    touches, now = taken_out(on, now, active) if task.problem.can_touch else (None, now)
    path = Path.of(on, now, found.about, state.scales)
    sizes, held = _sizes(task, plan, on, path, state, found, work)
    error, unresolved, suspects = _errors(task, plan, on, now, sizes, found, path, before, active)
    concave = estimate.impulses(found.about, unresolved, found.scales)
    u = now.z[..., task.problem.layout.states :]
    impulses = concave | estimate.spikes(on.mesh, u, found.about, unresolved, found.scales)
    # An average over time would hide an impulse.
    unresolved = unresolved._replace(local=jnp.maximum(unresolved.local, impulses.any(1)))
    error = jnp.maximum(error, impulses.any())
    error = jnp.where(plan.verifies & (state.outcome == Outcome.CONVERGED.value), error, jnp.inf)
    worst = worst_row(on, state.now, found.about, found.scales, task.rtol)
    outcome = jnp.where(worst.hopeless, jnp.int32(Outcome.INFEASIBLE.value), state.outcome)
    result = Result(plan.mesh, on.flatness, touches, state, found, error, outcome, worst)
    if task.problem.layout.is_game:
        path = _calmed(path, concave, task.problem.layout.states)
    cost = on.cost(found.about.values)
    return Round(result, path, cost, unresolved, suspects, impulses.any(), held)


def take_round(task: Task, plan: Plan) -> Round:
    on, before, start = _outset(task, plan)
    known = plan.barrier, plan.scales, task.start.natural, _goal(task, plan), plan.tactics
    return _review(task, plan, on, before, *solve_on(on, start, *known))
