"""Games that are, formally, the stationary point of one quadratic cost."""

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import combine, congruence, matmul
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.joint import block_diagonal, conditions_on_controls
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, PerPlayer
from lqjax.tracing.trees import present


def _side_by_side(blocks: Matrices) -> Matrices:
    return jnp.moveaxis(blocks, 0, 1).reshape(1, blocks.shape[1], -1)


def zero_sum_terms(game: Terms) -> Terms:
    """The saddle point: the maximiser's control has a negative weight."""
    sign = jnp.array([1, -1], game.R.dtype)[:, None, None]
    joined = lambda rows: rows.reshape(1, -1, rows.shape[-1])
    R = joined(sign * conditions_on_controls(game).reshape(2, game.R.shape[-1], -1))
    G = None if game.G is None else joined(sign * game.G)
    N = None if game.N is None else _side_by_side(sign * game.N)
    H = None if game.H is None else joined(game.H)
    B, discount = _side_by_side(game.B), _first(game.discount)
    return Terms(game.A, B, game.Q[:1], R, G, N, H, discount=discount)  # type: ignore[arg-type]


def facing(form: str, game: Terms, player: Array, gains: Matrices) -> Terms:
    """`Terms.facing`. In a zero-sum game each also gains what the other pays for their control."""
    if form != "zero_sum":
        return game.facing(player, gains)
    saddle, (_, n, r) = zero_sum_terms(game), game.B.shape
    other = jnp.where((jnp.arange(2) == player)[:, None, None], 0, gains).reshape(1, 2 * r, n)
    N = -matmul(other.mT, saddle.R) + (0 if saddle.N is None else saddle.N)
    sign, R = jnp.where(player == 0, 1, -1), game.R[player[None]]
    A, Q = game.A - matmul(saddle.B, other)[0], sign * saddle.cost_under(other)
    R_inverse = None if game.G is None else definite_inverse(R)
    N = sign * N.reshape(1, n, 2, r)[:, :, player]
    return Terms.build(A, game.B[player[None]], Q, R, R_inverse, N, discount=saddle.discount)


def _first(discount: Array | None) -> Array | None:
    return None if discount is None else discount[:1]


def cooperative_terms(game: Terms, weights: Array) -> Terms:
    """The weighted sum of the players' costs."""
    each = jnp.where(weights >= 0, weights, jnp.nan)[:, None, None]
    R = each * game.R
    N = None if game.N is None else _side_by_side(each * game.N)
    if game.cross is not None:
        R += combine(weights, game.cross)
    if game.cross is not None or game.coupling is not None or game.G is None:
        # A padded control keeps a unit weight even where its owner's weight is zero.
        idle = jnp.all(game.B == 0, axis=1) & (jnp.diagonal(R, axis1=1, axis2=2) == 0)
        R += jax.vmap(jnp.diag)(idle.astype(R.dtype))
    blocks, R, R_inverse = R, block_diagonal(R), None
    if (coupling := game.coupling) is not None:
        R, N = R + combine(weights, coupling.R), present(N) + combine(weights, coupling.N)
    if game.G is not None and coupling is None:
        R_inverse = block_diagonal(definite_inverse(blocks))[None]
    elif game.G is not None and coupling is not None:
        R_inverse = definite_inverse(R)[None]
        # The team needs only the players' costs, not their own conditions.
        costs = coupling._replace(mix=None)
        game = game._replace(G=jnp.zeros_like(game.G), H=None, coupling=costs)
    discount = None if game.discount is None else game.discount.min(keepdims=True)
    B, Q = _side_by_side(game.B), combine(weights, game.Q)[None]
    return Terms.build(game.A, B, Q, R[None], R_inverse, N, discount=discount, game=game)


def stackelberg_weight(Q: PerPlayer) -> PerPlayer:
    return jnp.block([[Q[0], Q[1]], [Q[1], jnp.zeros_like(Q[1])]])[None]


def stackelberg_terms(game: Terms) -> Terms:
    """The leader's Lagrangian: their cost, plus the first variation of the follower's.

    The variation is a response ψ′ = Aψ + B₁w, ψ(t0) = 0, to a change w of the follower's control.
    The state is (x, ψ), the control (u₀, u₁, w), and the costate (the leader's, the follower's).
    """
    (B0, B1), (R0, R1) = game.B, game.R
    nn, nr, rr = jnp.zeros_like(game.A), jnp.zeros_like(B0), jnp.zeros_like(R0)
    R01 = rr if game.cross is None else game.cross[0, 1]
    I0, I1 = definite_inverse(game.R)
    # The leader's discount is the system's, and ψ carries the follower's difference from it.
    lag = 0 if game.discount is None else game.discount[1] - game.discount[0]
    N = None
    if game.N is not None:
        N = jnp.block([[game.N[0], nr, game.N[1]], [nr, game.N[1], nr]])[None]
    return Terms.build(
        jnp.block([[game.A, nn], [nn, game.A - lag * identity_like(nn)]]),
        jnp.block([[B0, B1, nr], [nr, nr, B1]])[None],
        stackelberg_weight(game.Q),
        jnp.block([[R0, rr, rr], [rr, R01, R1], [rr, R1, rr]])[None],
        jnp.block([[I0, rr, rr], [rr, rr, I1], [rr, I1, -congruence(R01, I1)]])[None],
        N,
        discount=_first(game.discount),
        game=game,
    )
