"""One collocation step of the closed loop, x′ = Fx."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.balance import reaches
from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like, largest, on_diagonal
from lqjax.linalg.products import combine, matmul, sum_of_products
from lqjax.passes.stiff.collocation import (
    STAGES,
    Piece,
    defect_error,
    radau,
)
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar, Times


def collocate(slopes: np.ndarray, hF: Matrices, x: Matrices) -> Matrices:
    """The changes from x to the stages of x′ = Fx, given h·F there and the scheme's `slopes`."""
    stages, n, _ = hF.shape
    own = np.eye(stages, dtype=hF.dtype)[:, None, :, None] * hF[:, :, None, :]
    mixed = slopes.astype(hF.dtype)[:, None, :, None]
    matrix = jnp.where(on_diagonal(hF)[:, None, :], mixed - own, -own).reshape(stages * n, -1)
    return solve(matrix, matmul(hF, x).reshape(stages * n, -1)).reshape(stages, n, -1)


class Collocated(NamedTuple):
    """A step of x′ = Fx from the identity."""

    early: Scalar
    h: Scalar
    #: At the stages, and then the probes.
    ts: Times
    terms: Samples
    P: Array
    F: Matrices
    #: From the start to each stage.
    flows: Matrices

    @classmethod
    def take(cls, system: System, piece: Piece, early: Scalar, late: Scalar) -> "Collocated":
        rule, h, identity = radau(), late - early, identity_like(piece.P)
        offsets = h * np.append(rule.c, rule.probes).astype(h.dtype)
        terms, P = system.sample(early + offsets, late), piece.at(early, offsets)
        F = terms.map(Terms.closed_loop, P)
        # Pivoting suits states of like size.
        units = piece.units
        scaled = collocate(rule.slopes, h * F[:STAGES] * units / units[:, None], identity)
        flows = identity + jnp.where(reaches(largest(F, 0)), scaled * units[:, None] / units, 0)
        return cls(early, h, early + offsets, terms, P, F, flows)

    def magnitudes(self) -> tuple[Terms, PerPlayer]:
        """Those of the terms and of P inside the step. What rounding does follows from them."""
        return lax.stop_gradient((self.terms[STAGES + 1].magnitudes(), jnp.abs(self.P[-1])))

    def probed(self) -> Matrices:
        """From the start to each probe."""
        identity = identity_like(self.F)
        return identity + combine(radau().probe_changes, self.flows - identity)

    def errors(self, P_error: PerPlayer) -> tuple[Matrices, Matrix]:
        """The errors that the probes show; and that of the step, with what one of P adds."""
        rule, identity, hF = radau(), identity_like(self.F), self.h * self.F[STAGES:]
        changes, middle = self.flows - identity, self.terms[STAGES + 1]
        probed = self.probed()
        defects = combine(rule.probe_slopes, changes) - matmul(hF, probed)
        # An error of P moves the gains, and so acts as one more defect.
        push = -self.h * sum_of_products(
            middle.B, middle.effort(0 * identity, matmul(P_error, probed[1]))
        )
        shift = float(rule.shifts[0].real)
        damping = shift * identity - jnp.concatenate([hF, hF[-1:]])
        errors = solve(damping, jnp.concatenate([defects, shift * push[None]]), True)
        return errors[:2], defect_error(errors[:2]) + errors[2]
