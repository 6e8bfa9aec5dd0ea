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
from lqjax.tracing.trees import select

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

    #: The parts of the `tolerance`, and of that before it: rounding may spoil a tighter round.
    rtols: tuple[Scalar, Scalar]
    sizes: Array
    error_before: Scalar
    retries: Count

    @classmethod
    def start(cls, system: System, rtol: Scalar) -> "Tightening":
        sizes = jnp.zeros((2, *frame(system.QT).shape[:-1]), system.dtype)
        return cls((rtol, rtol), sizes, jnp.full_like(rtol, jnp.inf), jnp.int32(0))

    @property
    def tolerance(self) -> Tolerance:
        return Tolerance(self.rtols[0], self.sizes[0])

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
        rtols = now.rtol * jnp.exp2(jnp.floor(jnp.log2(factor))), now.rtol
        tighter = Tightening(rtols, jnp.stack([sizes, now.sizes]), overall, self.retries + 1)
        back = Tightening(
            self.rtols[::-1], self.sizes[::-1], self.error_before, jnp.int32(_RETRIES + 1)
        )
        after = select(tighten, tighter, self)
        return tighten | retreat, select(retreat, back, after)
