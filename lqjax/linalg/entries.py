"""Entrywise helpers for stacks of matrices."""

import math
from functools import partial, reduce
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Count, Matrices
from lqjax.tracing.flow import scan
from lqjax.tracing.lowering import LONG_PRODUCT, SHORT
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import LITERAL

# XLA takes a reduction along a longer axis in stages.
_LONG_AXIS = 32
_FEW_PAIRS = 2**17
# Up to this width an identity matrix is a constant of the program, and so needs no kernel.
_LITERAL_WIDTH = 64


def symmetric_part(a: Matrices) -> Matrices:
    if a.shape[-1] == 1:
        return a
    # A large matrix is transposed several times faster in a kernel of its own.
    return (a + (settle(a.mT, apart=True) if a.shape[-1] ** 2 > LITERAL else a.mT)) / 2


def identity_like(a: Matrices, stack: tuple[int, ...] = ()) -> Matrices:
    """One identity matrix as large as those of `a`, or a `stack` of them."""
    shape = (*stack, a.shape[-1], a.shape[-1])
    xp = np if math.prod(shape) <= (LITERAL if stack else _LITERAL_WIDTH**2) else jnp
    return jnp.asarray(xp.broadcast_to(xp.eye(a.shape[-1], dtype=a.dtype), shape))


def on_diagonal(a: Matrices) -> Array:
    """Which entries of a matrix as large as those of `a` are on its diagonal."""
    n = a.shape[-1]
    return jnp.asarray((np if n <= _LITERAL_WIDTH else jnp).eye(n, dtype=bool))


def line(a: Matrices, k: Count, axis: int) -> Matrices:
    """Row or column k, with its axis kept."""
    return lax.dynamic_slice_in_dim(a, k, 1, axis % a.ndim, allow_negative_indices=False)


def trace(a: Matrices) -> Array:
    if a.shape[-1] <= SHORT:
        return reduce(jnp.add, (a[..., i, i] for i in range(a.shape[-1])))
    return jnp.sum(jnp.where(on_diagonal(a), a, 0), axis=(-2, -1))


def diagonal(a: Matrices) -> Array:
    if a.shape[-1] <= SHORT:
        return strided_diagonal(a)
    return jnp.sum(jnp.where(on_diagonal(a), a, 0), axis=-1)


def strided_diagonal(a: Matrices) -> Array:
    """`diagonal` for a long stack that is stored, of which it reads no other entry."""
    return a.reshape(*a.shape[:-2], -1)[..., :: a.shape[-1] + 1]


def largest(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude; infinite if there is a NaN. It has no derivative.

    The bits are compared as integers. XLA's maximum of floats is slower, may drop a NaN, and from a
    few thousand entries goes to other threads.
    """
    a = jnp.abs(lax.stop_gradient(a))
    integer = np.dtype(f"int{8 * a.dtype.itemsize}")
    bits = lax.bitcast_convert_type(a, integer)
    axes = np.arange(a.ndim) if axis is None else np.arange(a.ndim)[np.atleast_1d(axis)]
    if max((a.shape[i] for i in axes), default=0) > _LONG_AXIS:
        # Unless it has two results, all its terms would be stored first.
        twice = lambda a, b: tuple(map(lax.max, a, b))
        top = lax.max(*lax.reduce((bits, bits), (integer.type(0),) * 2, twice, axes.tolist()))
    else:
        top = bits.max(axis=axis)
    top = jnp.minimum(top, np.array(np.inf, a.dtype).view(integer))
    return lax.bitcast_convert_type(top, a.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def max_norm(a: Array, axis: int | tuple[int, ...]) -> Array:
    """`largest`, for a result that depends on it and so needs its derivative."""
    return largest(a, axis)


@max_norm.defjvp
def _max_norm_rule(axis: int | tuple[int, ...], primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(lambda a: jnp.abs(a).max(axis), primals, tangents)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def total(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """A long sum, in the kernel that makes its terms. As for `largest`, that takes two results."""
    axes = np.arange(a.ndim) if axis is None else np.arange(a.ndim)[np.atleast_1d(axis)]
    twice = lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]))
    both = lax.reduce((a, lax.full_like(a, 0)), (a.dtype.type(0),) * 2, twice, axes.tolist())
    return both[0] + both[1]


@total.defjvp
def _total_rule(axis: int | tuple[int, ...] | None, primals: tuple, tangents: tuple) -> tuple:
    return total(*primals, axis), jnp.sum(tangents[0], axis)


def running_sum(a: Array) -> Array:
    return scan(lambda so_far, row: (so_far + row,) * 2, jnp.zeros_like(a[0]), a)[1]


def rank(ordered: Array, values: Array, side: Literal["left", "right"] = "left") -> Array:
    """`searchsorted`. For few pairs, counting them is one kernel in place of a loop."""
    ordered, values = lax.stop_gradient((ordered, values))
    if ordered.size * values.size > _FEW_PAIRS:
        return jnp.searchsorted(ordered, values, side=side)
    before = ordered < values[..., None] if side == "left" else ordered <= values[..., None]
    return total(before.astype(ordered.dtype), -1).astype(jnp.int32)


def last_failure(passed: Array, labels: Array) -> Array:
    """The largest label of a stack's entry that has not `passed` throughout, or minus infinity."""
    if passed.size >= LONG_PRODUCT // 8:
        # In a small batch, XLA would hand so long a maximum to other threads.
        passed = passed.all(axis=range(1, passed.ndim))
    return jnp.where(passed, -jnp.inf, jnp.expand_dims(labels, range(1, passed.ndim))).max()


def largest_ratios(stack: Array, scale: Array) -> Array:
    """`largest(ratio(a, scale))` for each a of the `stack`."""
    weighted = stack * settle(ratio(jnp.ones_like(scale), scale))
    return largest(weighted, axis=tuple(range(1, stack.ndim)))


def ratio(error: Array, scale: Array) -> Array:
    """error / scale, with 0 / 0 = 0."""
    return error / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


def pattern(a: Array) -> Array:
    """Fixed values in [−1, 1] with no structure, shaped as `a`. They stand in for rounding."""
    xp = np if a.size <= LITERAL else jnp
    index = xp.arange(1, a.size + 1, dtype=np.uint32).reshape(a.shape)
    scrambled = index * (index + 40503) * np.uint32(2654435761)
    # Magnitudes stay above a half, so that no entry is spared.
    size = 0.5 + (scrambled & 0x7FFFFFFF).astype(a.dtype) / 2.0**32
    return jnp.asarray(xp.where(scrambled >> 31 == 0, size, -size))
