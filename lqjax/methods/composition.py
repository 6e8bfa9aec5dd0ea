"""Compositions of the paper's symmetric second-order map, which needs no Riccati exponential."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.arrow import Arrow, Dense
from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import matmul, sum_of_products
from lqjax.methods.base import Backward, Restarts
from lqjax.methods.splitting import Alternating
from lqjax.methods.tableau import COMPOSITIONS, composed
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, frame, riccati_of
from lqjax.shapes import PerPlayer, Scalar
from lqjax.tracing.flow import scan


def _cayley(terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
    return riccati_of(terms.generator().scaled(h).cayley(frame(P)))


def _own_generator(terms: Terms, P: PerPlayer, player: Array) -> Arrow | Dense:
    """The linear form of one player's feedback equation, with the others' P frozen."""
    if terms.coupling is None:
        return terms.facing(player, terms.gain(P)).generator()
    # The others' gains then still move with this P, so it is read off the player's Hamiltonian.
    x, costate = jnp.split(jnp.eye(2 * len(terms.A), dtype=P.dtype), 2)
    effort = terms.effort(x, matmul(P, x).at[player].set(costate))
    rate = matmul(terms.A, x) - sum_of_products(terms.B, effort)
    if terms.discount is not None:
        rate -= terms.discount[player] / 2 * x
    form = terms.running_cost(x, effort)[player] + 2 * symmetric_part(matmul(costate.T, rate))
    return Dense(jnp.concatenate([matmul(costate, form), -matmul(x, form)]))


def _sweep_players(terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
    """A symmetric step of the feedback equations: half a step for each player in turn with the
    others frozen, and then again in the opposite order."""

    def move(P: PerPlayer, player: Array) -> tuple[PerPlayer, None]:
        own = riccati_of(
            _own_generator(terms, P, player).scaled(h / 2).cayley(frame(P[player[None]]))
        )
        return P.at[player].set(symmetric_part(own[0])), None

    players = jnp.arange(len(P))
    return scan(move, P, jnp.concatenate([players, players[::-1]]))[0]


class Composition(Alternating):
    """A composition of the second-order map that takes a Cayley step for the Riccati equation.

    It works for every kind of problem, feedback games included.

    Args:
        order: 2, 4, 6 or 8, with 1, 5, 9 or 17 stages.
        restart_every: As for `Splitting`.
        backward: As for `Splitting`.
    """

    order: int = eqx.field(static=True)

    def __init__(
        self, order: int = 4, *, restart_every: Restarts = 1, backward: Backward | None = None
    ) -> None:
        if order not in tuple(COMPOSITIONS):
            raise ValueError(f"order must be one of {tuple(COMPOSITIONS)}; got {order!r}.")
        self.order, self.tableau = int(order), composed(int(order))
        self.restart_every, self.backward = restart_every, backward

    def _riccati_map(self, system: System, terms: Terms, h: Scalar, P: PerPlayer) -> PerPlayer:
        return (_cayley if system.linear else _sweep_players)(terms, h, P)
