"""`nash_gap` for a nonlinear open-loop game."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from lqjax.interior.refinement import FIRST_STEPS, Budget
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.solver import DEFAULT_STEPS, Request
from lqjax.problems.functions import record
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.solving.solution import Solution
from lqjax.tracing import compilation


def gaps(game: Plant, solution: Solution) -> Array:
    if game._feedback:
        raise ValueError(
            'nash_gap is not supported for a nonlinear game with equilibrium="feedback", whose '
            'equilibrium is approximate; it is with "open_loop".'
        )
    if not isinstance(solution._problem, Plant):
        raise ValueError("solution must be of a nonlinear model, as the game is.")
    if game.constraints.given or solution._problem.constraints.given:
        raise ValueError("nash_gap is not supported for a model with constraints or a free T.")
    return _gaps(game, solution._problem, solution._record)


@compilation.jit()
def _gaps(game: Plant, solved: Plant, found: Any) -> Array:
    """Each player's cost is solved for twice: with their own control free, and with it held."""
    n, size, dtype = game.n, len(game._owners), game._dtype
    played = lambda t: solved._played(found, t)[n:]
    guess = record(lambda t: solved._played(found, t), dtype, lift=False)
    budget = Budget(2 * FIRST_STEPS, 2 * DEFAULT_STEPS)

    def cost(case: tuple[Array, Flag]) -> Scalar:
        player, responds = case
        free = (player == game._owners) & responds
        chosen = lambda t, u: jnp.where(free, u, played(t))

        def running(t: Scalar, x: Vector, u: Array) -> Scalar:
            # A held control is kept in the problem, with a cost whose minimum is zero.
            idle = jnp.where(free, 0, u - game._admissible(t, played(t)))
            return game._running(t, x, chosen(t, u))[player] + jnp.sum(idle**2)

        alone = Plant(
            t0=game.t0,
            T=game.T,
            x0=game.x0,
            breakpoints=game.breakpoints,
            n=n,
            control_sizes=(size,),
            dynamics=record(
                lambda t, x, u: game.dynamics(t, x, chosen(t, u)), dtype, False, (n, size)
            ),
            costs=(record(running, dtype, False, (n, size)),),
            final_costs=(record(lambda _, x: game._final(x)[player], dtype, False, (n,)),),
            bounds=game.bounds,
            constraints=game.constraints,
            equilibrium="open_loop",
        )
        request = Request(jnp.stack([game.T]), 1e-4, guess, budget, grows=False)
        return request.attempt(alone, False)[0].cost

    players = jnp.arange(game.players)
    held, best = lax.map(
        cost, (jnp.tile(players, 2), jnp.repeat(jnp.array([False, True]), len(players)))
    ).reshape(2, -1)
    return jnp.maximum(held - best, 0)
