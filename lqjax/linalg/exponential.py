"""Matrix exponentials: dense, as a difference from the identity, and as an action."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.autodiff.loops import Tape, repeat
from lqjax.autodiff.trees import if_any
from lqjax.linalg.small import matmul, ratio
from lqjax.shapes import Count, Matrices, Matrix, Scalar, Tree

#: The largest norm at which `expm1_small` is exact to double precision.
SMALL_NORM = 0.25
_MAX_HALVINGS = 128
_ACTION_TAPE = Tape(8, 5)
_MAX_SUBSTEPS = 1024


def norm(a: Matrix) -> Scalar:
    return jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(a)), axis=-2))


def halvings(size: Scalar, target: float) -> Count:
    """How often to halve `size` to bring it to `target`."""
    needed = jnp.ceil(jnp.log2(lax.stop_gradient(size) / target))
    return jnp.clip(jnp.where(jnp.isfinite(needed), needed, 0), 0, _MAX_HALVINGS).astype(jnp.int32)


def halved(a: Array, times: Count) -> Array:
    return a * jnp.ldexp(jnp.ones((), a.dtype), -times)


def expm(a: Matrix) -> Matrix:
    """`jax.scipy.linalg.expm`, scaled and squared here.

    On its own it scales too little: it loses half the digits just below a norm of 10.8, and
    returns NaN with a zero gradient past 7e5.
    """
    if a.shape[-1] == 1:
        return jnp.exp(a)
    squarings = halvings(norm(a), 2.0)
    root = jax.scipy.linalg.expm(halved(a, squarings), max_squarings=0)
    return repeat(lambda _, power, __: matmul(power, power), squarings, root, None)


def expm1_small(a: Matrix) -> Matrix:
    """exp(a) − I for ‖a‖ ≤ SMALL_NORM: the series to degree 12, in five products."""
    square = matmul(a, a)
    cube = matmul(square, a)
    weights = np.array([1 / math.factorial(k) for k in range(1, 13)]).reshape(4, 3)
    groups = [w[0] * a + w[1] * square + w[2] * cube for w in weights.tolist()]
    result = groups[3]
    for group in groups[2::-1]:
        result = group + matmul(cube, result)
    return result


def _degree(size: Scalar) -> Count:
    """The degree at which the series of exp(size) is exact, and its derivatives nearly so."""
    eps = float(jnp.finfo(size.dtype).eps)
    reach = np.array([(eps * math.factorial(d)) ** (1 / d) for d in range(4, 20)], size.dtype)
    return 4 + jnp.sum(size > reach, dtype=jnp.int32)


def _power_bound(apply: Callable[[Tree, Array], Array], operator: Tree, y: Array) -> Scalar:
    """‖|operator|⁸‖^⅛, which a poor choice of units inflates far less than it does the norm."""
    magnitudes = jax.tree.map(jnp.abs, lax.stop_gradient(operator))

    def power(v: Array, _: None) -> tuple[Array, Scalar]:
        v = apply(magnitudes, v)
        return ratio(v, v.max()), v.max()

    return jnp.prod(lax.scan(power, jnp.ones_like(y[..., :1]), length=8)[1] ** 0.125)


def exp_action(
    apply: Callable[[Tree, Array], Array], operator: Tree, size: Scalar, y: Array
) -> Array:
    """exp(operator) y by a Taylor series, given `apply(operator, y)` and a spectral bound."""
    size = lax.stop_gradient(size)
    size = if_any(size > 8, lambda: jnp.minimum(size, _power_bound(apply, operator, y)), size)
    feasible = size <= _MAX_SUBSTEPS
    substeps = jnp.where(feasible, jnp.maximum(jnp.ceil(size), 1), 1)
    degree = _degree(size / substeps)

    def add_term(k: Count, state: Tree, args: Tree) -> Tree:
        (total, term), (operator, substeps, degree) = state, args
        power = k % degree + 1
        term = apply(operator, term) / (power.astype(substeps.dtype) * substeps)
        total += term
        return total, jnp.where(power == degree, total, term)

    count = degree * substeps.astype(jnp.int32)
    total, _ = repeat(add_term, count, (y, y), (operator, substeps, degree), _ACTION_TAPE)
    return jnp.where(feasible, total, jnp.nan)


def expm_times(a: Matrix, x: Matrices) -> Matrices:
    """exp(a) x."""
    if a.shape[-1] == 1:
        return jnp.exp(a) * x
    return exp_action(matmul, a, norm(a), x)
