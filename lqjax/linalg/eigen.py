"""Eigenvalues with a first derivative."""

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import inverse, one_at_a_time
from lqjax.linalg.products import matmul
from lqjax.shapes import Matrix
from lqjax.tracing.trees import lenient


def _decomposed(a: Matrix) -> tuple[Array, Matrix]:
    """The eigenvalues and eigenvectors; NaN unless `a` is finite."""
    finite = jnp.isfinite(a).all()
    both = one_at_a_time(lambda a: jnp.vstack(jnp.linalg.eig(a)), jnp.where(finite, a, 0))
    return jnp.where(finite, both[0], jnp.nan), both[1:]


@jax.custom_jvp
@lenient
def eigenvalues(a: Matrix) -> Array:
    return _decomposed(a)[0]


@eigenvalues.defjvp
@lenient
def _eigenvalues_rule(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    values, right = _decomposed(*primals)
    moved = matmul(tangents[0].astype(right.dtype), right)
    return values, jnp.sum(inverse(right) * moved.T, axis=1)
