"""`nash_gap` for a nonlinear open-loop game."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.nonlinear.guess import Earlier
from lqjax.nonlinear.mesh import Trajectory
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.solver import Request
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
    return _gaps(game, solution._problem, solution._record.path)  # type: ignore[attr-defined]


@compilation.jit()
def _gaps(game: Plant, solved: Plant, path: Trajectory) -> Array:
    """Each player's cost is solved for twice: with their own control free, and with it held."""
    n, size, dtype = game.n, len(game._owners), game._dtype
    played = lambda t: solved._admissible(t, path.at((t - solved.t0) / (solved.T - solved.t0))[1])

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
            equilibrium="open_loop",
        )
        own = lambda y: jnp.concatenate(
            [y[..., :n], lax.dynamic_slice_in_dim(y, (player + 1) * n, n, -1)], -1
        )
        unknowns = path.unknowns._replace(
            ends=own(path.unknowns.ends), stages=own(path.unknowns.stages)
        )
        guess = Earlier(path._replace(unknowns=unknowns), solved.t0, solved.T)
        request = Request(jnp.stack([game.T]), 1e-3, guess, 2 * len(path.edges) - 2)
        return request.attempt(alone, False)[0].cost

    players = jnp.arange(game.players)
    held, best = lax.map(
        cost, (jnp.tile(players, 2), jnp.repeat(jnp.array([False, True]), len(players)))
    ).reshape(2, -1)
    return jnp.maximum(held - best, 0)
