"""Linear solves and tests of definiteness.

Small matrices are eliminated here, which fuses and batches well. Large ones go to LAPACK one at
a time: jaxlib's batched routines wait on the CPU's thread pool, and two at once can deadlock it.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.products import matmul
from lqjax.shapes import Count, Matrices
from lqjax.tracing.primitives import settle

_SMALL = 16


def one_at_a_time(function: Callable[..., Array], *stacks: Matrices) -> Array:
    """`function` of each matrix of the stacks. It has no derivative."""

    def on_cpu(*stacks: Matrices) -> Array:
        single, batch = jax.custom_batching.sequential_vmap(function), stacks[0].shape[:-2]
        flat = [a.reshape(-1, *a.shape[-2:]) for a in stacks]
        if math.prod(batch) == 1:
            result = single(*(a[0] for a in flat))[None]
        else:
            result = lax.map(lambda row: single(*row), flat)
        return result.reshape(batch + result.shape[1:])

    return lax.platform_dependent(*stacks, cpu=on_cpu, default=function)


def _line(a: Matrices, k: Count, axis: int) -> Matrices:
    return lax.dynamic_slice_in_dim(a, k, 1, a.ndim + axis, allow_negative_indices=False)


def _gauss_jordan(a: Matrices, b: Matrices) -> Matrices:
    n = a.shape[-1]
    rows = jnp.arange(n, dtype=jnp.int32)[:, None]

    def eliminate(k: Count, both: Matrices) -> Matrices:
        sizes = jnp.where(rows >= k, jnp.abs(_line(both, k, -1)), -1)
        pivot = lax.argmax(sizes, both.ndim - 2, jnp.int32)[..., None]
        row = jnp.sum(jnp.where(rows == pivot, both, 0), axis=-2, keepdims=True)
        row /= _line(row, k, -1)
        swapped = jnp.where(rows == pivot, _line(both, k, -2), both)
        return jnp.where(rows == k, row, swapped - _line(swapped, k, -1) * row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([a, b], axis=-1))[..., n:]


def _solve(a: Matrices, b: Matrices) -> Matrices:
    if a.shape[-1] <= _SMALL:
        return _gauss_jordan(a, b)
    return one_at_a_time(jnp.linalg.solve, a, b)


@jax.jit
def solve(a: Matrices, b: Matrices) -> Matrices:
    """a⁻¹ b by elimination with pivoting. Both have the same leading axes."""
    if a.shape[-1] == 1:
        return b / a
    frozen = lax.stop_gradient(a)
    solvers = lambda _, b: _solve(frozen, b), lambda _, b: _solve(frozen.mT, b)
    return lax.custom_linear_solve(lambda x: matmul(a, x), b, *solvers)


def _cofactors(a: Matrices) -> Matrices:
    """The inverse of a 2×2 matrix."""
    p, q, r, s = a[..., 0, 0], a[..., 0, 1], a[..., 1, 0], a[..., 1, 1]
    adjugate = jnp.stack([s, -q, -r, p], axis=-1).reshape(a.shape)
    return adjugate / (p * s - q * r)[..., None, None]


@jax.custom_jvp
@jax.jit
def inverse(a: Matrices) -> Matrices:
    if a.shape[-1] <= 2:
        return 1 / a if a.shape[-1] == 1 else _cofactors(a)
    return _solve(a, jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))


@inverse.defjvp
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, settle(matmul(tangents[0], result)))


def is_definite(a: Matrices) -> Array:
    """Whether each symmetric matrix of the stack is positive definite."""
    a, n = lax.stop_gradient(a), a.shape[-1]
    if n > _SMALL:
        return (
            one_at_a_time(lambda a: lax.linalg.cholesky(a, symmetrize_input=False)[..., -1, -1], a)
            > 0
        )
    later = lambda k: jnp.arange(n)[:, None] > k

    def eliminate(k: Count, a: Matrices) -> Matrices:
        row = _line(a, k, -2)
        return a - jnp.where(later(k), _line(a, k, -1) / _line(row, k, -1), 0) * row

    pivots = eliminate(jnp.int32(0), a) if n == 2 else lax.fori_loop(0, n - 1, eliminate, a)
    return jnp.all(jnp.where(jnp.eye(n, dtype=bool), pivots > 0, True), axis=(-2, -1))
