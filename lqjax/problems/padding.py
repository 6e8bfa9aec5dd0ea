"""Games with different numbers of players, made into one batch."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.problems.games import Game

_PER_PLAYER = ("B", "Q", "R", "QT", "N", "x_ref", "u_ref", "q", "r", "qT")


def _padded(game: Game, players: int) -> Game:
    if not isinstance(game, Game):
        raise ValueError(f"games must all be of type Game; got {type(game).__name__}.")
    for name in ("joint", "xT"):
        if getattr(game, name) is not None:
            raise ValueError(
                f"games with {name} cannot be padded. Build the largest and "
                "use its with_active(count)."
            )
    given = {name: getattr(game, name) for name in (*_PER_PLAYER, "R_cross")}
    functions = [
        name
        for name, value in given.items()
        if any(map(callable, jax.tree.leaves(value, callable)))
    ]
    if functions or len(set(game.control_sizes)) > 1:
        raise ValueError(
            "games must have constant per-player coefficients and one control size to be padded; "
            f"got functions for {functions} and sizes {set(game.control_sizes)}. Build the largest "
            "game and use its with_active(count)."
        )
    # Padding repeats the last player, which is valid data, and is then switched off.
    rows = np.minimum(np.arange(players), game.players - 1)
    own: dict[str, Any] = {
        name: np.asarray(game._stack(name, game.t0))[rows]
        for name in _PER_PLAYER
        if given[name] is not None
    }
    if game.R_cross is not None:
        own["R_cross"] = np.asarray(game._cross_weight(game.t0))[np.ix_(rows, rows)]
    if game.discount is not None:
        own["discount"] = np.asarray(game._discounts())[rows]
    shared = {
        name: getattr(game, name)
        for name in ("T", "x0", "t0", "c", "breakpoints", "equilibrium", "noise", "cov0", "dt")
    }
    return Game(game.A, **own, **shared).with_active(game.players)


def pad_players(games: Sequence[Game]) -> Game:
    """One batch of `games`, each padded with inactive players to the size of the largest.

    Solve it with `sweep(lambda game: game, batch)` or `jax.vmap(solve)`. An inactive player's
    controls, P and cost are zero. The games must be alike in all else: n, the control size, the
    equilibrium and which terms are present. Where they come from a formula, `Game.with_active`
    does the same without building each one.
    """
    if not len(games):
        raise ValueError("games must hold at least one Game; got none.")
    players = max(getattr(game, "players", 1) for game in games)
    padded = [_padded(game, players) for game in games]
    layout = lambda game: (jax.tree.structure(game), [a.shape for a in jax.tree.leaves(game)])
    for index, game in enumerate(padded):
        if layout(game) != layout(padded[0]):
            raise ValueError(
                f"games must differ only in numbers and players; game {index} is unlike game 0."
            )
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *padded)
