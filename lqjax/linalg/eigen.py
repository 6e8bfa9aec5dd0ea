"""Eigenvalues, with derivatives where they do not repeat."""

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import inverse, one_at_a_time
from lqjax.linalg.entries import diagonal, on_diagonal
from lqjax.linalg.products import matmul
from lqjax.shapes import Matrix
from lqjax.tracing.trees import lenient


def _in_basis(a: Matrix, vectors: Matrix) -> Matrix:
    return matmul(inverse(vectors), matmul(a.astype(vectors.dtype), vectors))


@jax.custom_jvp
@lenient
def _decomposed(a: Matrix) -> tuple[Array, Matrix]:
    """The eigenvalues and eigenvectors. The lengths of these have no meaning, nor any slope."""
    finite = jnp.isfinite(a).all()
    both = one_at_a_time(lambda a: jnp.vstack(jnp.linalg.eig(a)), jnp.where(finite, a, 0))
    return jnp.where(finite, both[0], jnp.nan), both[1:]


@_decomposed.defjvp
@lenient
def _decomposed_rule(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple:
    values, vectors = _decomposed(*primals)
    moved, own = _in_basis(*tangents, vectors), on_diagonal(vectors)
    turn = jnp.where(own, 0, moved / jnp.where(own, 1, values - values[:, None]))
    return (values, vectors), (diagonal(moved), matmul(vectors, turn))


@jax.custom_jvp
@lenient
def eigenvalues(a: Matrix) -> Array:
    """They are NaN unless `a` is finite."""
    finite = jnp.isfinite(a).all()
    return jnp.where(finite, one_at_a_time(jnp.linalg.eigvals, jnp.where(finite, a, 0)), jnp.nan)


@eigenvalues.defjvp
@lenient
def _eigenvalues_rule(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    values, vectors = _decomposed(*primals)
    return values, diagonal(_in_basis(*tangents, vectors))
