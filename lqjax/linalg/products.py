"""Products of stacks of matrices, with the kernel chosen by static size."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from lqjax.shapes import Matrices
from lqjax.tracing.primitives import settle

# Up to these sizes a product written out as a sum fuses with its neighbours, and beats a call
# to the matrix library several times over.
_SHORT, _THIN_INNER, _THIN = 8, 16, 6
_REDUCED = 4096

# A primitive of its own, so that its derivatives are such products too.
_product = Primitive("lqjax_product")


def _written_out(a: Array, b: Array, trailing: int = 0) -> Array:
    column = lambda k: lax.slice_in_dim(a, k, k + 1, axis=-1 - trailing)
    row = lambda k: lax.slice_in_dim(b, k, k + 1, axis=-2 - trailing)
    return reduce(lax.add, (lax.mul(column(k), row(k)) for k in range(a.shape[-1 - trailing])))


def _on_cpu(a: Array, b: Array) -> Array:
    """Very small products compile and run faster as one reduction."""
    if a.shape[-1] < 3 or a.size * b.shape[-1] >= _REDUCED:
        return _written_out(a, b)
    return lax.reduce_sum(lax.mul(a[..., None], b[..., None, :, :]), (a.ndim - 1,))


def _small_product(a: Matrices, b: Matrices) -> Matrices:
    batch, dtype = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), jnp.result_type(a, b)
    spread = lambda m: jnp.broadcast_to(jnp.asarray(m, dtype), batch + m.shape[-2:])
    return _product.bind(spread(a), spread(b))


def _batch(args: Any, axes: Any) -> tuple[Array, int]:
    a, b = (m if i is None else jnp.moveaxis(m, i, 0) for m, i in zip(args, axes, strict=True))
    return _small_product(a, b), 0


_product.def_impl(jax.jit(_written_out))
_product.def_abstract_eval(lambda a, b: jax.core.ShapedArray((*a.shape[:-1], b.shape[-1]), a.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_written_out, multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu")
ad.defbilinear(_product, lambda c, _, b: matmul(c, b.mT), lambda c, a, _: matmul(a.mT, c))
batching.primitive_batchers[_product] = _batch


def _long_sum(a: Array) -> Array:
    """Σ over the last axis, folded first: XLA's threads would cost more than they save."""
    while a.shape[-1] > _REDUCED // 2:
        part = -(-a.shape[-1] // _SHORT)
        padded = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, _SHORT * part - a.shape[-1])])
        a = settle(reduce(jnp.add, jnp.split(padded, _SHORT, axis=-1)))
    return jnp.sum(a, axis=-1)


def matmul(a: Matrices, b: Matrices) -> Matrices:
    """a @ b in full precision, which GPUs otherwise lower."""
    inner, outer = a.shape[-1], (a.shape[-2], b.shape[-1])
    short = inner <= _SHORT and min(outer) <= _SHORT
    if (
        inner == 1
        or short
        or (inner <= _THIN_INNER and min(outer) <= _THIN and max(outer) <= _THIN_INNER)
    ):
        return _small_product(a, b)
    if outer == (1, 1):
        return _long_sum(a[..., 0, :] * b[..., 0])[..., None, None]
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(a: Matrices, x: Array) -> Array:
    return matmul(a, x[..., None])[..., 0]


def sum_of_products(a: Matrices, b: Matrices) -> Matrices:
    """Σᵢ a[i] @ b[i] over the third axis from the end."""
    wide = jnp.moveaxis(a, -3, -2).reshape(*a.shape[:-3], a.shape[-2], -1)
    tall = b.reshape(*b.shape[:-3], -1, b.shape[-1])
    return matmul(wide, tall)


def combine(weights: Array | np.ndarray, stack: Array) -> Array:
    """Linear combinations of the entries of `stack`, one for each row of `weights`."""
    rows = jnp.asarray(weights, stack.dtype).reshape(-1, len(stack))
    product = _small_product if len(stack) <= _THIN_INNER else matmul
    return product(rows, stack.reshape(len(stack), -1)).reshape(
        weights.shape[:-1] + stack.shape[1:]
    )


def congruence(middle: Matrices, outer: Matrices) -> Matrices:
    """outerᵀ middle outer."""
    return matmul(outer.mT, settle(matmul(middle, outer)))


def accurate_matmul(a: Matrices, b: Matrices) -> Matrices:
    """a @ b with about half as many digits again, so that a sum that cancels keeps some.

    Each factor is split so that the product of the leading parts is exact (Ozaki, Ogita, Oishi
    and Rump, Numerical Algorithms 59, 2012).
    """
    bits = (jnp.finfo(a.dtype).nmant - 2 - a.shape[-1].bit_length()) // 2

    def leading(m: Matrices, axis: int) -> Matrices:
        m = lax.stop_gradient(m)
        exponent = jnp.frexp(jnp.max(jnp.abs(m), axis=axis, keepdims=True))[1] - bits
        return jnp.ldexp(jnp.round(jnp.ldexp(m, -exponent)), exponent)

    a_high, b_high = leading(a, -1), leading(b, -2)
    return settle(matmul(a_high, b_high)) + settle(
        matmul(a_high, b - b_high) + matmul(a - a_high, b)
    )
