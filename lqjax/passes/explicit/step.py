"""One backward step from (U, V) = (I, P).

A Runge–Kutta step is always taken. It gives the error estimate, the costs and the dense output;
any other named pass supplies the result, and is measured against it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.elimination import inverse
from lqjax.methods.base import Backward, Flow
from lqjax.methods.butcher import butcher
from lqjax.methods.dormand_prince import DormandPrince, Stages
from lqjax.passes.explicit.costs import Quadrature, integrate_costs
from lqjax.passes.shared.costs import CostToGo
from lqjax.passes.shared.report import NEVER
from lqjax.problems.system import System
from lqjax.problems.terms import frame
from lqjax.shapes import Frame, Matrix, Scalar
from lqjax.tracing.flow import if_any


class Step(NamedTuple):
    stages: Stages
    #: The Runge–Kutta step's frame well inside it; and its change, followed by its estimates.
    inside: Frame
    changes: Array
    #: The frame at the early end, if a named pass has given it.
    named: Frame | None
    U: Matrix
    #: U⁻¹, which takes x from the early end to the late one.
    transition: Matrix
    to_go: CostToGo
    costs: Quadrature

    @classmethod
    def take(
        cls, system: System, backward: Backward, later: CostToGo, late: Scalar, early: Scalar
    ) -> "Step":
        order, start = backward.order if isinstance(backward, DormandPrince) else 8, frame(later.P)
        stages = Stages.take(system, order, start, late, early)
        rk = stages.butcher
        mixes = stages.combined(np.vstack([rk.a[rk.inner, : rk.stages], rk.b, rk.errors]))
        named = backward._flow(system, start, late, early) if isinstance(backward, Flow) else None
        Y = start + mixes[1] if named is None else named
        transition = inverse(Y[0], transition=True)
        costs = integrate_costs(system, stages, later, transition)
        to_go = CostToGo(system.riccati_of(Y, transition), costs.cost_form, costs.noise_cost)
        return cls(stages, start + mixes[0], mixes[1:], named, Y[0], transition, to_go, costs)

    def bad_time(self, error: Scalar) -> Scalar:
        """The latest time at which a coefficient was not finite. That shows in the `error`."""
        never = jnp.full_like(error, NEVER)
        return if_any(~jnp.isfinite(error), self.stages.terms.bad_time, never)


def evaluations(backward: Backward) -> int:
    """Coefficient evaluations in one step."""
    if isinstance(backward, Flow):
        return backward._evaluations + butcher(8).stages
    return butcher(backward.order).stages


def estimates(backward: Backward) -> int:
    """Estimates of its error that one step gives."""
    return 1 if isinstance(backward, Flow) else len(butcher(backward.order).errors)
