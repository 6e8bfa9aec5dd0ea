"""A direction from an iterate, and the trials along it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.ipm.line_search import LineSearch, Merit
from lqjax.interior.ipm.merit import Subproblem
from lqjax.interior.scheme.conditions import Iterate, Linearised, Values
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.trees import present

# A search gives up at this share of the longest step.
_SHORTEST = 0.5**14


class Origin(NamedTuple):
    """The iterate that a step leaves."""

    problem: Subproblem
    now: Iterate

    def moved(self, change: Iterate, length: Scalar | float) -> Iterate:
        return jax.tree.map(lambda a, b: a + length * b, self.now, change)


class Trial(NamedTuple):
    length: Scalar
    accepted: Flag
    #: Whether another follows, and the length of that.
    goes_on: Flag
    shorter: Scalar
    #: That of the line search.
    memory: Any
    violation: Scalar
    #: Whether its objective is finite, and whether the residual has judged it.
    defined: Flag
    by_residual: Flag


class Line(NamedTuple):
    change: Iterate
    #: The longest step lengths for the slacks, and for the multipliers.
    longest: Scalar
    dual: Scalar
    merit: Merit
    slope: Scalar
    #: That of the line search.
    memory: Any
    #: Whether the watchdog allows it only one trial.
    watched: Flag

    @classmethod
    def of(
        cls,
        at: Origin,
        about: Linearised,
        change: Iterate,
        rows: Vector,
        cost: Scalar,
        stack: Array,
    ) -> "Line":
        """Along a `change` that moves each row + slack by `rows`, and z by the `stack` of what
        each player causes. It has no memory yet."""
        problem, now = at
        on, longest = problem.on, partial(problem.rules.longest_step, barrier=problem.barrier)
        primal = longest(on.is_inequality, now.slack, change.slack)
        if problem.scales.fading is not None and on.layout.path_rows:
            # Where the costs have faded, no merit shows a step that goes too near to a limit.
            faded = on.is_inequality & ~on.is_hard & (problem.scales.faded_rows(on) < 0.5)
            faded &= problem.barrier >= problem.rules.coarse
            careful = longest(faded, (1 - problem.rules.kept_late) * now.slack, change.slack)
            primal = jnp.minimum(primal, careful)
        dual = longest(on.is_inequality, now.multiplier, change.multiplier)
        if now.elastic is not None:
            unpaid = problem.objective.unpaid(now.multiplier)
            primal = jnp.minimum(primal, longest(on.is_soft, now.elastic, present(change.elastic)))
            dual = jnp.minimum(dual, longest(on.is_soft, unpaid, -change.multiplier))
        merit = problem.merit(now, about.values, cost)
        slope = problem.slope(now, about, change._replace(z=stack), rows)
        return cls(change, primal, dual, merit, slope, None, jnp.asarray(False))

    def tried(
        self, search: LineSearch, at: Origin, length: Scalar, values: Values, cost: Scalar
    ) -> Trial:
        """The step to where the model has these `values`. Changes by rounding are none."""
        merit = at.problem.merit(at.moved(self.change, length), values, cost)
        merit = Merit(*map(jnp.subtract, merit, at.problem.rounding(at.now, self.merit)))
        good, shorter, memory = search.judge(self.memory, self.merit, self.slope, length, merit)
        defined, no = jnp.isfinite(merit.objective), jnp.asarray(False)
        trial = Trial(length, no, no, shorter, memory, merit.violation, defined, no)
        return self.decided(trial, good & defined)

    def decided(self, trial: Trial, accepted: Flag) -> Trial:
        shrinks = (trial.length > _SHORTEST * self.longest) & (trial.shorter < trial.length)
        return trial._replace(accepted=accepted, goes_on=~accepted & shrinks & ~self.watched)

    def end(self, at: Origin, trial: Trial) -> Iterate:
        """The multipliers of inequalities take their own length, unless the residual has judged.

        It is never less than the step's. Those that would pass zero then stop short of it alone,
        or a single row that is being released would hold back all the others.
        """
        is_inequality, before = at.problem.on.is_inequality, at.now.multiplier
        dual = jnp.where(trial.by_residual, trial.length, jnp.maximum(self.dual, trial.length))
        moved = before + jnp.where(is_inequality, dual, trial.length) * self.change.multiplier
        least = jnp.where(
            is_inequality & (dual > self.dual), at.problem.rules.kept * before, -jnp.inf
        )
        if (price := at.problem.objective.price) is not None:
            kept = jnp.where(dual > self.dual, at.problem.rules.kept * (price - before), 0)
            moved = jnp.where(at.problem.on.is_soft, jnp.minimum(moved, price - kept), moved)
        return at.moved(self.change, trial.length)._replace(multiplier=jnp.maximum(moved, least))
