"""Marginal modes that no cost sees, such as the mean of players who only follow each other.

No player steers them and P vanishes on them. But they leave the stationary equations singular, and
the closed loop short of stable.
"""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.eigen import eigenvalues
from lqjax.linalg.elimination import one_at_a_time, solve
from lqjax.linalg.entries import identity_like, largest, trace
from lqjax.linalg.products import congruence, matmul
from lqjax.problems.terms import Terms
from lqjax.shapes import Flag, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import scan, while_loop


def _tolerance(a: Array) -> float:
    return float(jnp.finfo(a.dtype).eps) ** 0.75


def _null_space(rows: Matrix) -> Matrix:
    """The orthogonal projector on it, for `rows` whose largest entries are about 1."""

    def projector(rows: Matrix) -> Matrix:
        _, values, vectors = jnp.linalg.svd(rows, full_matrices=False)
        return matmul(vectors.T * (values <= _tolerance(rows)), vectors)

    return one_at_a_time(projector, jnp.nan_to_num(rows, posinf=0, neginf=0))


def _unobservable(A: Matrix, seen: Matrix) -> Matrix:
    """The orthogonal projector on the states that never show in `seen`."""

    def narrow(pair: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        others = identity_like(A) - pair[0]
        staying = _null_space(jnp.vstack([others, matmul(others, A)]))
        return staying, (trace(staying) < trace(pair[0]) - 0.5) & (trace(staying) > 0.5)

    hidden = _null_space(seen)
    hidden = while_loop(lambda pair: pair[1], narrow, (hidden, trace(hidden) > 0.5))[0]
    return jnp.where(jnp.abs(hidden) > _tolerance(A), hidden, 0)


def _is_hidden(A: Matrix, seen: Matrix, hidden: Matrix) -> Flag:
    """Entry by entry, so that a state in small units does not pass for one that is not seen."""
    vanishes = lambda a, terms: jnp.all(jnp.abs(a) <= _tolerance(A) * terms)
    moved, terms = matmul(A, hidden), matmul(jnp.abs(A), jnp.abs(hidden))
    stays = vanishes(moved - matmul(hidden, moved), terms + matmul(jnp.abs(hidden), terms))
    return stays & vanishes(matmul(seen, hidden), matmul(jnp.abs(seen), jnp.abs(hidden)))


def _turning(A: Matrix, seen: Matrix, hidden: Matrix) -> Matrix:
    """A projector on the same states, which follows them as A and `seen` change."""
    longer = lambda pair, _: ((pair[0] + congruence(*pair), matmul(pair[1], pair[1])), None)
    start = matmul(seen.T, seen), A / lax.stop_gradient(jnp.abs(A).sum(0).max() + _tolerance(A))
    gramian = scan(longer, start, length=len(A).bit_length())[0][0]
    ridge = jnp.finfo(A.dtype).eps * largest(gramian) * identity_like(A)
    followed = solve(gramian + hidden + ridge, hidden)
    return hidden + (followed - lax.stop_gradient(followed))


def _stacked(blocks: list[Array]) -> Matrix:
    """The rows of all these stacks. Each matrix is scaled, since each cost has units of its own."""
    scaled = lambda a, size: a / jnp.where(size > 0, size, 1)[:, None, None]
    return jnp.vstack([scaled(a, largest(a, (1, 2))).reshape(-1, a.shape[-1]) for a in blocks])


def _hidden(A: Matrix, seen: Matrix, rate: Scalar | None) -> tuple[Matrix, Scalar]:
    """`_unobservable`, and the growth of its slowest mode to decay, in units of the `rate`.

    That is None in discrete time.
    """
    A, seen = lax.stop_gradient((A, seen))
    hidden = _unobservable(A / jnp.maximum(largest(A), 1 if rate is None else rate), seen)
    if rate is None:
        return hidden, jnp.abs(eigenvalues(congruence(A, hidden))).max() - 1
    modes = congruence(A, hidden) / rate - (identity_like(A) - hidden)
    return hidden, eigenvalues(modes).real.max()


def _margin(a: Array) -> float:
    """Rounding splits a mode that repeats four times by this much."""
    return float(jnp.finfo(a.dtype).eps) ** 0.25


def is_detectable(A: Matrix, Q: PerPlayer, rate: Scalar | None) -> Flag:
    return _hidden(A, _stacked([Q]), rate)[1] < -_margin(A)


def unseen_modes(
    terms: Terms, QT: PerPlayer, n: int, rate: Scalar | None, left: bool = False
) -> Matrix:
    """A projector Z with PZ = 0, on those of the first n states' modes that no cost sees.

    It is zero unless one of them is marginal and none grows. With `left`, ZᵀP = 0 instead, which
    differs only where Q is not symmetric.
    """
    weights = [terms.Q, QT, *([] if terms.game is None else [terms.game.Q])]
    crosses = [terms.N, terms.coupling and terms.coupling.N, terms.game and terms.game.N]
    blocks = [a.mT if left else a for a in weights] + [a.mT for a in crosses if a is not None]
    A, seen = (
        terms.leading(n).undiscounted(discrete=rate is None).A,
        _stacked([a[..., :n] for a in blocks]),
    )
    hidden, growth = _hidden(A, seen, rate)
    found = (jnp.abs(growth) <= _margin(A)) & _is_hidden(A, seen, hidden)
    return jnp.where(found, _turning(A, seen, jnp.where(found, hidden, identity_like(A))), 0)
