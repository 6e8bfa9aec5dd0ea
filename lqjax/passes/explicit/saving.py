"""What the explicit pass saves: at the ends of its steps, or by dense output inside them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import congruence, matmul
from lqjax.passes.explicit.check import Check
from lqjax.passes.explicit.step import Step
from lqjax.passes.shared.saving import Rows
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.trees import entry, present, select, take

# Up to this many knots, stepping onto each costs less than dense output.
_FEW_KNOTS = 16
_MAX_WINDOW = 128


def window_for(system: System, knots: Times) -> int:
    """The most knots that one step covers."""
    return 1 if len(knots) <= _FEW_KNOTS or system.noisy else min(len(knots) // 6 + 1, _MAX_WINDOW)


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
    rows: Rows
    covered: Count
    #: What is left over, and the error of its transition.
    unsaved: Unsaved
    error: Matrix

    @classmethod
    def of(
        cls,
        system: System,
        knots: Times,
        before: Unsaved,
        end: Rows,
        step: Step,
        transition: Matrix,
        accepted: Flag,
    ) -> "Saved":
        """From the row at the `end` of a step, which may have covered some of `knots`."""
        covered = jnp.sum(knots >= step.stages.early, dtype=jnp.int32)
        rows, left = take(end, None), Unsaved.at_knot(system)
        if len(knots) > 1:
            dense = lambda: _interpolate(system, knots, covered, before, end, step, transition)
            blank = Rows.at_end(end.P, len(knots)), left
            rows, left = if_any(accepted & (covered > 0), dense, blank)
        error, whole = present(end.transition_error), Unsaved(end.transition, end.process_noise)
        return cls(rows, covered, *select(covered > 0, (left, 0 * left.transition), (whole, error)))


def _interpolate(
    system: System,
    knots: Times,
    covered: Count,
    before: Unsaved,
    end: Rows,
    step: Step,
    transition: Matrix,
) -> tuple[Rows, Unsaved]:
    """Rows for the last `covered` of `knots`, and the way to the first of these."""
    late, early, window = step.stages.late, step.stages.early, len(knots)
    theta = (late - knots) / jnp.where(late > early, late - early, 1)
    Y = step.stages.interpolate(system, jnp.where(knots < early, 1, theta))
    U = Y[:, 0]
    back = inverse(U, transition=True)
    transitions = matmul(jnp.concatenate([U[1:], before.transition[None]]), back)
    last = (jnp.arange(window) == window - 1)[:, None, None]
    error = matmul(present(end.transition_error), lax.stop_gradient(matmul(step.U, back[-1])))
    P = jax.vmap(system.riccati_of)(Y, back)
    P_error = jnp.broadcast_to(present(end.P_error), P.shape)
    rows = Rows(P, transitions, jnp.where(last, error, 0), P_error)
    return rows, Unsaved(matmul(entry(U, window - covered), transition), None)
