"""The paper's real-time use: one step at a time, with the state measured as it goes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lqjax.linalg.products import matmul
from lqjax.methods.base import Backward, Marching, Method, Point
from lqjax.passes import routes
from lqjax.passes.fixed.blocks import trace_grid
from lqjax.passes.fixed.grid import Grid, Run, equal_time, pass_on
from lqjax.passes.shared.report import NEVER, Cause, Report, status_of
from lqjax.problems.arrays import as_real
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.building import with_jumps_apart
from lqjax.shapes import Count, Flag, PerPlayer, Scalar
from lqjax.solving import options
from lqjax.solving.failures import raise_first
from lqjax.solving.linear_quadratic import overruled, sound_system
from lqjax.solving.solver import warn_if_poor
from lqjax.solving.values import values_at
from lqjax.tracing import compilation
from lqjax.tracing.failing import fallible, void_unless
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.tape import LONG, repeat
from lqjax.tracing.trees import is_traced, pick, present


class StepperState(NamedTuple):
    """Where a `Stepper` is: after `step` steps, at the time `t`, with state `x` and control `u`."""

    t: Array
    x: Array
    u: Array
    step: Array
    #: What the method carries. Its layout is not part of the interface.
    carry: Point


class _Plan(NamedTuple):
    problem: LinearQuadratic
    run: Run
    start: Point
    #: P at the restarts, or None if there are none.
    checkpoints: Array | None
    #: None where the steps are all equal, so that their times need no storage.
    grid: Grid | None
    report: Report


@jax.tree_util.register_pytree_node_class
class Stepper:
    """Advances a fixed-step solve one jitted step at a time.

    Making it runs the backward pass and checks the whole solve, as `solve` would. It then keeps
    P at the restarts only, and not at all with `restart_every=None`.

    Args:
        problem: A problem with `T` and `x0`.
        method: Any method that `solve` accepts.
        steps: The number of equal steps from t0 to T.
    """

    def __init__(
        self, problem: LinearQuadratic, method: Method | Backward | None, steps: int
    ) -> None:
        problem = options.read_problem(problem)
        if problem._discrete:
            raise ValueError(
                "dt is not supported by Stepper, whose methods are for continuous time. Solve the "
                "problem, and call Solution.control(t, x)."
            )
        options.refuse_target(problem, "Stepper", "Solve it, and call Solution.control(t, x).")
        self._method, self._steps = options.read_method(method), options.read_steps(steps)
        options.require_room(
            problem, self._steps // (self._method._spacing or self._steps), "Restart less often."
        )
        self._plan = _make_plan(problem, self._method, self._steps)
        if not is_traced((problem, self._plan)):
            raise_first(problem, self._plan.report)
            warn_if_poor(float(self._plan.report.error), self._steps)

    @property
    def status(self) -> Array:
        """The `Status` of the solve. Unless it is OK, states and controls are NaN."""
        return status_of(self._plan.report.cause)

    def init(self) -> StepperState:
        """The state at t0."""
        return _initial(self._plan)

    def step(self, state: StepperState, x: ArrayLike | None = None) -> tuple[StepperState, Array]:
        """Advance one step, and return the new state and the control there.

        Args:
            state: From `init` or the last step.
            x: The state measured at the new time. It replaces the predicted one.
        """
        if not is_traced(state.step) and int(state.step) >= self._steps:
            raise ValueError(
                f"state must be before the final time; all {self._steps} steps are taken."
            )
        if x is not None:
            x = options.read_state(as_real(x, "x"), self._plan.problem.n)
        state = _step(self._plan, state, x, self._method, self._steps)
        return state, state.u

    def tree_flatten(self) -> tuple[tuple[_Plan], tuple[Method, int]]:
        return (self._plan,), (self._method, self._steps)

    @classmethod
    def tree_unflatten(cls, static: tuple[Method, int], children: tuple[_Plan]) -> "Stepper":
        stepper = object.__new__(cls)
        (stepper._plan,), (stepper._method, stepper._steps) = children, static
        return stepper


@functools.partial(WithRarePasses, static=(1, 2))
def _make_plan(problem: LinearQuadratic, method: Method, steps: int) -> tuple[_Plan, Flag]:
    make = functools.partial(_planned, method=method, steps=steps)
    return fallible(make, lambda out: out[0].report.ok)(problem)


def _planned(problem: LinearQuadratic, method: Method, steps: int) -> tuple[_Plan, Flag]:
    system, timely = sound_system(with_jumps_apart(problem), steps=steps)
    method._check(system)
    grid, spacing = Grid.of(system, steps), method._spacing
    rtol, count = jnp.asarray(routes.default_rtol(system), system.dtype), len(grid.times)
    kept = jnp.arange(0, count, spacing or count)
    trace = trace_grid(system, method, grid.times, kept, rtol)
    path, nodes = trace.path(system, method, grid.steps(system), jnp.asarray(False)), trace.nodes
    path = path._replace(report=routes.locate_poles(system, method, path.report))
    report = overruled(
        routes.checked(system, path, jnp.inf, Cause.INACCURATE),
        system,
        timely,
        NEVER,
        jnp.isfinite(system.x0).all(),
    )
    run, start = Run(system, None), Point(system.x0[:, None], nodes.P[0])
    if isinstance(method, Marching):
        run, start = Run.start(system, method, grid.times, nodes.P[0])
    checkpoints, uneven = nodes.P if spacing else None, None if grid.regular is None else grid
    return _Plan(problem, run, start, checkpoints, uneven, report), report.deferred


def _state(
    plan: _Plan, t: Scalar, point: Point, step: Count, ok: Flag
) -> tuple[Flag, StepperState]:
    system, P = plan.run.system, point.P
    if plan.run.patience is not None and plan.checkpoints is not None:
        regular = None if plan.grid is None else plan.grid.regular
        P = plan.checkpoints[step if regular is None else regular[step]]
    values = values_at(plan.problem, system, system.terms(t), t, point.x[:, 0], P)
    x, u = void_unless(ok, (values.x, values.u), pick(plan.problem))
    return ok, StepperState(t, x, u, step, point)


@compilation.jit()
def _initial(plan: _Plan) -> StepperState:
    first = lambda plan: _state(plan, plan.run.system.t0, plan.start, jnp.int32(0), plan.report.ok)
    return fallible(first, lambda out: out[0])(plan)[1]


def _advance(
    plan: _Plan, method: Method, point: Point, node: Count, early: Scalar, late: Scalar
) -> Point:
    """The step that ends at `node` of the grid."""
    system = plan.run.system
    if not isinstance(method, Marching):
        assert plan.checkpoints is not None
        P: PerPlayer = plan.checkpoints[node]
        piece = system.between(early, late, point.x[:, 0], P)
        transition = pass_on(
            piece, method, jnp.stack([early, late]), jnp.asarray(jnp.inf, P.dtype)
        ).transitions[0]
        return Point(matmul(transition, point.x), P)
    point = plan.run.step(method, point, early, late)
    if plan.checkpoints is None or method._spacing is None:
        return point
    restarted = plan.checkpoints[node // method._spacing]
    return point._replace(
        P=jnp.where(plan.run.restarts(method, node, early, late), restarted, point.P)
    )


@compilation.jit(3, 4)
def _step(plan: _Plan, state: StepperState, x: Any, method: Method, steps: int) -> StepperState:
    advance = functools.partial(_stepped, method=method, steps=steps)
    return fallible(advance, lambda out: out[0], lambda plan, *_: plan)(plan, state, x)[1]


def _stepped(
    plan: _Plan, state: StepperState, x: Any, method: Method, steps: int
) -> tuple[Flag, StepperState]:
    system, step = plan.run.system, state.step + 1

    def placed(point: Point, x: Array) -> Point:
        x = x.astype(system.dtype)
        x = x if system.origin is None else x - system.origin
        return point._replace(x=point.x.at[: system.n, 0].set(x))

    point = placed(state.carry, state.x)
    if plan.grid is None or plan.grid.regular is None:
        t = equal_time(system.t0, system.T, step, steps)
        point = _advance(plan, method, point, step, state.t, t)
    else:
        first, last = plan.grid.regular[state.step], plan.grid.regular[step]

        def substep(k: Count, point: Point, args: tuple[_Plan, Count]) -> Point:
            plan, first = args
            node, times = first + k + 1, present(plan.grid).times
            return _advance(plan, method, point, node, times[node - 1], times[node])

        t, point = plan.grid.times[last], repeat(substep, last - first, point, (plan, first), LONG)
    ok = plan.report.ok & (step <= steps)
    return _state(plan, t, point if x is None else placed(point, x), step, ok)
