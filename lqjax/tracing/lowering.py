"""What `settle` and `small_product` are compiled to."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.shapes import Matrices

#: Up to these sizes a product written out as a sum beats a call to the matrix library, and keeps a
#: loop in one kernel. The first holds however long the third side is.
SHORT, SMALL = 8, 16
#: From this many multiplications, a product is long enough for vector instructions.
LONG_PRODUCT = 4096
# A sum of so few terms costs less to repeat for each reader than to store.
_FEW_TERMS = 4


def _divided(a: Array) -> Array:
    """XLA never repeats a division, and cannot see that this one is by 1. LLVM then drops it."""
    real = jnp.real(a)
    odd = lax.bitcast_convert_type(real, np.dtype(f"int{8 * real.dtype.itemsize}")) | 1
    return lax.div(a, lax.select(odd != 0, lax.full_like(a, 1), lax.full_like(a, 2)))


def settle_on_cpu(a: Array, apart: bool) -> Array:
    return lax.optimization_barrier(a) if apart else _divided(a)


def _written_out(a: Matrices, b: Matrices) -> Matrices:
    column = lambda k: lax.slice_in_dim(a, k, k + 1, axis=-1)
    row = lambda k: lax.slice_in_dim(b, k, k + 1, axis=-2)
    return reduce(lax.add, (lax.mul(column(k), row(k)) for k in range(a.shape[-1])))


def _reduced(a: Matrices, b: Matrices) -> Matrices:
    terms = lax.mul(lax.expand_dims(a, [a.ndim]), lax.expand_dims(b, [a.ndim - 2]))
    return lax.reduce_sum(terms, (a.ndim - 1,))


def product_anywhere(a: Matrices, b: Matrices, **_: bool) -> Matrices:
    if a.shape[-1] > SMALL or min(*a.shape[-2:], b.shape[-1]) > SHORT:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return _written_out(a, b)


def _long_sum(a: Array) -> Array:
    """Σ over the last axis, folded first: XLA's threads would cost more than they save."""
    part = -(-a.shape[-1] // SHORT)
    padded = jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, SHORT * part - a.shape[-1])])
    a = _divided(reduce(jnp.add, jnp.split(padded, SHORT, axis=-1)))
    return _long_sum(a) if part >= LONG_PRODUCT else jnp.sum(a, axis=-1)


def product_on_cpu(a: Matrices, b: Matrices, settled: bool, hot: bool) -> Matrices:
    """A very small product runs fastest as a reduction, but each reduction in a program costs
    every call of it three allocations. So only a `hot` one, or a long sum, is a reduction."""
    terms = a.shape[-1]
    if terms == 1:
        return _written_out(a, b)
    if a.shape[-2] == b.shape[-1] == 1 and terms > SMALL:
        return _long_sum(lax.mul(a, b.mT))[..., None]
    row = a.ndim == 2 and len(a) == 1 and not jnp.iscomplexobj(a)
    if row and terms > 2 and b.shape[-1] >= 2 * SMALL:
        # XLA has a vectorised loop of its own for a real vector times a matrix.
        return lax.dot(a[0], b, precision=lax.Precision.HIGHEST)[None]
    if min(*a.shape[-2:], b.shape[-1]) > SHORT:
        return _divided(_written_out(a, b))
    if a.size * b.shape[-1] < LONG_PRODUCT and terms > (2 if hot else _FEW_TERMS):
        return _reduced(a, b)
    return _divided(_written_out(a, b)) if settled else _written_out(a, b)
