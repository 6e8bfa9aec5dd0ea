"""What makes Newton's matrix give a direction that descends, whatever the iterate."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.newton.condensing import Condensed
from lqjax.interior.newton.factors import Workspace, factor
from lqjax.interior.newton.system import Factors
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.scales import Scales
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import present


def flat(dtype: DTypeLike) -> float:
    """A direction that curves down by less than this, in scaled variables, is flat."""
    return float(jnp.finfo(dtype).eps) ** 0.5


class Shifts(NamedTuple):
    """Those of the curvature, in scaled variables."""

    #: The last step's, and the last that was not zero.
    last: Scalar
    needed: Scalar
    #: The least for the next step, and for every step.
    least: Scalar
    floor: Scalar

    @property
    def is_convex(self) -> Flag:
        """Whether the last step found no direction that curves down, beyond what is flat."""
        return self.last <= jnp.maximum(self.floor, flat(self.last.dtype))


@dataclass(frozen=True)
class Regularisation:
    """The inertia correction of Wächter and Biegler, with Levenberg and Marquardt's damping."""

    #: The first shift that is tried keeps a step to about the variables' scales.
    first: float = 1
    #: A search starts this factor below the last shift, and rises by that: their 1/κ_w⁻ and κ_w⁺.
    fall: float = 3
    rise: float = 4
    most: float = 1e12
    #: After a failed step the next is shifted by at least this.
    after_failure: float = 1e-3
    #: At a violation of 1, at most this much damping falls on the states. More would drive the
    #: controls to hold back what the dynamics must move.
    on_states: float = 1e-2
    #: Multipliers grow with the shift, and the curvature with them. Past this they are scaled back.
    credible: float = 3
    #: In one step an equality's multiplier moves by at most this many times its scale, and this
    #: many times those that are held.
    multiplier_step: float = 100
    multiplier_growth: float = 3

    def start(self, floor: Scalar) -> Shifts:
        zero = jnp.zeros_like(floor)
        return Shifts(zero, zero + self.fall * self.first, zero, floor)

    def after(
        self,
        old: Shifts,
        shift: Scalar,
        length: Scalar,
        longest: Scalar,
        norm: Scalar,
        size: Scalar,
    ) -> Shifts:
        """A direction whose `norm` is too long to follow is damped, by up to a tenth of the
        residual's `size`. That is eased once the line search takes much of the `longest` step."""
        eased = jnp.where(old.least > self.after_failure / 10, old.least / self.rise, 0)
        least = jnp.where(length > longest / 10, eased, old.least)
        damped = jnp.maximum(2 * old.least, jnp.minimum(size, 1) / 10)
        least = jnp.where((length < 0.1) & (norm > 1), damped, least)
        least = jnp.where(length > 0, least, 10 * shift + self.after_failure)
        return Shifts(shift, jnp.where(shift > 0, shift, old.needed), least, old.floor)

    def dual(self, problem: Subproblem, now: Iterate, violation: Scalar) -> Vector:
        """How far each row may stay broken, over its multiplier's change.

        An equality's vanishes with the `violation`, as in stabilised SQP, but for rounding.
        """
        on, scales, eps = problem.on, problem.row_scales, jnp.finfo(now.z.dtype).eps
        share = jnp.asarray(flat(now.z.dtype))
        if on.layout.equalities:
            held = jnp.where(on.is_hard, 0, now.multiplier * scales**2) / problem.row_costs
            most = self.multiplier_step + self.multiplier_growth * problem.broken(held)
            share = jnp.maximum(share, violation / most)
        share = jnp.where(on.is_hard, 0, jnp.where(on.is_inequality, eps**0.75, share))
        return share * scales**2 / problem.row_costs + problem.objective.softness

    def shifted(
        self,
        problem: Subproblem,
        matrix: Condensed,
        shift: Scalar,
        concave: Flag,
        violation: Scalar,
        into: Factors | None = None,
    ) -> Factors:
        """All of a shift falls on the states only if it is to mend a `concave` model."""
        layout, scales = problem.on.layout, problem.scales
        free = np.arange(len(scales.z)) >= layout.own_states
        on_states = jnp.minimum(shift, self.on_states / jnp.minimum(violation, 1) ** 2)
        shifts = layout.shared(jnp.where(free | concave, shift, on_states) / scales.z**2)
        if layout.is_game:
            shifts *= jnp.pad(_as_curved(scales), (layout.costates, 0), constant_values=1)
        shifts *= layout.of_players(scales.costs) * scales.faded(problem.on.mesh.edges[1:])
        return factor(problem.on, matrix, shifts, concave, into)

    def convexified(
        self,
        problem: Subproblem,
        work: Workspace,
        shifts: Shifts,
        stationary: Flag,
        violation: Scalar,
        tries_newton: Flag | None,
    ) -> tuple[Scalar, Factors]:
        """About the least shift at which all pivots are positive, and the factors with it.

        At a `stationary` point the search starts from nothing, so that it tells a saddle. There,
        and in a game that `tries_newton`, it is enough that each player's own pivots are positive.
        """
        dtype = violation.dtype
        least = jnp.maximum(jnp.where(stationary, 0, shifts.least), shifts.floor)
        first = jnp.maximum(jnp.where(stationary, 0, shifts.needed / self.fall), flat(dtype))

        def raised(tried: tuple[Scalar, Factors]) -> tuple[Scalar, Factors]:
            last, into = tried
            shift = jnp.where(last < 0, least, jnp.where(last > 0, self.rise * last, first))
            concave = ~stationary & (shift > jnp.maximum(least, 2 * flat(dtype)))
            return shift, self.shifted(problem, work.matrix, shift, concave, violation, into)

        def wanting(tried: tuple[Scalar, Factors]) -> Flag:
            shift, enough = tried[0], tried[1].convex
            if tries_newton is not None:
                enough &= present(tried[1].stable) | stationary | (tries_newton & (shift <= least))
            return ~enough & (shift < self.most)

        none = work.factors._replace(convex=jnp.asarray(False))
        return while_loop(wanting, raised, (jnp.asarray(-1, dtype), none))


def _as_curved(scales: Scales) -> Vector:
    """Factors, of product 1, that make the controls' shifts proportional to what they cost.

    The sizes of a guess would favour some controls, and so some equilibria, for no reason.
    """
    own = scales.curvature * scales.controls**2 / scales.control_costs
    logs = jnp.where(scales.linear, 0, jnp.log(own))
    mean = logs.sum() / jnp.maximum(jnp.sum(~scales.linear, dtype=logs.dtype), 1)
    return jnp.where(scales.linear, 1, jnp.exp(logs - mean))
