"""`nash_gap` for a population or a network, in which each best response is a small problem."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.analysis.responses import Strategies, nodes_of, played, saving
from lqjax.crowds.network import NetworkGame
from lqjax.crowds.population import PopulationGame
from lqjax.linalg.elimination import solve
from lqjax.linalg.products import matvec
from lqjax.problems.building import build_system
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrix, Scalar, Times, Vector
from lqjax.solving.solution import Solution
from lqjax.solving.values import Values
from lqjax.tracing import compilation
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import take

# Up to so many entries of P, the times of a panel are solved for at once.
_SMALL_P = 2**16


def _open_loop(edges: Times, u: Array, n: int) -> Strategies:
    """These controls, as gains on n states and the constant 1."""
    return Strategies(edges, jnp.pad(-u[..., None], [*[(0, 0)] * u.ndim, (n, 0)]))


def _laws(edges: Times, values: Values) -> Strategies:
    """A population's law, as the gains of its reduced control."""
    (own, mean), ahead = jnp.split(values.K, 2, axis=-1), values.feedforward[..., None]
    return Strategies(edges, jnp.block([[own, 0 * own, 0 * ahead], [0 * own, own + mean, -ahead]]))


@WithRarePasses
def population_gaps(game: PopulationGame, edges: Times, values: Values) -> tuple[Array, Flag]:
    (d, m), dtype = game.sizes, edges.dtype
    means = (game if game.c is not None else game._with(c=jnp.zeros(d, dtype)))._reduced()
    base, terms = build_system(means), jax.vmap(jax.vmap(means.player))(nodes_of(edges))
    u = values.u.reshape(*values.t.shape, -1, m).astype(dtype)
    mean, unmoved = u.mean(-2), _open_loop(edges, 0 * u[..., 0, :], 2 * d)

    def gap(player: tuple[Vector, Array]) -> tuple[Scalar, Flag]:
        x0, own = jnp.append(player[0], jnp.ones((), dtype)), player[1]
        all_ = _open_loop(edges, jnp.concatenate([own - mean, mean], -1), 2 * d)
        all_ = _laws(edges, values) if game.equilibrium == "feedback" else all_
        x = played(terms, Strategies(edges, all_.gains[:, :, None]), x0)[1]
        return saving(
            base, lambda t: means.facing(t, all_(t)), means._final_cost()[0], unmoved, x0, x
        )

    starts = game._starts()
    gaps, deferred = lax.map(gap, (jnp.atleast_2d(starts), jnp.moveaxis(u, -2, 0)))
    return gaps.reshape(starts.shape[:-1]), jnp.any(deferred)


@compilation.jit()
def controls_at(solution: Solution, ts: Array) -> Array:
    """A few times at once, since each holds a P on the way."""
    at = lambda t: solution.evaluate(t).u
    return lax.map(at if solution._problem._output_size <= _SMALL_P else partial(lax.map, at), ts)


def _bordered(Q: Matrix, column: Vector) -> Matrix:
    return jnp.pad(Q, (0, 1)).at[:-1, -1].set(column).at[-1, :-1].set(column)


@WithRarePasses
def network_gaps(game: NetworkGame, edges: Times, u: Array) -> tuple[Array, Flag]:
    """Each player's problem is in the change of their state, with their cost's slopes as prices."""
    (d, m), agents, ts = game.sizes, game._reduced(), nodes_of(edges)
    base, alone = build_system(agents), jax.vmap(jax.vmap(agents._alone))(ts)
    u, one = u.reshape(*ts.shape, -1, m).astype(ts.dtype), jnp.eye(d + 1, dtype=ts.dtype)[-1]

    def replay(terms: Terms, u: Array, x0: Vector) -> tuple[Array, Array]:
        padded = jax.vmap(jax.vmap(lambda terms: terms.extended(1)))(terms)
        end, x = played(padded, _open_loop(edges, u[:, :, None], d), one.at[:d].set(x0))
        return end[:d], x[..., :d]

    end, x = jax.vmap(replay, (2, 2, 0), (0, 2))(alone, u, game._start())
    in_x = lax.map(lambda row: jax.vmap(lambda t, x: game._state_costs(t).slopes(x))(*row), (ts, x))
    prices = jnp.concatenate([in_x, matvec(alone.R[..., 0, :, :], u)], -1)
    finals = jax.vmap(_bordered)(agents.final.own(), agents.final.slopes(end))
    unmoved, x = _open_loop(edges, 0 * u[:, :, 0], d), jnp.broadcast_to(one, (*ts.shape, d + 1))

    def gap(i: Array) -> tuple[Scalar, Flag]:
        def facing(t: Scalar) -> Terms:
            own, price = take(agents._alone(t), i), Strategies(edges, prices[:, :, i])(t)
            N, Q = (one[:, None] * price[d:])[None], _bordered(own.Q[0], price[:d])[None]
            H = solve(own.R, N.mT)
            return own.extended(1)._replace(Q=Q, N=N, H=H, game=None)

        return saving(base, facing, finals[i], unmoved, one, x)

    gaps, deferred = lax.map(gap, jnp.arange(game.players))
    return gaps, jnp.any(deferred)
