"""The rounds of a pass whose first estimate is too large."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import ratio
from lqjax.passes.shared.estimate import Estimate, entry_scale
from lqjax.passes.shared.report import Report
from lqjax.problems.system import System
from lqjax.problems.terms import frame
from lqjax.shapes import Count, Flag, Frame, Scalar, Tree
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import blank_like, select

# The first half of them also aim at `Estimate.strict`, at twice the goal since it is not promised.
_RETRIES = 4


class Tolerance(NamedTuple):
    """What a round of an error-controlled pass aims at."""

    rtol: Scalar
    #: `Estimate.sizes` of the round before. The first knows none, and has zeros.
    sizes: Array

    def scale(self) -> Frame:
        return entry_scale(self.sizes)


class Tightening(NamedTuple):
    """Steers the rounds of a pass whose estimate is above its goal."""

    tolerance: Tolerance
    #: That of the round before and its error, to go back to if rounding spoils a tighter one.
    before: Tolerance
    error_before: Scalar
    retries: Count

    @classmethod
    def start(cls, system: System, rtol: Scalar) -> "Tightening":
        first = Tolerance(rtol, blank_like(frame(system.QT)[..., 0]))
        return cls(first, first, jnp.full_like(rtol, jnp.inf), jnp.int32(0))

    def after(
        self, estimate: Estimate, goal: Scalar, report: Report, allowed: Flag, shared: Tree
    ) -> tuple[Flag, "Tightening"]:
        """Whether to take another round, if one is `allowed`, and the state for it.

        A batch in which `shared` is the same takes its rounds together.
        """
        now, first = self.tolerance, self.retries == 0
        errors = jnp.stack([estimate.overall, estimate.strict])
        overall, strict = batch_max(jnp.where(jnp.isfinite(errors), errors, 0), like=shared)
        worst = jnp.where(self.retries < _RETRIES // 2, jnp.maximum(strict / 2, overall), overall)
        room = (self.retries < _RETRIES) & (first | (now.rtol > 16 * jnp.finfo(goal.dtype).eps))
        tighten = allowed & report.ok & room & (worst > goal)
        spoiled = ~report.ok | (overall > jnp.maximum(2 * self.error_before, goal))
        retreat = allowed & spoiled & ~first & (self.retries <= _RETRIES)
        # The first retry learns the solution's sizes, which may be all that was lacking.
        factor = jnp.clip(ratio(goal, 4 * worst), jnp.where(first, 2.0**-4, 2.0**-14), 0.25)
        sizes = batch_max(jnp.where(jnp.isfinite(estimate.sizes), estimate.sizes, 0), like=shared)
        tighter = Tolerance(now.rtol * jnp.exp2(jnp.floor(jnp.log2(factor))), sizes)
        back = self._replace(tolerance=self.before, retries=jnp.int32(_RETRIES + 1))
        after = select(tighten, Tightening(tighter, now, overall, self.retries + 1), self)
        return tighten | retreat, select(retreat, back, after)
