"""Square roots of covariances, which may be singular."""

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import diagonal
from lqjax.linalg.products import congruence, matmul
from lqjax.shapes import Matrices
from lqjax.tracing.trees import lenient


def _eigen(a: Matrices) -> tuple[Array, Matrices]:
    """The roots of the eigenvalues of a covariance, with those at rounding set to zero; and its
    eigenvectors."""
    vectors = one_at_a_time(lambda a: jnp.linalg.eigh(a)[1], a)
    values = diagonal(congruence(a, vectors))
    return jnp.sqrt(jnp.where(values < 64 * jnp.finfo(a.dtype).eps, 0, values)), vectors


@jax.custom_jvp
def _square_root(a: Matrices) -> Matrices:
    roots, vectors = _eigen(a)
    return matmul(vectors * roots[..., None, :], vectors.mT)


@_square_root.defjvp
@lenient
def _square_root_rule(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple:
    """The derivative of an eigenvector would be infinite where eigenvalues repeat; this is not."""
    roots, vectors = _eigen(jax.lax.stop_gradient(*primals))
    sums = roots[..., None] + roots[..., None, :]
    change = congruence(*tangents, vectors) / jnp.where(sums > 0, sums, jnp.inf)
    return _square_root(*primals), congruence(change, vectors.mT)


def covariance_factor(a: Matrices) -> Matrices:
    """A G with GGᵀ = a, whatever the units of its rows."""
    units = jnp.sqrt(jnp.where(diagonal(a) > 0, diagonal(a), 1))
    return units[..., None] * _square_root(a / units[..., None] / units[..., None, :])
