"""The dense `Game` that a population or a network stands for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.products import congruence, matmul
from lqjax.problems.functions import record
from lqjax.problems.games import Game
from lqjax.problems.joint import block_diagonal
from lqjax.problems.limits import require_dense
from lqjax.problems.reader import Coefficient
from lqjax.shapes import Scalar


def _coefficient(crowd: Any, part: Callable[[Scalar], Array]) -> Coefficient:
    function = record(part, crowd._dtype)
    return function(crowd.t0) if function.program.constant else function


def _game(crowd: Any, A: Callable, B: Callable, players: int, **parts: Any) -> Game:
    """From functions of t, of which B has all the players' inputs side by side."""
    apart = lambda t: B(t).reshape(-1, players, crowd.sizes[1]).swapaxes(0, 1)
    parts |= {name: getattr(crowd, name) for name in ("t0", "T", "breakpoints", "discount")}
    read = lambda part: _coefficient(crowd, part) if callable(part) else part
    given = {name: read(part) for name, part in (parts | dict(A=A, B=apart)).items()}
    return Game(**given, equilibrium=crowd.equilibrium)


def dense_network(network: Any) -> Game:
    players, block = network.players, network._block
    require_dense(players, network.n, network._dtype, "Solve the NetworkGame itself, in open loop.")

    def weights(t: Scalar, final: bool) -> Array:
        each = jnp.eye(players, dtype=network._dtype)
        return jax.vmap(network._state_costs(t, final).matrix)(each)

    def centres(t: Scalar) -> Array:
        """For each player, the states at which they pay nothing."""
        offsets = block("offsets", t)
        return ((block("x_ref", t) - offsets)[:, None] + offsets).reshape(players, -1)

    return _game(
        network,
        lambda t: block_diagonal(block("A", t)),
        lambda t: block_diagonal(block("B", t)),
        players,
        Q=partial(weights, final=False),
        R=partial(block, "R"),
        QT=partial(weights, final=True),
        x0=None if network.x0 is None else network._start().ravel(),
        x_ref=None if network.x_ref is None and network.offsets is None else centres,
    )


def dense_population(crowd: Any, players: int) -> Game:
    (d, m), block, dtype = crowd.sizes, crowd._block, crowd._dtype
    require_dense(players, players * (d + m), dtype, "Solve the PopulationGame itself.")
    own, mean = jnp.eye(players, dtype=dtype), jnp.full((players, players), 1 / players, dtype)
    # For each player, what picks (xᵢ, x̄) or (uᵢ, ū).
    of_x, of_u = (jnp.kron(jnp.stack([own, mean], 1), jnp.eye(k, dtype=dtype)) for k in (d, m))

    def coupled(name: str, t: Scalar) -> Array:
        return jnp.kron(own, block(name, t)) + jnp.kron(mean, block(f"{name}_mean", t))

    def joint(t: Scalar) -> Array:
        N, R = matmul(of_x.mT, matmul(block("N", t), of_u)), congruence(block("R", t), of_u)
        return jnp.block([[congruence(block("Q", t), of_x), N], [N.mT, R]])

    def shocks(t: Scalar) -> Array:
        common = jnp.tile(block("common_noise", t), (players, 1))
        return jnp.hstack([jnp.kron(own, block("noise", t)), common])

    linear = lambda name, of: lambda t: matmul(block(name, t)[None], of)[:, 0]
    has = lambda *names: any(getattr(crowd, name) is not None for name in names)
    game = _game(
        crowd,
        partial(coupled, "A"),
        partial(coupled, "B"),
        players,
        Q=0,
        R=0,
        joint=joint,
        QT=lambda t: congruence(block("QT", t), of_x),
        c=(lambda t: jnp.tile(block("c", t), players)) if has("c") else None,
        q=linear("q", of_x) if has("q", "r") else None,
        noise=shocks if has("noise", "common_noise") else None,
        cov0=jnp.kron(own, crowd.cov0) if has("cov0") else None,
        x0=jnp.broadcast_to(crowd.x0, (players, d)).ravel() if has("x0") else None,
    )
    return game._with(_prices=_coefficient(crowd, linear("r", of_u))) if has("r") else game
