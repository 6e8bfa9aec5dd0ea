"""Matrix exponentials: dense, as a difference from the identity, and as an action."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import identity_like, ratio
from lqjax.linalg.products import combine, matmul
from lqjax.shapes import Count, Matrices, Matrix, Scalar, Tree
from lqjax.tracing.flow import if_any, scan
from lqjax.tracing.lowering import SMALL
from lqjax.tracing.tape import Tape, repeat
from lqjax.tracing.trees import entry, lenient

#: The largest norm at which `expm1_small` is exact to double precision.
SMALL_NORM = 0.25
_MAX_HALVINGS = 120
_ACTION_TAPE = Tape(8, 5)
_MAX_SUBSTEPS = 1024


def norm(a: Matrix) -> Scalar:
    return jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(a)), axis=-2))


def halvings(size: Scalar, target: float) -> Count:
    """How often to halve `size` to bring it to `target`."""
    needed = jnp.ceil(jnp.log2(lax.stop_gradient(size) / target))
    return jnp.clip(jnp.where(jnp.isfinite(needed), needed, 0), 0, _MAX_HALVINGS).astype(jnp.int32)


def halved(a: Array, times: Count) -> Array:
    return a * entry(jnp.asarray(0.5 ** np.arange(_MAX_HALVINGS + 1), a.dtype), times)


@jax.custom_jvp
def _short_expm(a: Matrix) -> Matrix:
    series = lenient(lambda a: identity_like(a) + expm1_small(a))
    pade = functools.partial(jax.scipy.linalg.expm, max_squarings=0)
    if len(a) > SMALL:
        return one_at_a_time(pade, a, own=series)
    # On the CPU, starting LAPACK for Padé's small solve takes longer than the whole series.
    return lax.platform_dependent(a, cpu=series, default=pade)


@_short_expm.defjvp
@lenient
def _short_expm_rule(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # One series compiles much faster than the derivatives of five Padé approximants.
    return _short_expm(*primals), jax.jvp(expm1_small, primals, tangents)[1]


@jax.jit
def expm(a: Matrix) -> Matrix:
    """`jax.scipy.linalg.expm`, scaled and squared here.

    On its own it scales too little: it loses half the digits just below a norm of 10.8, and
    returns NaN with a zero gradient past 7e5.
    """
    if a.shape[-1] == 1:
        return jnp.exp(a)
    squarings = halvings(norm(a), SMALL_NORM)
    root = _short_expm(halved(a, squarings))
    return repeat(lambda _, power, __: matmul(power, power), squarings, root, None)


def expm1_small(a: Matrix) -> Matrix:
    """exp(a) − I for ‖a‖ ≤ SMALL_NORM: the series to degree 12, in five products."""
    square = matmul(a, a, settled=True)
    powers = jnp.stack([a, square, matmul(square, a, settled=True)])
    weights = np.array([1 / math.factorial(k) for k in range(1, 13)]).reshape(4, 3)
    groups = combine(weights, powers)
    horner = lambda total, group: (group + matmul(powers[2], total), None)
    return scan(horner, groups[3], groups[:3], reverse=True)[0]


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

    return jnp.prod(scan(power, jnp.ones_like(y[..., :1]), length=8)[1] ** 0.125)


def exp_action(
    apply: Callable[[Tree, Array], Array], operator: Tree, size: Scalar, y: Array
) -> Array:
    """exp(operator) y by a Taylor series, given `apply(operator, y)` and a spectral bound."""
    size = lax.stop_gradient(size)
    size = if_any(size > 8, lambda: jnp.minimum(size, _power_bound(apply, operator, y)), size)
    feasible = size <= _MAX_SUBSTEPS
    substeps = jnp.where(feasible, jnp.maximum(jnp.ceil(size), 1), 1)
    degree = _degree(size / substeps)

    def add_term(k: Count, series: tuple[Array, Array], args: Tree) -> tuple[Array, Array]:
        (total, term), (operator, substeps, degree) = series, args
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
