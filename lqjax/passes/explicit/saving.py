"""What the explicit pass saves: at the ends of its steps, or by dense output inside them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import congruence, matmul
from lqjax.passes.explicit.check import Check
from lqjax.passes.explicit.step import Step
from lqjax.passes.shared.controller import FEWEST_STEPS
from lqjax.passes.shared.saving import Rows
from lqjax.problems.system import System
from lqjax.problems.terms import frame
from lqjax.shapes import Count, Flag, Matrix, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import entry, present, select, take

# Up to this many knots, stepping onto each costs less than dense output.
_FEW_KNOTS = 16
_MAX_WINDOW = 128


class Unsaved(NamedTuple):
    """The way from the current time to the last knot that was reached."""

    transition: Matrix
    #: The covariance that noise adds on it.
    process_noise: Matrix | None

    @classmethod
    def at_knot(cls, system: System) -> "Unsaved":
        identity = identity_like(system.QT)
        return cls(identity, 0 * identity if system.noisy else None)

    def row(self, error: Matrix, step: Step, check: Check, transition: Matrix) -> Rows:
        """The row for the early end of one more step, given the `error` of this transition."""
        later, own = lax.stop_gradient((self.transition, transition))
        error = matmul(error, own) + matmul(later, check.transition_error)
        row = Rows(step.to_go.P, matmul(self.transition, transition), error, check.accuracy.P_error)
        if self.process_noise is None:
            return row
        added = congruence(present(step.costs.process_noise), self.transition.T)
        return row._replace(process_noise=self.process_noise + added)


class Saved(NamedTuple):
    #: For the window of knots ahead. Those of the `covered` ones count.
    rows: Any
    covered: Count
    #: What is left over, and the error of its transition.
    unsaved: Unsaved
    error: Matrix

    @classmethod
    def of(cls, rows: Any, covered: Count, left: Unsaved, end: Rows) -> "Saved":
        """What is `left` after the last knot covered; without one, all the way to the `end`."""
        whole = Unsaved(end.transition, end.process_noise), present(end.transition_error)
        return cls(rows, covered, *select(covered > 0, (left, 0 * left.transition), whole))


class Arrival(NamedTuple):
    """A step, as a saver sees it."""

    step: Step
    #: The transition matrix that stands for the step's own.
    transition: Matrix
    accepted: Flag
    #: The way on from its late end, and the row for its early end.
    later: Unsaved
    end: Rows

    def covers(self, knots: Times) -> Count:
        return jnp.sum(knots >= self.step.stages.early, dtype=jnp.int32)


class AtStepEnds(NamedTuple):
    """Ends a step at each knot."""

    #: The most knots that one step covers.
    window: int = 1

    def blank(self, system: System, count: int) -> Rows:
        return Rows.at_end(system.QT, count, noisy=system.noisy)

    def save(self, system: System, knots: Times, arrival: Arrival) -> Saved:
        end = arrival.end
        return Saved.of(take(end, None), arrival.covers(knots), Unsaved.at_knot(system), end)

    def rows(self, system: System, table: Rows) -> Rows:
        return table


class _Frames(NamedTuple):
    """`Rows`, before they are divided by U."""

    Y: Array
    transition: Array
    transition_error: Array
    P_error: Array


class ByDenseOutput(NamedTuple):
    """Steps over knots, and interpolates (U, V) at them.

    A window holds more knots than most steps cover, so U is inverted only when the pass is over.
    """

    window: int

    def blank(self, system: System, count: int) -> _Frames:
        rows, Y = Rows.at_end(system.QT, count), frame(system.QT)
        Y = jnp.broadcast_to(Y, (count, *Y.shape))
        return _Frames(Y, rows.transition, present(rows.transition_error), present(rows.P_error))

    def save(self, system: System, knots: Times, arrival: Arrival) -> Saved:
        stages, covered, end = arrival.step.stages, arrival.covers(knots), arrival.end
        length = jnp.where(stages.late > stages.early, stages.late - stages.early, 1)
        theta = jnp.where(knots < stages.early, 1, (stages.late - knots) / length)
        blank = jnp.zeros((self.window, *stages.start.shape), system.dtype)
        Y = if_any(
            arrival.accepted & (covered > 0), lambda: stages.interpolate(system, theta), blank
        )
        # The whole error since the last knot goes to the interval that ends there.
        last = (np.arange(self.window) == self.window - 1)[:, None, None]
        error = matmul(present(end.transition_error), lax.stop_gradient(arrival.step.U))
        # Otherwise XLA would compute each anew for every knot of the window.
        error, P_error = settle((error, present(end.P_error)))
        rows = _Frames(
            Y,
            jnp.concatenate([Y[1:, 0], arrival.later.transition[None]]),
            jnp.where(last, error, 0),
            jnp.broadcast_to(P_error, Y[:, 1:].shape),
        )
        left = matmul(entry(Y, self.window - covered)[0], arrival.transition)
        return Saved.of(rows, covered, Unsaved(left, None), end)

    def rows(self, system: System, table: _Frames) -> Rows:
        back = inverse(table.Y[:, 0], transition=True)
        P = jax.vmap(system.riccati_of)(table.Y, back)
        error = matmul(table.transition_error, lax.stop_gradient(back))
        return Rows(P, matmul(table.transition, back), error, table.P_error)


def saver_for(system: System, knots: Times) -> AtStepEnds | ByDenseOutput:
    if len(knots) <= _FEW_KNOTS or system.noisy:
        return AtStepEnds()
    # The longest step covers this many, if they are evenly spaced.
    return ByDenseOutput(min(len(knots) // FEWEST_STEPS + 2, _MAX_WINDOW))
