"""Entrywise helpers for stacks of matrices."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.shapes import Matrices
from lqjax.tracing.primitives import settle

# Up to this many entries, a fixed array is a constant of the program, and so needs no kernel.
_LITERAL = 1024


def symmetric_part(a: Matrices) -> Matrices:
    return a if a.shape[-1] == 1 else (a + a.mT) / 2


def identity_like(a: Matrices) -> Matrices:
    n = a.shape[-1]
    return jnp.asarray((np if n * n <= _LITERAL else jnp).eye(n, dtype=a.dtype))


def trace(a: Matrices) -> Array:
    return jnp.sum(jnp.where(identity_like(a) != 0, a, 0), axis=(-2, -1))


def diagonal(a: Matrices) -> Array:
    return jnp.sum(jnp.where(identity_like(a) != 0, a, 0), axis=-1)


def largest(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude; infinite if there is a NaN, which XLA's maximum may drop."""
    return jnp.max(jnp.where(jnp.isnan(a), jnp.inf, jnp.abs(a)), axis=axis)


def largest_ratios(stack: Array, scale: Array) -> Array:
    """`largest(ratio(a, scale))` for each a of the `stack`."""
    weighted = stack * settle(ratio(jnp.ones_like(scale), scale))
    # A maximum waits for the one before it, so it is taken in several lanes side by side.
    lanes = math.gcd(scale.size, 8) if scale.shape == stack.shape[1:] else 1
    return jnp.max(jnp.abs(largest(weighted.reshape(len(stack), -1, lanes), axis=1)), axis=1)


def ratio(error: Array, scale: Array) -> Array:
    """error / scale, with 0 / 0 = 0."""
    return error / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


def pattern(a: Array) -> Array:
    """Fixed values in [−1, 1] with no structure, shaped as `a`. They stand in for rounding."""
    xp = np if a.size <= _LITERAL else jnp
    index = xp.arange(1, a.size + 1, dtype=np.uint32).reshape(a.shape)
    scrambled = index * (index + 40503) * np.uint32(2654435761)
    # Magnitudes stay above a half, so that no entry is spared.
    size = 0.5 + (scrambled & 0x7FFFFFFF).astype(a.dtype) / 2.0**32
    return jnp.asarray(xp.where(scrambled >> 31 == 0, size, -size))
