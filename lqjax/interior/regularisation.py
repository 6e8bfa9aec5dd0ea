"""What makes Newton's matrix give a direction that descends, whatever the iterate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lqjax.interior.conditions import Iterate
from lqjax.interior.direction import Condensed, Factors, factor
from lqjax.interior.merit import Subproblem
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.flow import while_loop

# In one step an equality's multiplier moves by at most this many times its scale, and this many
# times those that are held.
_MULTIPLIER_STEP, _MULTIPLIER_GROWTH = 100, 3
# After a failed step the next is shifted by at least this.
_AFTER_FAILURE = 1e-3
_ON_STATES, _MOST_SHIFT = 1e-2, 1e12


def flat(dtype: DTypeLike) -> float:
    """A direction that curves down by less than this, in scaled variables, is flat."""
    return float(jnp.finfo(dtype).eps) ** 0.5


def give(problem: Subproblem, now: Iterate, violation: Scalar) -> Vector:
    """The dual regularisation: how far each row may stay broken, over its multiplier's change.

    An equality's vanishes with the `violation`, as in stabilised SQP, but for what rounding needs.
    """
    on, scales, eps = problem.on, problem.row_scales, jnp.finfo(now.z.dtype).eps
    share = jnp.asarray(flat(now.z.dtype))
    if on.problem.layout.equalities:
        held = problem.broken(jnp.where(on.is_hard, 0, now.multiplier * scales**2))
        most = _MULTIPLIER_STEP + _MULTIPLIER_GROWTH * held / problem.scales.cost
        share = jnp.maximum(share, violation / most)
    share = jnp.where(on.is_hard, 0, jnp.where(on.is_inequality, eps**0.75, share))
    return share * scales**2 / problem.scales.cost + problem.objective.softness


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
        self, shift: Scalar, share: Scalar, longest: Scalar, length: Scalar, residual: Scalar
    ) -> "Shifts":
        """As in Levenberg and Marquardt's method, a shift shortens the directions that are too
        long to follow. It is eased once the line search takes much of the `longest` share."""
        eased = jnp.where(self.least > _AFTER_FAILURE / 10, self.least / 4, 0)
        least = jnp.where(share > longest / 10, eased, self.least)
        damped = jnp.maximum(2 * self.least, jnp.minimum(residual, 1) / 10)
        least = jnp.where((share < 0.1) & (length > 1), damped, least)
        least = jnp.where(share > 0, least, 10 * shift + _AFTER_FAILURE)
        return Shifts(shift, jnp.where(shift > 0, shift, self.needed), least)


def shifted(
    problem: Subproblem, matrix: Condensed, shift: Scalar, concave: Flag, violation: Scalar
) -> Factors:
    """Unless it is to mend a `concave` model, little of it falls on states that are far from
    feasible. More would drive the controls to hold back what the dynamics must move."""
    layout, scales = problem.on.problem.layout, problem.scales
    free = np.arange(len(scales.z)) >= layout.states - layout.free_horizon
    on_states = jnp.minimum(shift, _ON_STATES / jnp.minimum(violation, 1) ** 2)
    shifts = jnp.where(free | concave, shift, on_states) * scales.cost / scales.z**2
    return factor(problem.on, matrix, shifts, concave)


def convexified(
    problem: Subproblem, matrix: Condensed, shifts: Shifts, stationary: Flag, violation: Scalar
) -> tuple[Scalar, Factors]:
    """About the least shift at which all pivots are positive, and the factors with it.

    At a `stationary` point the search starts from nothing, so that it tells a saddle.
    """
    steps = matrix.steps.condensed
    first = jnp.maximum(jnp.where(stationary, 0, shifts.needed / 3), flat(steps.dtype))
    least = jnp.where(stationary, 0, shifts.least)

    def raised(tried: tuple[Scalar, Factors]) -> tuple[Scalar, Factors]:
        shift = jnp.where(tried[0] < 0, least, jnp.where(tried[0] > 0, 4 * tried[0], first))
        concave = ~stationary & (shift > jnp.maximum(least, 2 * flat(steps.dtype)))
        return shift, shifted(problem, matrix, shift, concave, violation)

    later = jnp.zeros((len(steps), *matrix.final.shape), steps.dtype)
    none = jnp.asarray(-1, steps.dtype), Factors(later, jnp.zeros_like(steps), jnp.asarray(False))
    return while_loop(lambda tried: ~tried[1].convex & (tried[0] < _MOST_SHIFT), raised, none)
