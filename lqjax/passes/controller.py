"""Step-size control, shared by the adaptive passes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lqjax.linalg.entries import largest
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, PerPlayer, Scalar
from lqjax.tracing.primitives import settle

_MAX_FORCED = 256


def longest_step(system: System) -> Scalar:
    """Short enough that a pulse in a coefficient is unlikely to fall between the stages."""
    return system.span / (128 if system.rough and not len(system.breaks) else 8)


def shortest_step(system: System) -> Scalar:
    return 4 * system.eps * system.time_scale


def at_pole(system: System, h: Scalar) -> Flag:
    """Whether steps have shrunk so far that a pole they approach is located."""
    return h < system.eps**0.7 * system.time_scale


def is_growing(before: PerPlayer, after: PerPlayer, contraction: Scalar) -> Flag:
    """Whether a step looks like one towards a pole: P grows, and U shrinks by `contraction`."""
    return (largest(after) > 1.01 * largest(before)) & (contraction > 1e-3)


class Verdict(NamedTuple):
    """How an attempted step went."""

    h: Scalar
    #: Its error over the error allowed.
    load: Scalar
    admissible: Flag
    growing: Flag
    #: A time at which a coefficient was not finite, or −∞.
    bad_time: Scalar


class Pace(NamedTuple):
    h: Scalar
    report: Report
    growing: Flag
    #: Steps accepted only because they could be no shorter, as at an undeclared jump.
    forced: Count

    @classmethod
    def start(cls, system: System) -> "Pace":
        return cls(
            longest_step(system), Report.blank(system.dtype), jnp.asarray(False), jnp.int32(0)
        )

    def towards(self, t: Scalar, target: Scalar) -> tuple[Scalar, Flag]:
        """The end of the next of equal steps from t to `target`, and whether that is `target`."""
        count = jnp.ceil(lax.stop_gradient(jnp.abs(target - t)) / (1.05 * self.h))
        lands = ~(count > 1)
        return settle(
            jnp.where(lands, target, t + (target - t) / jnp.where(lands, 1, count))
        ), lands

    def judge(
        self, system: System, t: Scalar, step: Verdict, order: int, evaluations: int
    ) -> tuple[Flag, "Pace"]:
        """Whether to accept `step`, and the pace for the next."""
        step, t = lax.stop_gradient((step, t))
        # The many scalars below all read these, which would otherwise be computed for each.
        h, load, admissible, growing = settle(jnp.stack([a.astype(t.dtype) for a in step[:4]]))
        step = Verdict(h, load, admissible > 0, growing > 0, step.bad_time)
        finite, cornered = jnp.isfinite(step.load), self.h <= shortest_step(system)
        passed = step.admissible & (step.load <= 1)
        accepted = passed | (cornered & finite)
        h = self._next_size(system, step, passed, order)
        growing = jnp.where(accepted, step.growing, self.growing)
        forced = self.forced + (accepted & ~passed)
        bad = step.bad_time > -jnp.inf
        cause = first_cause(
            (bad, Cause.BAD_DATA),
            (growing & at_pole(system, h), Cause.ESCAPE),
            (cornered & ~finite, Cause.OVERFLOW),
            (forced > _MAX_FORCED, Cause.STALLED),
        )
        report = self.report.counting(accepted & (step.h > 0), evaluations)
        report = report.failing(cause, jnp.where(bad, step.bad_time, t))
        return accepted & ~bad, Pace(h, report, growing, forced)

    def _next_size(self, system: System, step: Verdict, passed: Flag, order: int) -> Scalar:
        octaves = jnp.nan_to_num(-jnp.log2(step.load) / order - 0.2, nan=-3)
        octaves = jnp.clip(octaves, -3, jnp.where(step.admissible, 2, -1))
        # Coarse factors keep rounding from changing the steps: a batch member then takes the
        # same ones as it does alone.
        h = step.h * jnp.exp2(jnp.floor(8 * octaves) / 8)
        # A step cut short by a knot says nothing against the longer one that was planned.
        h = jnp.where(passed & (octaves >= 1), jnp.maximum(h, self.h), h)
        h = jnp.where(passed & step.growing, jnp.minimum(h, step.h), h)
        return jnp.maximum(jnp.minimum(h, longest_step(system)), shortest_step(system))
