"""`nash_gap`: a check of an equilibrium that does not use the game's own equations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.analysis.crowd_gaps import controls_at, network_gaps, population_gaps
from lqjax.analysis.discrete.gaps import discrete_gaps
from lqjax.analysis.responses import Strategies, gains_of, nodes_of, panel_edges, played, saving
from lqjax.crowds.base import Crowd
from lqjax.crowds.network import NetworkGame
from lqjax.crowds.population import PopulationGame
from lqjax.problems.arrays import concrete
from lqjax.problems.base import LinearQuadratic, Model
from lqjax.problems.building import build_system
from lqjax.problems.games import players_of
from lqjax.problems.reductions import facing
from lqjax.shapes import Flag, Scalar, Times
from lqjax.solving import options
from lqjax.solving.interface import WithOwnGaps
from lqjax.solving.solution import Solution
from lqjax.solving.values import Values
from lqjax.tracing.rare import WithRarePasses
from lqjax.tracing.trees import lenient


def nash_gap(game: Any, solution: Solution, *, panels: int = 96) -> Array:
    """How much each player of `game` could save by deviating alone from `solution`, `(players,)`.

    Each player's best response is solved anew, as a control problem against the others'
    strategies: their controls in an open-loop game, their feedback laws in a feedback or
    zero-sum game. A gap is infinite if that player's cost has no lower bound. A Stackelberg
    leader's gap is positive, since the leader commits. Under noise, it is the gap on the mean path.
    A population with one x0 has one gap, its typical player's.
    In a nonlinear open-loop game, it is what a best response near their control saves, under the
    shared constraints and their own.

    Args:
        game: The game whose costs count.
        solution: A solution of any game with the same sizes and horizon.
        panels: Strategies are read at 8 points in each of this many panels, graded towards both
            ends. Raise it if the solution oscillates more than about this many times. Under a
            transformation, the gaps are NaN if a periodic coefficient switches more than four
            times as often.
    """
    game = players_of(options.read_model(game))
    _require_match(game, solution)
    if isinstance(game, WithOwnGaps):
        return game._gaps(solution)
    if isinstance(solution._problem, WithOwnGaps):
        raise ValueError("solution must be of a linear-quadratic model, as the game is.")
    if isinstance(game, NetworkGame):
        game = game._with(weights=None)
        game = game.as_game() if game.equilibrium == "feedback" else game
    if not isinstance(game, Crowd):
        options.refuse_target(game, "nash_gap", "Use x_ref with a large QT.")
    panels = options.read_count(panels, "panels")
    if game._discrete:
        game = game._with(_steps=solution._problem._steps)
        return discrete_gaps(game, solution.evaluate(game._clock.times()[:-1]))
    edges = panel_edges(_as_solved(game), _as_solved(solution._problem), panels)
    if isinstance(game, NetworkGame):
        return network_gaps(game, edges, controls_at(solution, nodes_of(edges)))
    gaps = population_gaps if isinstance(game, PopulationGame) else _gaps
    return gaps(game, edges, solution.evaluate(nodes_of(edges)))


def _as_solved(model: Any) -> LinearQuadratic:
    return lenient(model._reduced)() if isinstance(model, Crowd) else model


def _sizes(game: Model) -> str:
    if isinstance(game, PopulationGame):
        return f"a population's x0 of shape {game._start_shape} and {game.sizes[1]} controls each"
    return f"n = {game.n} and controls of sizes {game.control_sizes}"


def _require_match(game: Model, solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must be a Solution; got {type(solution).__name__}.")
    solved = players_of(solution._problem)
    if _sizes(game) != _sizes(solved):
        raise ValueError(f"solution must be of a game with {_sizes(game)}; got {_sizes(solved)}.")
    if game._discrete != solved._discrete:
        time = "discrete" if game._discrete else "continuous"
        raise ValueError(f"solution must be in {time} time, as the game is.")
    for name in ("t0", "T", "dt"):
        wanted, given = concrete(getattr(game, name)), concrete(getattr(solved, name))
        if wanted is not None and given is not None and wanted != given:
            raise ValueError(f"solution must have the game's {name} = {wanted}; got {given}.")


@WithRarePasses
def _gaps(game: LinearQuadratic, edges: Times, values: Values) -> tuple[Array, Flag]:
    dtype, ts = edges.dtype, values.t.astype(edges.dtype)
    # With a drift, the state is (x, 1), in which the others' controls can be written.
    game = game if game.c is not None else game._with(c=jnp.zeros(game.n, dtype))
    base = build_system(game)
    strategies, own_terms = (
        Strategies(edges, gains_of(game, base.origin, values)),
        lambda t: game._terms(t, base.origin),
    )
    QT, x0 = game._terminal(base.T, base.origin), base.x0[: game.n + 1]
    terms = jax.vmap(jax.vmap(own_terms))(ts)
    x = played(terms, strategies, x0)[1]

    def gap(i: Array) -> tuple[Scalar, Flag]:
        own = lambda t: facing(game._form(), own_terms(t), i, strategies(t))
        return saving(base, own, QT[i], Strategies(edges, strategies.gains[:, :, i]), x0, x)

    gaps, deferred = lax.map(gap, jnp.arange(game.players))
    return gaps, jnp.any(deferred)
