"""Lyapunov equations by the matrix sign iteration, which needs no Schur form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import inverse
from lqjax.linalg.products import congruence
from lqjax.linalg.spectrum import spectral_size
from lqjax.shapes import Matrices, Matrix
from lqjax.tracing.flow import scan


class Lyapunov(NamedTuple):
    """The map C ↦ X with MᵀX + XM = C, for M with its eigenvalues in the right half-plane."""

    inverses: Matrices
    scales: Array

    @classmethod
    def factor(cls, M: Matrix, iterations: int) -> "Lyapunov":
        def iterate(M: Matrix, _: None) -> tuple[Matrix, tuple[Matrix, Array]]:
            inverted = inverse(M)
            scale = jnp.sqrt(spectral_size(inverted) / spectral_size(M)).astype(M.dtype)
            return (scale * M + inverted / scale) / 2, (inverted, scale)

        return cls(*scan(iterate, M, length=iterations)[1])

    def solve(self, C: Matrices) -> Matrices:
        def iterate(C: Matrices, level: "Lyapunov") -> tuple[Matrices, None]:
            return (level.scales * C + congruence(C, level.inverses) / level.scales) / 2, None

        return scan(iterate, C, self)[0] / 2
