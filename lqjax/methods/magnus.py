"""Exponential backward passes for time-varying coefficients."""

import equinox as eqx
import jax
import numpy as np

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.exponential import expm
from lqjax.linalg.magnus import gauss, magnus
from lqjax.linalg.products import combine
from lqjax.methods.base import Flow, require_linear, require_narrow
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Frame, Scalar
from lqjax.tracing.flow import scan


class Magnus(Flow):
    """A Magnus integrator: one dense exponential of the stacked matrix in each step.

    Attributes:
        order: 4, 6 or 8.
    """

    order: int = eqx.field(static=True, default=6)

    def __check_init__(self) -> None:
        if self.order not in (4, 6, 8):
            raise ValueError(f"order must be 4, 6 or 8; got {self.order!r}.")

    @property
    def _evaluations(self) -> int:
        return self.order // 2

    def _check(self, system: System) -> None:
        require_linear(system, "Magnus", "backward=Extrapolation()")
        require_narrow(system, "Magnus", "CommutatorFree() or Extrapolation()")

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        h, nodes = early - late, gauss(self.order // 2)[0].astype(Y.dtype)
        samples = system.sample(late + h * nodes, late).map(lambda terms: terms.generator().dense())
        return dense_apply(expm(magnus(h * samples, self.order)), Y)


class CommutatorFree(Flow):
    """The paper's fourth-order commutator-free Magnus integrator.

    Its two exponentials keep the arrowhead structure, so its cost is linear in players.
    """

    order: int = eqx.field(static=True, default=4, init=False)

    @property
    def _evaluations(self) -> int:
        return 3

    def _check(self, system: System) -> None:
        require_linear(system, "CommutatorFree", "backward=Extrapolation()")

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        h = early - late
        samples = system.sample(late + h * np.array([0, 0.5, 1], Y.dtype), late).map(
            Terms.generator
        )
        weights = np.array([[3, 4, -1], [-1, 4, 3]]) / 12
        halves = jax.tree.map(lambda block: h * combine(weights, block), samples)
        return scan(lambda Y, half: (half.exp_action(Y), None), Y, halves)[0]
