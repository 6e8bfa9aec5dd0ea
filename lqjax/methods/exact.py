"""The exact backward flow for constant coefficients."""

import equinox as eqx

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.exponential import expm
from lqjax.methods.base import Flow, require_linear, require_narrow
from lqjax.problems.system import System
from lqjax.shapes import Frame, Scalar


class Doubling(Flow):
    """The exact flow for constant coefficients.

    Its cost grows with the logarithm of stiffness and horizon, and with the cube of
    (players + 1) × n.
    """

    order: int = eqx.field(static=True, default=8, init=False, repr=False)

    def _check(self, system: System) -> None:
        require_linear(system, "Doubling", "backward=Extrapolation()")
        require_narrow(system, "Doubling", "Extrapolation()")
        if not system.constant:
            raise ValueError(
                "Doubling needs constant coefficients; this problem has one that depends on t. "
                "Use Magnus(), or name no method: that route handles stiff problems too."
            )

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        """A single step, beside a forward method's variable ones. Otherwise it has its own pass."""
        return dense_apply(expm((early - late) * system.terms(late).generator().dense()), Y)
