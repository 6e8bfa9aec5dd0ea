"""What a search carries from one round to the next, and the plan with which a try opens."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.interior.adapt.estimate import Unresolved
from lqjax.interior.adapt.refinement import with_breaks
from lqjax.interior.adapt.round import Plan, Review, Task, Verdict
from lqjax.interior.adapt.touches import Touches
from lqjax.interior.feedback.tactics import Tactics
from lqjax.interior.ipm.state import State
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select


class Check(NamedTuple):
    """An estimate of the error, and the steps that were halved for it, or zero."""

    steps: Any
    error: Any


class Spent(NamedTuple):
    """What the searches on smaller meshes have come to."""

    iterations: Any = np.int32(0)
    evaluations: Any = np.int32(0)
    check: Check = Check(np.int32(0), np.float32(0))


class Tally(NamedTuple):
    iterations: Count
    evaluations: Count
    #: This search's first, or the last of the search before.
    first_check: Check
    rounds: Count
    #: The rounds that have failed, checked their error, and lacked room.
    failures: Count
    checks: Count
    crowded: Count
    #: How many in a row have had an impulse, and how many tries have ended in one.
    impulses: Count
    impulsive_tries: Count
    #: The steps that the last result asks for.
    wanted: Count
    #: How often the search has dropped its guess.
    restarts: Count
    #: How many of the other horizons have been tried, and how many tries have ended infeasible.
    horizons: Count
    infeasible: Count


class Search(NamedTuple):
    plan: Plan
    verdict: Verdict
    #: The errors that a step may have.
    allowed: Unresolved
    #: The barrier at which a path is checked.
    final: Scalar
    #: What the last check found, over rtol.
    shortfall: Scalar
    tally: Tally
    done: Flag


class LastRound(NamedTuple):
    review: Review
    state: State
    touches: Touches | None

    @property
    def outcome(self) -> Count:
        return self.review.verdict.outcome


def first_goal(task: Task) -> Scalar:
    final, coarse = task.last_barrier, task.method.barrier.coarse
    return jnp.where(100 * final < coarse, coarse, final)


def fitted(mesh: Mesh, touches: Touches | None, task: Task) -> Mesh:
    return with_breaks(mesh if touches is None else touches.aligned(mesh), task.breaks)


def first_plan(task: Task, mesh: Mesh, barrier: Scalar, nudge: Scalar, residual_only: Flag) -> Plan:
    start, final, rules = task.start, task.last_barrier, task.method.barrier
    if task.fading is not None and not task.layout.discrete:
        # A step over which the costs fade by much could gain by amplifying the state.
        room = mesh.capacity // 2 - len(task.breaks)
        steps = jnp.minimum(task.method.rounds.steps_per_fade * task.fading, room).astype(jnp.int32)
        finer = mesh.divided(mesh.widths, steps, mesh.capacity)
        mesh = select(steps > mesh.steps, finer, mesh)
    goal = jnp.where((barrier < rules.coarse) | task.layout.discrete, final, first_goal(task))
    return Plan(
        path=start.path,
        touches=start.touches,
        scales=Scales.given(task.layout, start.scales, task.fading),
        mesh=mesh if task.layout.discrete else fitted(mesh, start.touches, task),
        barrier=jnp.maximum(barrier, final),
        goal=goal if task.layout.inequalities else final,
        verifies=jnp.asarray(False),
        cost=jnp.zeros(task.layout.players, final.dtype),
        unresolved=jnp.full_like(final, jnp.inf),
        nudge=nudge,
        tactics=Tactics.start(task.layout.feedback, barrier >= rules.first, residual_only),
        floor=jnp.zeros_like(final),
    )


def opening(task: Task) -> Plan:
    """A straight guess through the middle of an obstacle would have no side to leave by. Players
    need more, or they would drift alike before they part. The sign picks between mirror images."""
    layout, cold = task.layout, task.start.barrier >= task.method.barrier.first
    share = -1 / 2 if layout.is_game else layout.constrained / 5
    nudge = jnp.where(cold, share * task.method.rounds.nudge, 0 * task.rtol)
    return first_plan(task, task.start.mesh, task.start.barrier, nudge, jnp.asarray(False))
