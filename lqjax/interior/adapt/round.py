"""One round: a path is moved to a mesh, solved there, and its errors are estimated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.adapt import bias, estimate
from lqjax.interior.adapt.estimate import Sizes, Unresolved
from lqjax.interior.adapt.infeasibility import Broken, worst_row
from lqjax.interior.adapt.touches import Touches, taken_out
from lqjax.interior.driver import step
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.iteration import Findings, Goal, Iteration, Turn
from lqjax.interior.ipm.state import Outcome, State
from lqjax.interior.layout import Layout
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle import probes
from lqjax.interior.oracle.angles import periods_of, unwrapped
from lqjax.interior.oracle.kinks import hidden_kinks
from lqjax.interior.oracle.probes import Excess
from lqjax.interior.problem import Frame, Problem
from lqjax.interior.scheme.conditions import Collocation, Iterate, Linearised
from lqjax.interior.scheme.crossings import Crossings, sides
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Path, clipped, transfer
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.entries import largest
from lqjax.shapes import Count, Flag, Scalar, Times, Vector
from lqjax.tracing.trees import present

# The error that the iteration may leave while the barrier is still high.
_LOOSE = 1e-2
_CHEAP_CONTROL = 1e-3
# A variable is faint below this share of the size at which it would tell.
FAINT = 1e-2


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
    """All that the rounds know of a solve, but for the model's functions."""

    frame: Frame
    method: InteriorPoint
    start: Start
    #: As `refinement.distinct` gives them.
    breaks: Times
    #: Whether a function can jump or kink.
    rough: Flag | bool
    rtol: Scalar
    max_iterations: Count
    #: That of `Scales`.
    fading: Scalar | None

    @property
    def layout(self) -> Layout:
        return self.frame.layout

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
    #: Whether its mesh is the last one halved; and the cost and the worst step's error on that.
    verifies: Flag
    cost: Vector
    unresolved: Scalar
    nudge: Scalar
    tactics: Tactics
    #: The least shift of every step. It is zero unless the minimum has proved flat.
    floor: Scalar


class Result(NamedTuple):
    """Where a round's iteration has ended."""

    mesh: Mesh
    #: How its rows were imposed, and the touches that it found.
    flatness: Array | None
    touches: Touches | None
    state: State
    found: Findings


class Verdict(NamedTuple):
    outcome: Count
    #: Infinite unless the round has verified its result.
    error: Scalar
    worst: Broken
    barrier: Scalar


class Review(NamedTuple):
    """What a round has shown, for the plan of the next."""

    verdict: Verdict
    #: Its multipliers leave out those of the touches.
    path: Path
    cost: Vector
    unresolved: Unresolved
    #: The steps at which it has parted most from the round before.
    suspects: Array
    impulsive: Flag
    #: The error that is due to the barrier.
    bias: Scalar
    #: How far its states have moved from the round before, over their sizes, while costs count.
    drift: Scalar


def goal_of(task: Task, plan: Plan, earlier: Count) -> Goal:
    eps = jnp.finfo(task.rtol.dtype).eps
    last = plan.goal <= task.last_barrier
    leftover = jnp.maximum(jnp.where(last, task.rtol / 10, _LOOSE), 30 * eps)
    residual = jnp.where(last, task.rtol / 10, 1e-3)
    if task.layout.inequalities:
        centred = task.method.barrier.centred * plan.goal
        residual = jnp.minimum(residual, jnp.maximum(centred, eps**0.45))
    return Goal(plan.goal, jnp.maximum(residual, eps**0.75), leftover, earlier, task.max_iterations)


def nudged(stages: Array, plan: Plan, layout: Layout) -> Array:
    """A smooth change of u, and one of any free start, that respects no symmetry."""
    index = np.arange(stages.shape[-1]) - layout.states
    controls = (index >= 0) & (index < len(plan.scales.curvature))
    sizes = jnp.pad(plan.scales.z, (0, stages.shape[-1] - len(plan.scales.z)))
    t, phases = plan.mesh.points()[..., None], (index * 0.618 % 1).astype(stages.dtype)
    wave = (t - phases) * (t - 1.7 * phases - 0.2) * 4 - phases + 0.3
    copies = (index < 0) & (index >= -len(layout.free_starts))
    return stages + plan.nudge * sizes * jnp.where(controls, wave, copies * phases)


