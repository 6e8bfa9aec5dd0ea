"""How a solve ended, and what the passes report about it."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from lqjax.shapes import Count, Flag, Scalar

#: Stands for a time where there is none. NaN would trip `jax_debug_nans`.
NEVER = -math.inf


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares equal to these."""

    OK = 0
    """The results stand, to the accuracy in `Solution.error`."""
    FINITE_ESCAPE = 1
    """The Riccati solution becomes infinite inside the horizon, or a step has no solution."""
    INVALID_INPUT = 2
    """A value that could not be checked beforehand turned out to be invalid."""
    NOT_CONVERGED = 3
    """The requested accuracy was not reached."""
    INFEASIBLE = 4
    """The target cannot be reached, or no nearby trajectory meets the constraints."""


class SolveError(RuntimeError):
    """A failed solve. The message gives the cause and a remedy.

    Attributes:
        status: The `Status` of the solve.
        escape_time: Where the Riccati solution escapes, or NaN.
    """

    def __init__(
        self, message: str, status: Status = Status.NOT_CONVERGED, escape_time: float = float("nan")
    ) -> None:
        super().__init__(message)
        self.status = status
        self.escape_time = escape_time


class Cause(enum.IntEnum):
    """The reason behind a `Status`. The hundreds digit is the status."""

    NONE = 0
    ESCAPE = 100
    UNBOUNDED_PLAYER = 101
    #: In discrete time: at a step a cost does not curve upward, or the conditions are singular.
    NO_MINIMUM = 102
    SINGULAR_STEP = 103
    #: The same in a filter.
    NO_MEASUREMENT = 104
    BAD_TIMES = 200
    BAD_DATA = 201
    BAD_OPTION = 202
    NOT_FINITE = 203
    BAD_PRICE = 204
    #: A constraint that holds for an instant only is broken.
    INSTANT = 220
    STALLED = 300
    TOO_MANY_STEPS = 301
    OVERFLOW = 302
    INACCURATE = 303
    ILL_CONDITIONED = 304
    NO_STEADY_STATE = 305
    UNSTEADY_ROUNDING = 306
    NOT_STATIONARY = 307
    SADDLE = 308
    #: The results wait for a rare pass that this solve was compiled without.
    DEFERRED = 309
    UNBOUNDED = 310
    JUMP = 311
    #: Finer meshes do not lower the error.
    UNRESOLVED = 312
    #: The local game of a feedback equilibrium has no solution.
    NO_LAW = 313
    #: A control grows without limit as the mesh is refined.
    IMPULSE = 314
    #: `max_iterations` have been taken.
    EXHAUSTED = 315
    #: The functions switch more often than there is room for.
    CROWDED = 320
    #: A function jumps in time, or has a pulse, on a free horizon.
    SWITCH = 321
    OUT_OF_REACH = 400
    INFEASIBLE = 401
    #: The initial state breaks a hard constraint.
    START_OUTSIDE = 402


def code(cause: enum.IntEnum) -> Count:
    return jnp.int32(cause.value)


def first_cause(*checks: tuple[Flag | bool, enum.IntEnum]) -> Count:
    """The cause paired with the first condition that holds, or else zero."""
    result = code(Cause.NONE)
    for condition, cause in reversed(checks):
        result = jnp.where(condition, code(cause), result)
    return result


def status_of(cause: Count) -> Array:
    return lax.div(cause, jnp.int32(100))


def _means(cause: Count, status: Status) -> Flag:
    """Without the division, which would be a kernel of its own."""
    return (cause >= 100 * status.value) & (cause < 100 * (status.value + 1))


class Report(NamedTuple):
    """What a pass says about its results. None of it is differentiated."""

    cause: Count
    #: Where the pass failed, or NEVER.
    time: Scalar
    #: The first pole of P met going backward, or NEVER.
    escape_time: Scalar
    error: Scalar
    steps: Count
    evaluations: Count
    #: How far a target that is out of reach is from the nearest state that can be reached.
    distance: Scalar
    #: The size of mesh that would meet the tolerance, where this one is too coarse; else 0.
    steps_wanted: Count
    #: With fixed steps: one may have passed over a pole.
    suspect: Flag | None = None
    #: In a nonlinear model, the constraint that `distance` is about. In a linear one with discrete
    #: time, the player who has no minimum.
    row: Count | None = None

    @classmethod
    def blank(cls, dtype: DTypeLike) -> "Report":
        never, zero, none = jnp.full((), NEVER, dtype), jnp.zeros((), dtype), jnp.int32(0)
        return cls(code(Cause.NONE), never, never, zero, none, none, zero, none)

    @property
    def ok(self) -> Flag:
        return self.cause == code(Cause.NONE)

    @property
    def escaped(self) -> Flag:
        return self.cause == code(Cause.ESCAPE)

    @property
    def overflowed(self) -> Flag:
        return self.cause == code(Cause.OVERFLOW)

    @property
    def deferred(self) -> Flag:
        return self.cause == code(Cause.DEFERRED)

    @property
    def inaccurate(self) -> Flag:
        """Whether only the estimate is too large."""
        mesh = (self.cause == code(Cause.INACCURATE)) | (self.cause == code(Cause.UNRESOLVED))
        return mesh | (self.cause == code(Cause.ILL_CONDITIONED))

    @property
    def unconverged(self) -> Flag:
        return _means(self.cause, Status.NOT_CONVERGED)

    def failing(self, cause: Count, time: Scalar | float = NEVER) -> "Report":
        """This report with `cause` recorded, unless it already holds a failure."""
        time = lax.stop_gradient(jnp.asarray(time, self.time.dtype))
        pole = self.ok & _means(cause, Status.FINITE_ESCAPE)
        return self._replace(
            cause=jnp.where(self.ok, cause, self.cause),
            time=jnp.where(self.ok, time, self.time),
            escape_time=jnp.where(pole, time, self.escape_time),
        )

    def joined(self, other: "Report") -> "Report":
        """This report, with the failure and the error of a second pass for the same solve."""
        report = self.failing(other.cause, other.time)
        return report._replace(error=jnp.maximum(self.error, other.error))

    def erring(self, error: Scalar) -> "Report":
        """This report with `error` added to its estimate."""
        return self._replace(error=self.error + lax.stop_gradient(error).astype(self.error.dtype))

    def deferring(self, deferred: Flag) -> "Report":
        return self.failing(first_cause((deferred, Cause.DEFERRED)))

    def merged(self) -> "Report":
        """One report for a stack of them, from consecutive intervals."""
        # A backward pass meets the latest failure first.
        latest = len(self.cause) - 1 - jnp.argmax(~self.ok[::-1])
        return Report.blank(self.time.dtype)._replace(
            cause=self.cause[latest],
            time=self.time[latest],
            escape_time=jnp.max(self.escape_time),
            error=jnp.sum(self.error),
            steps=jnp.sum(self.steps, dtype=jnp.int32),
            evaluations=jnp.sum(self.evaluations, dtype=jnp.int32),
            suspect=None if self.suspect is None else jnp.any(self.suspect),
        )

    def counting(self, steps: Array | int, evaluations: Array | int) -> "Report":
        return self._replace(
            steps=(self.steps + steps).astype(jnp.int32),
            evaluations=(self.evaluations + evaluations).astype(jnp.int32),
        )
