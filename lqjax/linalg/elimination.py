"""Linear solves and tests of definiteness.

Small matrices are eliminated here, which fuses and batches well. Large ones go to LAPACK one at
a time: jaxlib's batched routines wait on the CPU's thread pool, and two at once can deadlock it.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.entries import identity_like, line, strided_diagonal
from lqjax.linalg.products import matmul
from lqjax.shapes import Count, Matrices, Matrix
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import lenient
from lqjax.tracing.turns import in_turn

_FEW, _SMALL, _LONG_STACK = 8, 32, 16


def one_at_a_time(
    lapack: Callable[..., Array], *stacks: Array, own: Callable | None = None
) -> Array:
    """`lapack` of each matrix of the stacks, or `own` where sharded. It has no derivative."""
    function = in_turn(lapack, sharded=own)
    for _ in stacks[0].shape[:-2]:
        function = jax.vmap(function)
    return function(*stacks)


def _pivot_sizes(both: Matrices, k: Count, down: int, transition: bool) -> Matrices:
    column = jnp.abs(line(both, k, down + 1))
    if not transition:
        return column
    # Products of opposite entries are free of units. Where they vanish, so does any need to mix
    # the rows of states that do not act on each other, which would put rounding in exact zeros.
    row = lax.slice_in_dim(line(both, k, down), 0, both.shape[down], axis=down + 1)
    return column * (
        jnp.abs(row).swapaxes(down, down + 1) + jnp.finfo(both.dtype).eps ** 2 * column
    )


def _chosen(a: Array, index: Array, axis: int) -> Array:
    """`take_along_axis`. Among a few it is faster to select."""
    if a.shape[axis] > _FEW:
        return jnp.take_along_axis(a, index, axis, mode="promise_in_bounds")
    chosen, *others = jnp.split(a, a.shape[axis], axis)
    for k, other in enumerate(others, 1):
        chosen = jnp.where(index == k, other, chosen)
    return chosen


def _gauss_jordan(a: Matrices, b: Matrices, transition: bool = False) -> Matrices:
    n, both = a.shape[-1], jnp.concatenate([a, b], axis=-1)
    # Vector instructions run along the last axis, so a long stack of small matrices goes there.
    down = 0 if a.size > _LONG_STACK * n**2 else a.ndim - 2
    across, both = down + 1, jnp.moveaxis(both, (-2, -1), (down, down + 1))
    rows = np.arange(n, dtype=jnp.int32).reshape(n, *[1] * (a.ndim - across))

    def eliminate(k: Count, both: Matrices) -> Matrices:
        sizes = jnp.where(k <= rows, _pivot_sizes(both, k, down, transition), -1)
        pivot = jnp.expand_dims(lax.argmax(sizes, down, jnp.int32), down)
        row = _chosen(both, pivot, down)
        row /= line(row, k, across)
        swapped = jnp.where(pivot == rows, line(both, k, down), both)
        column, kept = line(swapped, k, across), line(both, k, down)
        if down != a.ndim - 2:
            column, kept = settle((column, kept))
        return jnp.where(k == rows, row, jnp.where(pivot == rows, kept, both) - column * row)

    return jnp.moveaxis(fori_loop(n, eliminate, both), (down, across), (-2, -1))[..., n:]


def _solve(a: Matrices, b: Matrices, transition: bool = False) -> Matrices:
    # XLA does not vectorise complex arithmetic.
    n = a.shape[-1] * (2 if jnp.iscomplexobj(a) else 1)
    # With few right sides, somewhat larger matrices take no more work.
    if n <= _SMALL or (n <= 2 * _SMALL and b.shape[-1] <= _FEW):
        return _gauss_jordan(a, b, transition)
    return one_at_a_time(jnp.linalg.solve, a, b, own=_gauss_jordan)


@partial(jax.jit, static_argnames="transition")
def solve(a: Matrices, b: Matrices, transition: bool = False) -> Matrices:
    """a⁻¹ b by elimination with pivoting. Both have the same leading axes.

    A `transition` takes states to states, and is far from singular on its diagonal blocks.
    """
    if a.shape[-1] == 1:
        return b / a
    frozen = lax.stop_gradient(a)
    solvers = [lambda _, b, a=a: _solve(a, b, transition) for a in (frozen, frozen.mT)]
    return lax.custom_linear_solve(lambda x: matmul(a, x), b, *solvers)


def _cofactors(a: Matrices) -> Matrices:
    """The inverse of a 2×2 matrix."""
    p, q, r, s = a[..., 0, 0], a[..., 0, 1], a[..., 1, 0], a[..., 1, 1]
    adjugate = jnp.stack([s, -q, -r, p], axis=-1).reshape(a.shape)
    return adjugate / (p * s - q * r)[..., None, None]


def _balanced_inverse(a: Matrix) -> Matrix:
    """LAPACK pivots on the largest entry, which suits only states of like size."""
    units = balance(a, jnp.ones((), a.dtype), hamiltonian=False)
    return jnp.linalg.inv(a * units / units[:, None]) * units[:, None] / units


def inverse(a: Matrices, transition: bool = False) -> Matrices:
    # JAX 0.10.1 cannot lower a custom rule whose static argument came by keyword.
    return _inverse(a, transition)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
@lenient
def _inverse(a: Matrices, transition: bool) -> Matrices:
    if a.shape[-1] <= 2:
        return 1 / a if a.shape[-1] == 1 else _cofactors(a)
    if transition and a.shape[-1] > _SMALL:
        own = lambda a: _gauss_jordan(a, identity_like(a), transition)
        return one_at_a_time(_balanced_inverse, a, own=own)
    return _solve(a, jnp.broadcast_to(identity_like(a), a.shape), transition)


@_inverse.defjvp
@lenient
def _inverse_rule(transition: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    result = _inverse(*primals, transition)
    return result, -matmul(result, matmul(tangents[0], result, settled=True))


def block_inverse(a: Matrix, blocks: int) -> Matrix:
    """The inverse of a transition. A large one is eliminated by its diagonal `blocks`, since
    products of those are several times as fast as LAPACK."""
    if len(a) <= _SMALL:
        return inverse(a, transition=True)
    size, block_of = len(a) // blocks, np.arange(len(a)) * blocks // len(a)
    units = np.tile(np.eye(size, dtype=a.dtype), blocks)

    def eliminate(k: Count, a: Matrix) -> Matrix:
        part = partial(lax.dynamic_slice_in_dim, start_index=k * size, slice_size=size)
        rows, here = part(a, axis=0), k == block_of
        scaled = matmul(inverse(part(rows, axis=1), True), jnp.where(here, units, rows), True)
        rest = jnp.where(here, 0, a) - matmul(part(a, axis=1), scaled)
        return lax.dynamic_update_slice_in_dim(rest, scaled, k * size, 0)

    return fori_loop(blocks, eliminate, a)


def is_definite(a: Matrices) -> Array:
    """Whether each symmetric matrix of the stack is positive definite."""
    a = lax.stop_gradient(a)
    if a.shape[-1] <= _SMALL:
        return _has_positive_pivots(a)
    factors = lambda a: lax.linalg.cholesky(a, symmetrize_input=False)[-1, -1] > 0
    return one_at_a_time(factors, a, own=_has_positive_pivots)


def _has_positive_pivots(a: Matrices) -> Array:
    n, stack = a.shape[-1], a.shape[:-2]
    # As in `_gauss_jordan`, a long stack goes last.
    down = 0 if a.size > _LONG_STACK * n**2 else 1
    a = jnp.moveaxis(a.reshape(-1, n, n), 0, 2 * (1 - down))
    rows = np.arange(n, dtype=np.int32).reshape(n, *[1] * (2 - down))

    def eliminate(k: Count, a: Matrices) -> Matrices:
        row = line(a, k, down)
        return a - jnp.where(k < rows, line(a, k, down + 1) / line(row, k, down + 1), 0) * row

    a = eliminate(jnp.int32(0), a) if n == 2 else fori_loop(n - 1, eliminate, a)
    pivot = lambda k: lax.index_in_dim(lax.index_in_dim(a, k, down, False), k, down, False)
    if n > _FEW:
        return (strided_diagonal(jnp.moveaxis(a, 2 * (1 - down), 0)) > 0).all(-1).reshape(stack)
    return reduce(jnp.logical_and, (pivot(k) > 0 for k in range(n))).reshape(stack)