class _Ended(NamedTuple):
    """A round, when its iteration has ended."""

    task: Task
    plan: Plan
    on: Collocation
    #: The last round's path at the stages.
    before: Array
    state: State
    found: Findings


class _Traced(NamedTuple):
    """Its result, with continuous angles and without the multipliers of touches."""

    now: Iterate
    path: Path
    touches: Touches | None
    active: Array


def _sizes(ended: _Ended, path: Path, work: Workspace) -> tuple[Sizes, Scalar]:
    """What errors are measured against, and the barrier's error against each variable's own size.

    A variable that only the barrier keeps from zero has no size of its own for a mesh to resolve,
    so it gets the least at which its bias would pass. A check allows that only for a faint one,
    and only once the barrier can fall no further.
    """
    task, plan, on, _, state, found = ended
    sizes = Sizes.of(path, state.now.z, found.cost, found.scales, task.rtol)
    if not on.layout.inequalities:
        return sizes, jnp.zeros_like(task.rtol)
    shifts = bias.shift(task.frame, on, state, found, work)
    own, reported = (sizes.extent(on.mesh, a) for a in shifts)
    natural = jnp.maximum(found.scales.telling, task.start.natural)
    excused = (plan.goal < bias.least_barrier(own.dtype) / 2) & (sizes.z < FAINT * natural)
    # The round that is checked had ten times the barrier.
    share = jnp.where(plan.verifies, 10 * excused, 1)
    least = jnp.minimum(share * 2 * jnp.maximum(own, reported) / task.rtol, natural)
    # A control that is reported on its bound shows no bias, and yet has only the barrier's size.
    held = jnp.where(own > sizes.z / 4, own, reported)
    return sizes._replace(z=jnp.maximum(sizes.z, least)), largest(held / sizes.z)


def _unpaid(excess: Excess, beyond: Array) -> Excess:
    """That of soft rows, in the steps where no stage is `beyond` its limit, and so pays for it."""
    paid = beyond.any(1)[:, -len(excess.at_start) :]
    anywhere, at_stages = (jnp.where(paid, 0, a) for a in excess[:2])
    return Excess(anywhere, at_stages, excess.at_start)


