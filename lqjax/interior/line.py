"""A direction from an iterate, and the search along it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.barrier import KEPT
from lqjax.interior.conditions import Iterate, Linearised
from lqjax.interior.line_search import Filter, Merit, Trial, search
from lqjax.interior.merit import Subproblem
from lqjax.shapes import Flag, Scalar, Vector
from lqjax.tracing.trees import select


class Line(NamedTuple):
    problem: Subproblem
    now: Iterate
    about: Linearised
    change: Iterate
    #: The change of each row + slack.
    rows: Vector
    #: The longest shares for the slacks, and for the multipliers.
    longest: Scalar
    dual: Scalar
    #: The last step's filter, and whether it starts over.
    filter: Filter
    forgets: Flag

    def at(self, share: Scalar | float) -> Iterate:
        return jax.tree.map(lambda a, b: a + share * b, self.now, self.change)

    def end(self, trial: Trial) -> Iterate:
        """The multipliers of inequalities take their own share, unless the residual has judged.

        It is never less than the step's. Those that would pass zero then stop short of it alone,
        or a single row that is being released would hold back all the others.
        """
        is_inequality, before = self.problem.on.is_inequality, self.now.multiplier
        dual = jnp.where(trial.by_residual, trial.share, jnp.maximum(self.dual, trial.share))
        moved = before + jnp.where(is_inequality, dual, trial.share) * self.change.multiplier
        least = jnp.where(is_inequality & (dual > self.dual), KEPT * before, -jnp.inf)
        return self.at(trial.share)._replace(multiplier=jnp.maximum(moved, least))

    def searched(
        self, cost: Callable, prices: Iterate, stack: Array, *review: Callable
    ) -> tuple[Trial, Filter]:
        """The search on `cost(share, values)`, where a share of None is the start."""
        problem, now, values = self.problem, self.now, self.about.values

        def merit_at(share: Scalar) -> Merit:
            values = problem.on.values(self.at(share))
            return problem.merit(self.at(share), values, prices, cost(share, values))

        merit = problem.merit(now, values, prices, cost(None, values))
        slopes = problem.slopes(now, self.about, self.change._replace(z=stack), self.rows, prices)
        filter_ = select(self.forgets, Filter.start(merit.violation), self.filter)
        rounding = problem.rounding(now, merit)
        return search(merit_at, merit, slopes, self.longest, rounding, filter_, *review)
