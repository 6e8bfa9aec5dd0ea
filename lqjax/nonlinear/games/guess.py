"""Where the search starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.nonlinear.games.conditions import Conditions
from lqjax.nonlinear.games.mesh import Trajectory, Unknowns, evenly, mesh_of, stage_points
from lqjax.nonlinear.games.search import Plan
from lqjax.nonlinear.options import require_usable
from lqjax.nonlinear.plant import Plant
from lqjax.problems.functions import TimeFunction
from lqjax.problems.reader import trace_function
from lqjax.shapes import Scalar, Times
from lqjax.solving.solution import Solution
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import select

# The first round from a given control stays close to it.
_FIRST_DAMPING = 4.0


class Earlier(NamedTuple):
    """The trajectory of an earlier solution, and its horizon."""

    path: Trajectory
    t0: Scalar
    T: Scalar


def read_guess(guess: Any, plant: Plant) -> Earlier | TimeFunction | None:
    size = sum(plant.control_sizes)
    if isinstance(guess, Solution):
        solved = guess._problem
        require_usable(guess, plant)
        if hasattr(guess._record, "path") and solved.players == plant.players:
            return Earlier(guess._record.path, solved.t0, solved.T)  # type: ignore[attr-defined]
        ts, u = guess.ts, guess.u
        guess = lambda t: jax.vmap(lambda column: jnp.interp(t, ts, column), 1)(u)
    if guess is None:
        return None
    if not callable(guess):
        raise ValueError(
            f"guess must be a Solution, or a function of t that gives u; "
            f"got {type(guess).__name__}."
        )
    function = trace_function(guess, "guess", plant._dtype)
    if function.program.shapes[0] not in ((size,), *[()] * (size == 1)):
        raise ValueError(
            f"guess must return shape ({size},); got shape {function.program.shapes[0]}."
        )
    return function


def _at_rest(plant: Plant, edges: Times) -> Trajectory:
    y = jnp.pad(plant.x0, (0, plant.players * plant.n))
    shape = stage_points(edges).shape
    unclipped = jnp.zeros((*shape, len(plant._owners)), y.dtype)
    return Trajectory(
        edges, Unknowns(jnp.tile(y, (len(edges), 1)), jnp.tile(y, (*shape, 1)), unclipped)
    )


def _rolled_out(conditions: Conditions, control: TimeFunction, rest: Trajectory) -> Trajectory:
    """x under `control`, by midpoint steps from one point of the mesh to the next."""
    plant, points = conditions.plant, jnp.column_stack([stage_points(rest.edges), rest.edges[1:]])
    u = lambda t: plant._admissible(t, jnp.asarray(control(t), plant._dtype).reshape(-1))
    ts = conditions.time(jnp.pad(points.ravel(), (1, 0)))

    def advance(x: Array, row: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
        t, h = row
        middle = x + h / 2 * plant.dynamics(t, x, u(t))
        return (x + h * plant.dynamics(t + h / 2, middle, u(t + h / 2)),) * 2

    x = scan(advance, plant.x0, (ts[:-1], jnp.diff(ts)))[1].reshape(*points.shape, -1)
    x = jnp.where(jnp.isfinite(x).all(), x, plant.x0)
    ends, stages, _ = rest.unknowns
    unclipped = jax.vmap(jax.vmap(u))(conditions.time(points[:, :-1]))
    ends, stages = ends.at[1:, : plant.n].set(x[:, -1]), stages.at[..., : plant.n].set(x[:, :-1])
    return rest._replace(unknowns=Unknowns(ends, stages, unclipped))


def starting_point(
    conditions: Conditions, guess: Earlier | TimeFunction | None, steps: int, breaks: Times
) -> tuple[Trajectory, Scalar, Plan]:
    """A trajectory, the share of the horizon that it can be trusted on, and the first round."""
    plant, one = conditions.plant, jnp.ones((), conditions.plant._dtype)
    plan = Plan(evenly(steps // 2, one.dtype), one, 0 * one, jnp.asarray(False))
    rest = _at_rest(plant, mesh_of(plan.free, breaks))
    if guess is None:
        return rest, 0 * one, plan
    if isinstance(guess, TimeFunction):
        return (
            _rolled_out(conditions, guess, rest),
            one,
            plan._replace(damping=_FIRST_DAMPING * one),
        )
    # The earlier trajectory and its mesh hold at the same times, and stay put beyond their ends.
    guess = jax.tree.map(lambda a: a.astype(one.dtype), guess)
    source = lambda edges: jnp.clip(
        (conditions.time(edges) - guess.t0) / (guess.T - guess.t0), 0, 1
    )
    counts = jnp.interp(
        source(rest.edges), guess.path.edges, evenly(len(guess.path.edges) - 1, one.dtype)
    )
    counts += 0.2 * rest.edges
    free = jnp.interp(counts[0] + (counts[-1] - counts[0]) * plan.free, counts, rest.edges)
    free = free.at[0].set(0).at[-1].set(1)
    edges = mesh_of(free, breaks)
    warm = guess.path.on(edges, source(edges)), one, plan._replace(free=free)
    return select(jnp.isfinite(guess.path.unknowns.stages).all(), warm, (rest, 0 * one, plan))
