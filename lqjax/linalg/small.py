"""Products and inverses of stacks of matrices, with the kernel chosen by static size."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Matrices

# Up to this size a product written out as a sum fuses with its neighbours, and beats a call
# to the matrix library several times over.
_FUSED = 6


def matmul(a: Matrices, b: Matrices) -> Matrices:
    """a @ b in full precision, which GPUs otherwise lower."""
    inner = a.shape[-1]
    if inner == 1 or (inner <= _FUSED and min(a.shape[-2], b.shape[-1]) <= _FUSED):
        return _written_out(a, b)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.jit
def _written_out(a: Matrices, b: Matrices) -> Matrices:
    column = lambda k: lax.slice_in_dim(a, k, k + 1, axis=-1)
    row = lambda k: lax.slice_in_dim(b, k, k + 1, axis=-2)
    return reduce(jnp.add, (column(k) * row(k) for k in range(a.shape[-1])))


def matvec(a: Matrices, x: Array) -> Array:
    return matmul(a, x[..., None])[..., 0]


def sum_of_products(a: Matrices, b: Matrices) -> Matrices:
    """Σᵢ a[i] @ b[i] over the third axis from the end."""
    wide = jnp.moveaxis(a, -3, -2).reshape(*a.shape[:-3], a.shape[-2], -1)
    tall = b.reshape(*b.shape[:-3], -1, b.shape[-1])
    return matmul(wide, tall)


def combine(weights: Array | np.ndarray, stack: Array) -> Array:
    """Linear combinations of the entries of `stack`, one for each row of `weights`."""
    weights = jnp.asarray(weights, stack.dtype)
    return jnp.tensordot(weights, stack, 1, precision=lax.Precision.HIGHEST)


def congruence(middle: Matrices, outer: Matrices) -> Matrices:
    """outerᵀ middle outer."""
    return matmul(outer.mT, matmul(middle, outer))


def symmetric_part(a: Matrices) -> Matrices:
    return a if a.shape[-1] == 1 else (a + a.mT) / 2


def identity_like(a: Matrices) -> Matrices:
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def largest(a: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude; infinite if there is a NaN, which XLA's maximum may drop."""
    return jnp.max(jnp.where(jnp.isnan(a), jnp.inf, jnp.abs(a)), axis=axis)


def ratio(error: Array, scale: Array) -> Array:
    """error / scale, with 0 / 0 = 0."""
    return error / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


@jax.custom_jvp
def inverse(a: Matrices) -> Matrices:
    if a.shape[-1] == 1:
        return 1 / a
    if a.shape[-1] == 2:
        p, q, r, s = a[..., 0, 0], a[..., 0, 1], a[..., 1, 0], a[..., 1, 1]
        adjugate = jnp.stack([s, -q, -r, p], axis=-1).reshape(a.shape)
        return adjugate / (p * s - q * r)[..., None, None]
    return jnp.linalg.inv(a)


@inverse.defjvp
def _inverse_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def solve(a: Matrices, b: Matrices) -> Matrices:
    """a⁻¹ b by pivoted elimination, which stays backward stable where `inverse` would not."""
    return b / a if a.shape[-1] == 1 else jnp.linalg.solve(a, b)
