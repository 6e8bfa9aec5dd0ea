"""One step of the Riccati recursion: from P after it to the gains, and to P before it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import is_definite, solve
from lqjax.linalg.entries import (
    diagonal,
    identity_like,
    largest,
    pattern,
    strided_diagonal,
    symmetric_part,
)
from lqjax.linalg.products import congruence, matmul, matvec, sum_of_products
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.joint import conditions_on_controls
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrices, Matrix, PerPlayer
from lqjax.tracing.flow import if_any
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import take

# With more controls than this, and than four for each state, the closed loop is solved for first.
_MANY = 32


class Pivots(NamedTuple):
    """What the curvature H = R + BᵀPB of a step has shown."""

    #: Whether each player's own block is definite, and whether all of H is regular.
    definite: Array
    regular: Flag
    finite: Flag


class Step(NamedTuple):
    P: PerPlayer
    #: Each player's gain, and the closed loop A − BK.
    K: Matrices
    F: Matrix
    pivots: Pivots
    #: That of H, where there is one cost.
    inverse: Matrix | None


def discounted(terms: Terms, P: PerPlayer) -> PerPlayer:
    return P if terms.discount is None else jnp.exp(-terms.discount)[:, None, None] * P


def curvature_sizes(terms: Terms, P_sizes: Array) -> Array:
    """The terms of each player's diagonal of H, from the sizes of the diagonal of their P."""
    return jnp.abs(diagonal(terms.R)) + matvec(terms.B.mT**2, P_sizes)


def _margin(terms: Terms) -> float:
    return 4 * sum(terms.B.shape[1:]) * float(jnp.finfo(terms.A.dtype).eps)


def _are_definite(form: str, own: Matrices, sizes: Array, margin: float) -> Array:
    """A zero-sum game has one cost, which its second player maximises."""
    if form == "zero_sum":
        r = own.shape[-1] // 2
        own, sizes = jnp.stack([own[0, :r, :r], -own[0, r:, r:]]), sizes.reshape(2, r)
    return is_definite(own - margin * sizes[..., None] * identity_like(own))


def _solved(terms: Terms, BP: Matrices, right: Matrices, units: Array) -> Matrices:
    """H⁻¹ right, where `BP` holds each player's BᵀP. In these `units` its diagonal is near 1, and
    the pivots can be chosen whatever the units of the controls and the costs are."""
    (p, n, r), columns = terms.B.shape, right.shape[-1]
    B = jnp.moveaxis(terms.B, 0, 1).reshape(n, p * r)

    def at_once() -> Matrices:
        H = conditions_on_controls(terms) + matmul(BP.reshape(p * r, n), B, settled=True)
        if p * r == 1:
            return right / H
        rows = 1 / jnp.where(units > 0, units, 1).reshape(-1, 1)
        scaled = solve(H * rows * rows.T, right.reshape(p * r, columns) * rows, transition=True)
        return (scaled * rows).reshape(right.shape)

    if p * r <= max(_MANY, 4 * n) or p == 1 or terms.coupling is not None:
        return at_once()
    # By Woodbury's identity, the work is linear in the players. That needs each R to be definite.
    usable = ~jnp.isnan(definite_inverse(lax.stop_gradient(terms.R))).any()
    R = jnp.where(usable, terms.R, identity_like(terms.R))
    G, alone = jnp.split(solve(R, jnp.concatenate([BP, right], axis=-1)), [n], axis=-1)
    moved = solve(
        identity_like(terms.A) + sum_of_products(terms.B, G), sum_of_products(terms.B, alone)
    )
    return if_any(~usable, at_once, alone - matmul(G, moved))


def retreat(form: str, terms: Terms, P: PerPlayer) -> Step:
    """With feedback, P is the cost of the closed loop, which an error in K changes only to second
    order. In open loop it gives each player's costate."""
    P, (p, n, _) = discounted(terms, P), terms.B.shape
    BP = matmul(terms.B.mT, P, settled=True)
    slopes = matmul(BP, terms.A) if terms.N is None else terms.N.mT + matmul(BP, terms.A)
    frozen, known = lax.stop_gradient((terms, BP))
    sizes = curvature_sizes(frozen, jnp.abs(strided_diagonal(lax.stop_gradient(P))))
    units = jnp.sqrt(sizes)[..., None]
    probes = identity_like(terms.R)[None] if p == 1 else units * pattern(units)
    K, probed = jnp.split(_solved(terms, BP, jnp.concatenate([slopes, probes], -1), units), [n], -1)
    K, probed, margin = settle(K), lax.stop_gradient(probed), _margin(terms)
    F = settle(terms.A - sum_of_products(terms.B, K))
    # In open loop, a player's own curvature is that of `retreat_alone`.
    definite = jnp.ones(p, bool)
    if form != "open_loop":
        own = symmetric_part(frozen.R + matmul(known, frozen.B))
        definite = _are_definite(form, own, sizes, margin)
    regular = jnp.asarray(True) if p == 1 else margin * largest(units * probed) < 1
    pivots = Pivots(definite, regular, jnp.isfinite(largest(sizes)))
    before = _costates(terms, P, K, F) if form == "open_loop" else _costs(terms, P, K, F)
    return Step(before, K, F, pivots, probed[0] if p == 1 else None)


def _costs(terms: Terms, P: PerPlayer, K: Matrices, F: Matrix) -> PerPlayer:
    return symmetric_part(terms.cost_under(K) + congruence(P, F))


def _costates(terms: Terms, P: PerPlayer, K: Matrices, F: Matrix) -> PerPlayer:
    before = terms.Q + matmul(terms.A.T, matmul(P, F, settled=True))
    if terms.coupling is not None:
        before -= matmul(terms.coupling.N, K.reshape(-1, len(F)))
    return before if terms.N is None else before - matmul(terms.N, K)


def retreat_alone(terms: Terms, P: PerPlayer) -> tuple[PerPlayer, Array]:
    """The step of each player's own problem, in which the others' controls are fixed; and whether
    each has a minimum."""

    def alone(own: Terms, P: Matrix) -> tuple[Matrix, Flag]:
        step = retreat("control", take(own, None)._replace(A=terms.A), P[None])
        return step.P[0], step.pivots.definite[0]

    own = Terms(None, terms.B, terms.Q, terms.R, None, terms.N, discount=terms.discount)  # type: ignore[arg-type]
    return jax.vmap(alone)(own, P)