def _errors(
    ended: _Ended, traced: _Traced, sizes: Sizes, excess: Excess | None, hidden: Array
) -> tuple[Scalar, Unresolved, Array]:
    """That of the path, if it verifies the last; its steps' own; and the steps that are suspected
    of the former. `hidden` are those of `hidden_kinks`."""
    (task, plan, on, before, state, found), (_, path, _, active) = ended, traced
    # What halving the steps is trusted to gain. It is 15 where all is smooth, and else erratic.
    gain = jnp.where(task.rough | (on.layout.inequalities > 0), 1, 2**on.scheme.stages // 2)
    z = lambda stages: clipped(task.frame, on.mesh.points(), stages[..., : len(sizes.z)])
    change, peaks = estimate.change(on.mesh, z(before), z(path.table[:, 1:]), sizes)
    change = jnp.maximum(change, largest((found.cost - plan.cost) / sizes.cost))
    switches = estimate.switches(active)
    if on.layout.soft:
        beyond = sides(on, state.now, state.scales) > 0
        switches, excess = switches | estimate.switches(beyond), _unpaid(present(excess), beyond)
        crossings = Crossings.of(on, state.now, state.scales, task.breaks)
        hidden = jnp.maximum(
            hidden, crossings.errors(on, found.about, state.now.costate, found.scales)
        )
    breaches = estimate.breaches(on.mesh, excess, sizes)
    local, lasting = estimate.unresolved(task.frame, path, sizes, task.breaks, switches, task.rough)
    own = Unresolved(local / gain, jnp.maximum(lasting, hidden))
    # Both meshes miss alike a kink just after an edge that they share, but `own` shows it.
    errors = change / gain + found.leftover, own.worst() / 2, 2 * largest(breaches.anywhere)
    lasting = jnp.maximum(own.lasting, 2 * (breaches.anywhere - 1.5 * breaches.at_stages))
    kinks = jnp.where(task.rough, estimate.kinks(path, found.scales, active), 0)
    kinks = kinks if on.places is None else kinks.at[on.places.step].set(0)
    suspects = estimate.suspects(path, before, found.scales) | (peaks & (change > task.rtol))
    return jnp.stack(errors).max(), own._replace(lasting=jnp.maximum(lasting, kinks)), suspects


@step()
def _begin(task: Task, plan: Plan, earlier: Count) -> tuple[Collocation, Goal, Array, Turn]:
    """With the last path at the stages of the new mesh, and the iterate that it gives there."""
    on = Collocation.of(task.layout, plan.mesh).framed(task.frame)
    stages = nudged(plan.path.at(plan.mesh.points()), plan, task.layout)
    given = stages, plan.path.final_multiplier
    now = transfer(task.frame, on, given, task.method.barrier, plan.barrier, plan.scales)
    if plan.touches is not None:
        on, now = plan.touches.imposed(on, now)
    state = State.start(task.method, now, plan.barrier, plan.scales, plan.tactics, plan.floor)
    return on, goal_of(task, plan, earlier), stages, Turn.start(on, state)


@step()
def _trace(
    frame: Frame, on: Collocation, state: State, about: Linearised, motion: tuple | None
) -> _Traced:
    now = unwrapped(frame, on.mesh, state.now, state.scales.periods)
    active = estimate.active_rows(on, state.now, state.scales)
    touches, now = (None, now) if motion is None else taken_out(on, now, active, motion)
    return _Traced(now, Path.of(on, now, about, state.scales), touches, active)


@step()
def _review(
    ended: _Ended, traced: _Traced, work: Workspace, excess: Excess | None, hidden: Array
) -> Review:
    (task, plan, on, before, state, found), n = ended, ended.on.layout.states
    sizes, held = _sizes(ended, traced.path, work)
    error, unresolved, suspects = _errors(ended, traced, sizes, excess, hidden)
    concave, u = estimate.impulses(found.about, unresolved, found.scales), traced.now.z[..., n:]
    impulses = concave | estimate.spikes(on.mesh, u, found.about, unresolved, found.scales)
    # An average over time would hide an impulse.
    unresolved = unresolved._replace(local=jnp.maximum(unresolved.local, impulses.any(1)))
    error = jnp.maximum(error, impulses.any())
    error = jnp.where(plan.verifies & (state.outcome == Outcome.CONVERGED.value), error, jnp.inf)
    worst = worst_row(on, found.about, excess, found.scales, task.rtol)
    outcome = jnp.where(worst.hopeless, jnp.int32(Outcome.INFEASIBLE.value), state.outcome)
    verdict = Verdict(outcome, error, worst, state.barrier)
    moved = (state.now.states() - before[..., :n]) * found.scales.faded(on.mesh.points())
    # A faint state moves with the barrier at no cost, and is in no valley for that.
    drift = largest(
        on.mesh.only_used(moved) / jnp.maximum(sizes.z, FAINT * found.scales.telling)[:n]
    )
    return Review(
        verdict, traced.path, found.cost, unresolved, suspects, impulses.any(), held, drift
    )


def iterated(iteration: Iteration, first: Turn) -> tuple[State, Findings, Workspace]:
    state, mesh = first.state, iteration.on.mesh
    periods = periods_of(iteration.problem, mesh, state.now.z, state.scales)
    state = state._replace(scales=state.scales._replace(periods=periods))
    return iteration.run(first._replace(state=state))


def take_round(
    problem: Problem, task: Task, plan: Plan, earlier: Count, verbose: bool
) -> tuple[Result, Review]:
    """After so many `earlier` iterations."""
    on, goal, before, first = _begin(task, plan, earlier)
    state, found, work = iterated(Iteration(problem, on, goal, task.start.natural, verbose), first)
    motion = probes.row_motion(problem, on.mesh, state.now.z) if problem.can_touch else None
    traced = _trace(task.frame, on, state, found.about, motion)
    excess = probes.excess(problem, traced.path, traced.now) if on.layout.path_rows else None
    no_kinks: Any = np.zeros(on.mesh.capacity, before.dtype)
    hidden = hidden_kinks(problem, on, traced.now, found.scales) if problem.kinked else no_kinks
    review = _review(_Ended(task, plan, on, before, state, found), traced, work, excess, hidden)
    return Result(plan.mesh, on.flatness, traced.touches, state, found), review
