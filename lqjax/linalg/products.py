"""Products of stacks of matrices, with the kernel chosen by static size."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import total
from lqjax.shapes import Matrices
from lqjax.tracing.lowering import SHORT, SMALL
from lqjax.tracing.primitives import settle, small_product
from lqjax.tracing.trees import lenient

# The multiplications that take about as long as it does to call the matrix library.
_WORTH_A_CALL = 2**14
#: From this many columns, a stack of matrices is worth more in memory than in time.
WIDE = 512


def _is_short(a: Matrices, b: Matrices) -> bool:
    inner, outer = a.shape[-1], (a.shape[-2], b.shape[-1])
    short = max(inner, min(outer)) <= (SMALL if max(outer) <= 2 * SMALL else SHORT)
    return short or inner == 1 or outer == (1, 1)


def matmul(a: Matrices, b: Matrices, settled: bool = False) -> Matrices:
    """a @ b in full precision, which GPUs otherwise lower. If `settled`, it is computed once."""
    if _is_short(a, b):
        return small_product(a, b, settled)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def few_products(a: Matrices, b: Matrices) -> Matrices:
    """`matmul`, settled, of two short stacks. On the CPU each pair is a call of its own: for a
    stack the library wakes another thread, which takes longer than the products do."""
    at_once = partial(matmul, settled=True)
    if _is_short(a, b) or len(a) > SHORT or a[0].size * b.shape[-1] < _WORTH_A_CALL:
        return at_once(a, b)
    apart = lambda a, b: jnp.stack(list(map(at_once, a, b)))
    return lax.platform_dependent(a, b, cpu=apart, default=at_once)


def calls_library(n: int) -> bool:
    """Whether a product of n × n matrices is a call, and costs more to start than to finish."""
    return SMALL < n <= 64


def matvec(a: Matrices, x: Array, settled: bool = False) -> Array:
    return matmul(a, x[..., None], settled)[..., 0]


@jax.custom_batching.custom_vmap
@lenient
def _fused_matvec(a: Matrices, x: Array) -> Array:
    return total(a * x[..., None, :], -1)


@_fused_matvec.def_vmap
@lenient
def _fused_matvec_rule(size: int, flags: list[bool], a: Matrices, x: Array) -> tuple[Array, bool]:
    return jax.vmap(matvec, [0 if flag else None for flag in flags])(a, x), True


def lean_matvec(a: Matrices, x: Array) -> Array:
    """`matvec` that stores no large `a` which is made entry by entry. It has no derivative."""
    return _fused_matvec(a, x) if a.shape[-1] >= WIDE else matvec(a, x, settled=True)


def sum_of_products(a: Matrices, b: Matrices) -> Matrices:
    """Σᵢ a[i] @ b[i] over the third axis from the end."""
    wide = jnp.moveaxis(a, -3, -2).reshape(*a.shape[:-3], a.shape[-2], -1)
    tall = b.reshape(*b.shape[:-3], -1, b.shape[-1])
    return matmul(wide, tall)


def combine(weights: Array | np.ndarray, stack: Array, settled: bool = False) -> Array:
    """Linear combinations of the entries of `stack`, one for each row of `weights`."""
    rows = jnp.asarray(weights, stack.dtype).reshape(-1, len(stack))
    product = small_product if len(stack) <= SMALL else matmul
    return product(rows, stack.reshape(len(stack), -1), settled).reshape(
        weights.shape[:-1] + stack.shape[1:]
    )


def congruence(middle: Matrices, outer: Matrices) -> Matrices:
    """outerᵀ middle outer."""
    return matmul(outer.mT, matmul(middle, outer, settled=True))


def split_matmul(a: Matrices, b: Matrices) -> list[Matrices]:
    """Two parts whose sum is a @ b with about half as many digits again. It has no derivative.

    Each factor is split so that the product of the leading parts is exact (Ozaki, Ogita, Oishi
    and Rump, Numerical Algorithms 59, 2012).
    """
    bits = (jnp.finfo(a.dtype).nmant - 2 - a.shape[-1].bit_length()) // 2

    def leading(m: Matrices, axis: int) -> Matrices:
        exponent = jnp.frexp(jnp.max(jnp.abs(m), axis=axis, keepdims=True))[1] - bits
        return jnp.ldexp(jnp.round(jnp.ldexp(m, -exponent)), exponent)

    a_high, b_high = settle((leading(a, -1), leading(b, -2)))
    rest = matmul(a_high, b - b_high) + matmul(a - a_high, b)
    return [matmul(a_high, b_high, settled=True), settle(rest)]


def accurate_sum(terms: list[Array]) -> Array:
    """A sum that keeps its digits although its terms cancel."""
    return jnp.add(*sum_and_rounding(terms))


def sum_and_rounding(terms: list[Array]) -> tuple[Array, Array]:
    """The rounded sum, and what that has lost, by Knuth's two-sum."""
    total, lost = terms[0], jnp.zeros_like(terms[0])
    for term in terms[1:]:
        total, before = total + term, total
        added = total - before
        lost += (before - (total - added)) + (term - added)
    return total, lost
