"""Facts about eigenvalues, found without an eigensolver and unchanged by diagonal scaling."""

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.elimination import inverse, is_definite
from lqjax.linalg.entries import identity_like, on_diagonal, trace
from lqjax.linalg.products import matmul
from lqjax.shapes import Flag, Matrices


def spectral_size(a: Matrices) -> Array:
    """√Σ|aᵢⱼ aⱼᵢ|: close to the root sum of squares of the eigenvalues."""
    return jnp.sqrt(jnp.sum(jnp.abs(a * a.mT), axis=(-2, -1)))


def growth(a: Matrices) -> Array:
    """|tr a| or √|tr a²|, whichever is larger: large only if an eigenvalue is."""
    first = jnp.abs(trace(a))
    return jnp.maximum(first, jnp.sqrt(jnp.abs(jnp.sum(a * a.mT, axis=(-2, -1)))))


def stays_regular(a: Matrices) -> Flag:
    """Whether all eigenvalues lie in the disc over (1/4, 15/4), well away from zero.

    Unlike the sign of the determinant, this notices two eigenvalues crossing zero together.
    """
    power = (2 * identity_like(a) - lax.stop_gradient(a)) / 1.75
    if a.shape[-1] > 1:
        for _ in range(3):
            power = matmul(power, power, settled=True)
    return jnp.all(spectral_size(power) < 1)


def _clears(a: Matrices, margin: float) -> Array:
    """Whether a, scaled to a unit diagonal, has all eigenvalues above `margin`."""
    a = lax.stop_gradient(a)
    limits = jnp.finfo(a.dtype)
    sizes = jnp.where(on_diagonal(a), jnp.abs(a), 0)
    # Scaling changes the sign of no pivot, so only the margin is scaled.
    shift = -margin * sizes
    if margin < 0:
        shift -= margin * limits.eps * trace(jnp.abs(a) / a.shape[-1])[..., None, None]
        shift = jnp.maximum(shift, limits.tiny)
    return is_definite(jnp.where(on_diagonal(a), a + shift, a))


def is_semidefinite(a: Matrices) -> Array:
    """Whether each symmetric matrix of the stack is non-negative up to rounding."""
    if a.shape[-1] == 1:
        return a[..., 0, 0] >= 0
    return _clears(a, -16 * a.shape[-1] * float(jnp.finfo(a.dtype).eps))


def definite_margin(size: int, dtype: jnp.dtype) -> float:
    """The eigenvalue below which a matrix with unit diagonal counts as singular."""
    return 4 * size * float(jnp.finfo(dtype).eps)


def definite_inverse(a: Matrices) -> Matrices:
    """The inverse of each positive definite matrix in the stack; NaN for any other."""
    if a.shape[-1] == 1:
        return 1 / a + jnp.where(a > 0, 0, jnp.nan).astype(a.dtype)
    definite = _clears(a, definite_margin(a.shape[-1], a.dtype))
    return inverse(a) + jnp.where(definite, 0, jnp.nan).astype(a.dtype)[..., None, None]
