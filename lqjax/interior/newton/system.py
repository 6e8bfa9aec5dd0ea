"""What differs in Newton's system between one player and a game.

It is condensed to v = (x at a step's start, u at its stages). With several players the rows of
every matrix are a stack; see `layout`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from lqjax.interior.newton.elimination import swept
from lqjax.linalg.entries import identity_like, symmetric_part
from lqjax.linalg.products import congruence, matmul
from lqjax.shapes import Flag, Matrices, Matrix, Vector


class Factors(NamedTuple):
    #: For each step: P after it; and [[P, Kᵀ], [K, −(the curvature in u)⁻¹]] before it.
    later: Matrices
    swept: Matrices
    #: Whether each player's own problem is convex.
    convex: Flag
    #: In a game, whether the pivots of all controls together are positive, as for a potential.
    stable: Flag | None = None


class Row(NamedTuple):
    """One step, as the Riccati sweep sees it."""

    #: The response of z at the stages to v, and the curvature in v.
    response: Matrices
    condensed: Matrix
    #: The shifts of the curvature in x at its end, and in v.
    in_x: Vector
    in_v: Vector


class NewtonSystem(Protocol):
    def forces_on_v(self, response: Matrices, forces: Array, settled: bool = False) -> Matrix:
        """The forces on v that `forces` on z at the stages amount to."""

    def factors(self, backward: Callable, final: Matrix) -> Factors:
        """From the `final` curvature. `backward(step, last)` scans each `Row` from the end."""


class OnePlayer:
    def forces_on_v(self, response: Matrices, forces: Array, settled: bool = False) -> Matrix:
        flat = lambda stages: stages.reshape(-1, stages.shape[-1])
        return matmul(flat(response).T, flat(forces), settled)

    def factors(self, backward: Callable, final: Matrix) -> Factors:
        P, (later, swept) = backward(_riccati_step, final)
        return Factors(later, swept, ~jnp.isnan(P[-1, -1]))


def _riccati_step(P: Matrix, row: Row) -> tuple[Matrix, tuple[Matrix, Matrix]]:
    n, P = len(P), P + row.in_x * identity_like(P)
    H = (
        row.condensed
        + congruence(P, row.response[-1, :n])
        + row.in_v * identity_like(row.condensed)
    )
    H = swept(symmetric_part(H), len(H) - n, symmetric=True)[0]
    return H[:n, :n], (P, H)
