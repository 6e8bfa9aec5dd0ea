"""What makes Newton's matrix give a direction that descends, whatever the iterate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.newton.condensing import Condensed
from lqjax.interior.newton.factors import factor
from lqjax.interior.newton.system import Factors
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import present

# In one step an equality's multiplier moves by at most this many times its scale, and this many
# times those that are held.
_MULTIPLIER_STEP, _MULTIPLIER_GROWTH = 100, 3
# After a failed step the next is shifted by at least this.
_AFTER_FAILURE = 1e-3
_ON_STATES, _MOST_SHIFT = 1e-2, 1e12


def flat(dtype: DTypeLike) -> float:
    """A direction that curves down by less than this, in scaled variables, is flat."""
    return float(jnp.finfo(dtype).eps) ** 0.5


def dual_regularisation(problem: Subproblem, now: Iterate, violation: Scalar) -> Vector:
    """How far each row may stay broken, over its multiplier's change.

    An equality's vanishes with the `violation`, as in stabilised SQP, but for what rounding needs.
    """
    on, scales, eps = problem.on, problem.row_scales, jnp.finfo(now.z.dtype).eps
    share = jnp.asarray(flat(now.z.dtype))
    if on.layout.equalities:
        held = problem.broken(
            jnp.where(on.is_hard, 0, now.multiplier * scales**2) / problem.row_costs
        )
        most = _MULTIPLIER_STEP + _MULTIPLIER_GROWTH * held
        share = jnp.maximum(share, violation / most)
    share = jnp.where(on.is_hard, 0, jnp.where(on.is_inequality, eps**0.75, share))
    return share * scales**2 / problem.row_costs + problem.objective.softness


class Shifts(NamedTuple):
    """Those of the curvature, in scaled variables."""

    #: The last step's, and the last that was not zero.
    last: Scalar
    needed: Scalar
    #: The least for the next step.
    least: Scalar

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Shifts":
        """The first that is tried keeps a step to about the variables' scales."""
        zero = jnp.zeros((), dtype)
        return cls(zero, zero + 3, zero)

    def after(
        self, shift: Scalar, length: Scalar, longest: Scalar, norm: Scalar, residual: Scalar
    ) -> "Shifts":
        """As in Levenberg and Marquardt's method, a shift shortens the directions that are too
        long to follow. It is eased once the line search takes much of the `longest` step."""
        eased = jnp.where(self.least > _AFTER_FAILURE / 10, self.least / 4, 0)
        least = jnp.where(length > longest / 10, eased, self.least)
        damped = jnp.maximum(2 * self.least, jnp.minimum(residual, 1) / 10)
        least = jnp.where((length < 0.1) & (norm > 1), damped, least)
        least = jnp.where(length > 0, least, 10 * shift + _AFTER_FAILURE)
        return Shifts(shift, jnp.where(shift > 0, shift, self.needed), least)


def _as_curved(scales: Scales) -> Vector:
    """Factors, of product 1, that make the controls' shifts proportional to what they cost.

    The sizes of a guess would favour some controls, and so some equilibria, for no reason.
    """
    own = scales.curvature * scales.controls**2 / scales.control_costs
    logs = jnp.where(scales.linear, 0, jnp.log(own))
    mean = logs.sum() / jnp.maximum(jnp.sum(~scales.linear, dtype=logs.dtype), 1)
    return jnp.where(scales.linear, 1, jnp.exp(logs - mean))


def shifted(
    problem: Subproblem,
    matrix: Condensed,
    shift: Scalar,
    concave: Flag,
    violation: Scalar,
    into: Factors | None = None,
) -> Factors:
    """Unless it is to mend a `concave` model, little of it falls on states that are far from
    feasible. More would drive the controls to hold back what the dynamics must move."""
    layout, scales = problem.on.layout, problem.scales
    free = np.arange(len(scales.z)) >= layout.states - layout.free_horizon
    on_states = jnp.minimum(shift, _ON_STATES / jnp.minimum(violation, 1) ** 2)
    shifts = layout.shared(jnp.where(free | concave, shift, on_states) / scales.z**2)
    if layout.is_game:
        shifts *= jnp.pad(_as_curved(scales), (layout.costates, 0), constant_values=1)
    return factor(problem.on, matrix, shifts * layout.of_players(scales.costs), concave, into)


def convexified(
    problem: Subproblem,
    matrix: Condensed,
    shifts: Shifts,
    stationary: Flag,
    violation: Scalar,
    tries_newton: Flag | None,
    into: Factors,
) -> tuple[Scalar, Factors]:
    """About the least shift at which all pivots are positive, and the factors with it.

    At a `stationary` point the search starts from nothing, so that it tells a saddle. There, and
    in a game that `tries_newton`, it is enough that each player's own pivots are positive.
    """
    steps = matrix.steps.condensed
    first = jnp.maximum(jnp.where(stationary, 0, shifts.needed / 3), flat(steps.dtype))
    least = jnp.where(stationary, 0, shifts.least)

    def raised(tried: tuple[Scalar, Factors]) -> tuple[Scalar, Factors]:
        shift = jnp.where(tried[0] < 0, least, jnp.where(tried[0] > 0, 4 * tried[0], first))
        concave = ~stationary & (shift > jnp.maximum(least, 2 * flat(steps.dtype)))
        return shift, shifted(problem, matrix, shift, concave, violation, tried[1])

    def wanting(tried: tuple[Scalar, Factors]) -> Flag:
        shift, factors = tried
        enough = factors.convex
        if tries_newton is not None:
            enough &= present(factors.stable) | stationary | (tries_newton & (shift <= least))
        return ~enough & (shift < _MOST_SHIFT)

    none = into._replace(convex=jnp.asarray(False))
    return while_loop(wanting, raised, (jnp.asarray(-1, steps.dtype), none))
