"""Step-size control, and the watch on progress that ends every pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lqjax.passes.shared.poles import at_pole
from lqjax.passes.shared.report import NEVER, Cause, Report, code, first_cause
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.tape import LONG

#: The most steps, accepted or not, in one pass.
MAX_STEPS = LONG.reach - 1
# A pass gives up if, at the pace of its last so many steps, it would need 64 times the most.
_STRETCH = 2**15
_MAX_FORCED = 256
FEWEST_STEPS = 8


class Progress(NamedTuple):
    steps: Count
    attempts: Count
    cause: Count
    #: Where the pass failed; until then, where its current stretch began.
    time: Scalar

    @classmethod
    def start(cls, t: Scalar) -> "Progress":
        return cls(jnp.int32(0), jnp.int32(0), code(Cause.NONE), t)

    @property
    def ok(self) -> Flag:
        return self.cause == code(Cause.NONE)

    def after(
        self, system: System, t: Scalar, stepped: Flag, cause: Count, budget: int
    ) -> "Progress":
        attempts = self.attempts + 1
        due = attempts & (_STRETCH - 1) == 0
        stalled = due & (jnp.abs(t - self.time) < system.span * (_STRETCH / MAX_STEPS / 64))
        spent = (stalled | (attempts >= budget)) & (cause == code(Cause.NONE))
        cause = jnp.where(spent, code(Cause.TOO_MANY_STEPS), cause)
        time = jnp.where(due | (cause != code(Cause.NONE)), t, self.time)
        return Progress(self.steps + stepped, attempts, cause, time)

    def report(self, evaluations: Count) -> Report:
        escape_time = jnp.where(self.cause == code(Cause.ESCAPE), self.time, NEVER)
        report = Report.blank(self.time.dtype).counting(self.steps, evaluations)
        time = jnp.where(self.ok, NEVER, self.time)
        return report._replace(cause=self.cause, time=time, escape_time=escape_time)


def _longest_step(system: System) -> Scalar:
    """Short enough that a pulse without breaks is unlikely to fall between the stages."""
    longest = system.span / (128 if system.blind else FEWEST_STEPS)
    if system.unlisted is None:
        return longest
    gap = system.unlisted.gap
    return jnp.where(gap > 0, jnp.minimum(longest, 2 * gap), longest)


def _shortest_step(system: System) -> Scalar:
    return 4 * system.eps * system.time_scale


class Trial(NamedTuple):
    """How an attempted step from t went."""

    t: Scalar
    h: Scalar
    #: Its error over the error allowed.
    error_ratio: Scalar
    #: A time at which a coefficient was not finite, or NEVER.
    bad_time: Scalar
    #: Whether it stayed clear of a pole, and whether it looked like a step towards one.
    admissible: Flag | bool = True
    growing: Flag | bool = False


class StepSizeController(NamedTuple):
    h: Scalar
    #: Whether the last step looked like one towards a pole. None in a pass that can meet none.
    growing: Flag | None
    #: Steps accepted only because they could be no shorter, as at a jump that could not be read.
    forced: Count
    progress: Progress

    @classmethod
    def start(cls, system: System, t: Scalar, poles: bool = True) -> "StepSizeController":
        return cls(
            _longest_step(system),
            jnp.asarray(False) if poles else None,
            jnp.int32(0),
            Progress.start(t),
        )

    def towards(self, t: Scalar, target: Scalar) -> tuple[Scalar, Flag]:
        """The end of the next of equal steps from t to `target`, and whether that is `target`."""
        count = jnp.ceil(lax.stop_gradient(jnp.abs(target - t)) / (1.05 * self.h))
        lands = ~(count > 1)
        end = jnp.where(lands, target, t + (target - t) / jnp.where(lands, 1, count))
        return end, lands

    def adapt(
        self, system: System, trial: Trial, order: int, budget: int = MAX_STEPS
    ) -> tuple[Flag, "StepSizeController"]:
        """Whether to accept `trial`, and the controller for the next."""
        trial = lax.stop_gradient(trial)
        t, h, error_ratio, bad_time, *_ = trial
        finite, cornered = jnp.isfinite(error_ratio), self.h <= _shortest_step(system)
        passed, bad = trial.admissible & (error_ratio <= 1), bad_time > NEVER
        accepted = (passed | (cornered & finite)) & ~bad
        next_h = self._next_size(system, trial, passed, order)
        growing = None if self.growing is None else jnp.where(accepted, trial.growing, self.growing)
        forced = self.forced + (accepted & ~passed)
        cause = first_cause(
            (bad, Cause.BAD_DATA),
            (growing is not None and growing & at_pole(system, next_h), Cause.ESCAPE),
            (cornered & ~finite, Cause.OVERFLOW),
            (forced > _MAX_FORCED, Cause.STALLED),
        )
        progress = self.progress.after(
            system, jnp.where(bad, bad_time, t), accepted & (h > 0), cause, budget
        )
        return accepted, StepSizeController(next_h, growing, forced, progress)

    def _next_size(self, system: System, trial: Trial, passed: Flag, order: int) -> Scalar:
        octaves = jnp.fmax(-jnp.log2(trial.error_ratio) / order - 0.2, -3)
        octaves = jnp.minimum(octaves, jnp.where(trial.admissible, 2, -1))
        # Coarse factors keep rounding from changing the steps: a batch member then takes the
        # same ones as it does alone.
        h = trial.h * jnp.exp2(jnp.floor(8 * octaves) / 8)
        # A step cut short by a knot says nothing against the longer one that was planned.
        h = jnp.where(passed & (octaves >= 1), jnp.maximum(h, self.h), h)
        h = jnp.where(passed & trial.growing, jnp.minimum(h, trial.h), h)
        return jnp.maximum(jnp.minimum(h, _longest_step(system)), _shortest_step(system))
