"""Entrywise helpers for stacks of matrices."""

import jax.numpy as jnp
from jax import Array

from lqjax.shapes import Matrices


def symmetric_part(a: Matrices) -> Matrices:
    return a if a.shape[-1] == 1 else (a + a.mT) / 2


def identity_like(a: Matrices) -> Matrices:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def trace(a: Matrices) -> Array:
    return jnp.sum(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 0), axis=(-2, -1))


def diagonal(a: Matrices) -> Array:
    return jnp.sum(jnp.where(jnp.eye(a.shape[-1], dtype=bool), a, 0), axis=-1)


def largest(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude; infinite if there is a NaN, which XLA's maximum may drop."""
    return jnp.max(jnp.where(jnp.isnan(a), jnp.inf, jnp.abs(a)), axis=axis)


def ratio(error: Array, scale: Array) -> Array:
    """error / scale, with 0 / 0 = 0."""
    return error / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)
