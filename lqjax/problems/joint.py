"""Weights on any pair of states and controls, split into the terms that the passes read."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import diagonal, largest
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.terms import Coupling, Terms
from lqjax.shapes import Matrices, Matrix
from lqjax.tracing.trees import LITERAL


def block_diagonal(blocks: Matrices) -> Matrix:
    p, r, _ = blocks.shape
    own = (np if p**2 <= LITERAL else jnp).eye(p, dtype=blocks.dtype)
    return (own[:, None, :, None] * blocks[:, :, None, :]).reshape(p * r, -1)


def padded(M: Matrices, n: int, real: np.ndarray) -> Matrices:
    """Forms in n states and the `real` controls, as forms in the states and the padded controls."""
    if real.all():
        return M
    kept = np.append(np.ones(n, bool), real.ravel())
    source = np.cumsum(kept) - 1
    return jnp.where(kept[:, None] & kept, M[:, source][:, :, source], 0)


def _mix(R: Matrices, others: Matrix) -> Matrix:
    """The inverse of the players' conditions on their controls, times their own blocks `R`.

    It is NaN if those conditions are singular to rounding, in units where each weight is 1.
    """
    own = block_diagonal(R)
    units = lax.stop_gradient(lax.rsqrt(diagonal(own)))
    inverted = inverse((own + others) * units[:, None] * units)
    regular = largest(inverted) * 16 * len(own) * jnp.finfo(own.dtype).eps < 1
    poison = jnp.where(regular, 0, jnp.nan).astype(own.dtype)
    return matmul(inverted * units[:, None] * units, own) + poison


def with_joint(
    A: Matrix, B: Array, Q: Array, R: Array, N: Array | None, M: Matrices, inverted: bool = True
) -> Terms:
    """The terms of players who also pay zᵀM[i]z, where z is x followed by the padded controls.

    They hold the inverse of the players' conditions if they are to be `inverted`.
    """
    (p, n, r), own = B.shape, np.repeat(np.eye(len(B), dtype=bool), B.shape[-1], axis=1)
    each = np.arange(p)
    xu, uu = M[:, :n, n:], M[:, n:, n:]
    own_N, R = (
        xu.reshape(p, n, p, r)[each, :, each],
        R + uu.reshape(p, p, r, p, r)[each, each, :, each],
    )
    R_inverse = definite_inverse(R) if inverted else None
    terms = Terms.build(A, B, Q + M[:, :n, :n], R, R_inverse, own_N if N is None else N + own_N)
    if p == 1:
        return terms
    xu, uu = jnp.where(own[:, None], 0, xu), jnp.where(own[:, None] & own[..., None], 0, uu)
    return terms._replace(coupling=Coupling(xu, uu, _mix(R, _own_rows(uu)) if inverted else None))


def _own_rows(forms: Matrices) -> Matrix:
    """From each player's form in all controls, the rows for their own."""
    p, m, _ = forms.shape
    return forms.reshape(p, p, -1, m)[np.arange(p), np.arange(p)].reshape(m, m)


def conditions_on_controls(terms: Terms) -> Matrix:
    """Half the derivative, by all controls, of each player's marginal cost of their own."""
    own = terms.R[0] if len(terms.R) == 1 else block_diagonal(terms.R)
    return own if terms.coupling is None else own + _own_rows(terms.coupling.R)
