"""`nash_gap` for a nonlinear open-loop game."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.interior.adapt.refinement import FIRST_STEPS, Budget
from lqjax.interior.scheme.path import Columns
from lqjax.nonlinear.constraints import Constraints
from lqjax.nonlinear.discrete.transcription import Stepwise, transcribed
from lqjax.nonlinear.options import default_rtol, read_max_iterations, read_method
from lqjax.nonlinear.outputs import played
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.request import DEFAULT_STEPS, Request, budget_for
from lqjax.nonlinear.solver import Settings
from lqjax.nonlinear.transcription import Transcription
from lqjax.problems.functions import TimeFunction, record
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.solving.solution import Solution
from lqjax.tracing import compilation
from lqjax.tracing.dependence import unwatched


def gaps(game: Plant, solution: Solution) -> Array:
    if game._feedback:
        raise ValueError(
            'nash_gap is not supported for a nonlinear game with equilibrium="feedback", whose '
            'equilibrium is approximate; it is with "open_loop".'
        )
    if not isinstance(solution._problem, Plant):
        raise ValueError("solution must be of a nonlinear model, as the game is.")
    if game._free_horizon or solution._problem._free_horizon:
        raise ValueError("nash_gap is not supported for a model with a free T.")
    if (
        (own := Transcription(game).layout).free_starts
        or len(own.waypoint_rows)
        or (game.constraints.boundary_equality is not None)
    ):
        raise ValueError(
            "nash_gap is not supported with a free start, boundary_equality or waypoints."
        )
    found: Any = solution._record
    return _gaps(
        game._with(_steps=solution._problem._steps),
        solution._problem,
        found._replace(P=None),
    )


def _own_constraints(
    game: Plant, chosen: Callable, player: Array, responds: Flag, margin: Vector
) -> Constraints:
    """Those that bind `player`, if they respond. Shared ones are relaxed by a `margin`."""
    problem, n, dtype = transcribed(game), game.n, game._dtype
    layout = problem.layout
    mine = responds & (player == np.array(layout.final_owners, int))

    def shared(t: Scalar, x: Vector, u: Vector) -> Vector:
        rows = problem.limits_at(t, jnp.concatenate([x, chosen(t, u)]))
        if isinstance(problem, Stepwise):
            # The response cannot tell a row on the others' controls from one on x alone.
            rows = jnp.where((t < game.T) | problem.on_x_alone(game.T), rows, -1)
        return jnp.where(responds | layout.soft, rows - margin, -1)

    def final(rows: range, otherwise: int) -> tuple[TimeFunction | None]:
        own = lambda T, x: jnp.where(mine, game.constraints.final_rows(T, x), otherwise)
        part = lambda T, x: own(T, x)[rows.start : rows.stop]
        return (record(part, dtype, False, (n,)) if rows else None,)

    return Constraints(
        path=record(shared, dtype, False, (n, layout.controls)) if layout.path_rows else None,
        final_equality=final(range(layout.equalities), 0),
        final_inequality=final(range(layout.equalities, layout.final_rows), -1),
        sides=tuple(side for side in game.constraints.sides if side.startswith("u")),
        soft=game.constraints.soft,
    )


def _alone(game: Plant, others: Callable, player: Array, responds: Flag, margin: Vector) -> Plant:
    """The problem of `player` against the `others`. Unless they respond, they are held too."""
    n, size, dtype = game.n, sum(game.control_sizes), game._dtype
    free = (player == np.array(Transcription(game).layout.owners)) & responds
    chosen = lambda t, u: jnp.where(free, u, others(t))
    own = lambda costs, *args: jnp.stack([cost(*args) for cost in costs])[player]

    def running(t: Scalar, x: Vector, u: Array) -> Scalar:
        # A held control is kept in the problem, with a cost whose minimum is zero.
        idle = jnp.where(free, 0, u - game._admissible(t, others(t)))
        return own(game.costs, t, x, chosen(t, u)) + jnp.sum(idle**2)

    return Plant(
        **{
            name: getattr(game, name)
            for name in ("t0", "T", "x0", "breakpoints", "n", "bounds", "dt", "_steps")
        },
        control_sizes=(size,),
        dynamics=record(lambda t, x, u: game.dynamics(t, x, chosen(t, u)), dtype, False, (n, size)),
        costs=(record(running, dtype, False, (n, size)),),
        final_costs=(record(partial(own, game.final_costs), dtype, False, (n,)),),
        constraints=_own_constraints(game, chosen, player, responds, margin),
        equilibrium="open_loop",
        curvature="whole",
    )


@compilation.jit()
def _gaps(game: Plant, solved: Plant, found: Any) -> Array:
    """Each player's cost is solved for twice: with their own control free, and with it held.

    The others keep shared constraints only to their tolerance, which a player may be unable to
    mend. So those are relaxed by that much, and the multipliers say what this has gained.
    """
    layout, budget = Transcription(game).layout, Budget(2 * FIRST_STEPS, 2 * DEFAULT_STEPS)
    budget = budget_for(Transcription(game), None, None) if layout.discrete else budget
    method, rtol = read_method(None, layout.discrete), max(default_rtol(layout, game._dtype), 1e-4)
    settings = Settings(jnp.stack([game.T]), rtol, budget, method, read_max_iterations(None))
    guess = record(lambda t: played(solved, found, t), game._dtype, lift=False)
    hard, others = len(layout.bounded), lambda t: guess(unwatched(t))[game.n :]
    sizes = found.scales.rows[len(found.scales.layout.bounded) :]
    margin = found.rtol * sizes
    if len(sizes) != layout.path_rows or layout.soft or found.scales.layout.soft:
        margin = jnp.zeros(layout.path_rows, game._dtype)

    def cost(case: tuple[Array, Flag]) -> Scalar:
        request = Request(settings, guess, grows=False)
        response: Any = request.attempt(_alone(game, others, *case, margin), False)[0]
        path = response._record.earlier.path
        multipliers = Columns.of(response._record.scales.layout, path.stages).multiplier
        return response.cost + jnp.sum(path.mesh.mean(multipliers[..., hard:]) * margin)

    players = jnp.arange(game.players)
    cases = jnp.tile(players, 2), jnp.repeat(jnp.array([False, True]), len(players))
    held, best = lax.map(cost, cases).reshape(2, -1)
    return jnp.maximum(held - best, 0)
