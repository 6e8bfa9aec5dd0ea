"""The matrix sign iteration, which solves Lyapunov equations with no Schur form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import congruence
from lqjax.linalg.spectrum import spectral_size
from lqjax.shapes import Count, Flag, Matrices, Matrix, Scalar
from lqjax.tracing.flow import scan, while_loop

_MAX_ITERATIONS = 100


def _sign_step(M: Matrix, one_sided: bool = False) -> tuple[Matrix, "Lyapunov"]:
    inverted = inverse(M)
    size, inverse_size = spectral_size(M), spectral_size(inverted)
    if not one_sided:
        # These vanish for a cyclic M, such as the Hamiltonian of a chain of integrators. But no
        # eigenvalue is below the reciprocal of the inverse's norm.
        size = jnp.maximum(size, 1 / jnp.linalg.norm(inverted))
        inverse_size = jnp.maximum(inverse_size, 1 / jnp.linalg.norm(M))
    scale = jnp.sqrt(inverse_size / size).astype(M.dtype)
    return (scale * M + inverted / scale) / 2, Lyapunov(inverted, scale)


def _carried(C: Matrices, level: "Lyapunov") -> Matrices:
    return (level.scales * C + congruence(C, level.inverses) / level.scales) / 2


class Lyapunov(NamedTuple):
    """The map C ↦ X with MᵀX + XM = C, for M with its eigenvalues in the right half-plane."""

    inverses: Matrices
    scales: Array

    @classmethod
    def factor(cls, M: Matrix, iterations: int) -> "Lyapunov":
        return scan(lambda M, _: _sign_step(M, one_sided=True), M, length=iterations)[1]

    def solve(self, C: Matrices) -> Matrices:
        return scan(lambda C, level: (_carried(C, level), None), C, self)[0] / 2


class _Iterate(NamedTuple):
    iterations: Count
    M: Matrix
    C: Matrices | None
    #: The relative changes in the last two iterations.
    change: Scalar
    previous: Scalar


def sign(M: Matrix, C: Matrices | None = None) -> tuple[Matrix, Matrices | None]:
    """The sign of M; and, where that is I, the X with MᵀX + XM = C. It has no derivative."""
    eps = float(jnp.finfo(M.dtype).eps)

    def going(now: _Iterate) -> Flag:
        at_rounding = (now.previous < eps**0.25) & (now.change > now.previous / 2)
        unsettled = (now.change > 8 * eps) & jnp.isfinite(now.change) & ~at_rounding
        return unsettled & (now.iterations < _MAX_ITERATIONS)

    def iterate(now: _Iterate) -> _Iterate:
        M, level = _sign_step(now.M)
        C = None if now.C is None else _carried(now.C, level)
        return _Iterate(now.iterations + 1, M, C, ratio(largest(M - now.M), largest(M)), now.change)

    one = jnp.ones((), M.dtype)
    last = while_loop(going, iterate, _Iterate(jnp.int32(0), M, C, one, one))
    return last.M, None if last.C is None else last.C / 2
