"""One step of the iteration: a direction, and a search along it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from lqjax.interior import barrier as barriers
from lqjax.interior.conditions import Iterate, Linearised, Residual
from lqjax.interior.direction import condense, direction
from lqjax.interior.line_search import Filter, search
from lqjax.interior.merit import Subproblem
from lqjax.interior.regularisation import Shifts, convexified, give
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import select

# A step of less than this share of its direction has as good as failed.
_SHORT = 0.03
# Multipliers grow with the shift, and the curvature with them. Past this they are scaled back.
_CREDIBLE_SHIFT = 3


class Step(NamedTuple):
    """What is remembered of the last step."""

    #: The length of its direction, and the share of that which it took.
    length: Scalar
    share: Scalar
    #: The size of the residual before it.
    residual: Scalar
    shifts: Shifts
    #: How many in a row have been short.
    short: Count
    filter: Filter

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Step":
        zero = jnp.zeros((), dtype)
        shifts = Shifts.start(dtype)
        return cls(zero + jnp.inf, zero, zero, shifts, jnp.int32(0), Filter.start(zero))


def take_step(
    problem: Subproblem,
    now: Iterate,
    about: Linearised,
    residual: Residual,
    size: Scalar,
    last: Step,
    stationary: Flag,
    forgets: Flag,
) -> tuple[Iterate, Step]:
    """The next iterate, or the same if no step is acceptable. A filter that `forgets` restarts."""
    on, violation = problem.on, problem.violation(residual.defects, residual.rows)
    matrix = condense(on, now, about, problem.objective, give(problem, now, violation))
    shift, factors = convexified(problem, matrix, last.shifts, stationary, violation)
    change = direction(on, now, about, matrix, factors, residual)

    moved = lambda share: jax.tree.map(lambda a, b: a + share * b, now, change)
    prices, length = moved(1), problem.length(change.z)
    merit = problem.merit(now, about.values, prices)
    longest = barriers.longest_step(on, now.slack, change.slack, problem.barrier)
    trial, filter_ = search(
        lambda share: problem.merit(moved(share), on.values(moved(share)), prices),
        merit,
        problem.slopes(now, about, change, matrix.give * change.multiplier - residual.rows, prices),
        longest,
        problem.rounding(now, merit),
        select(forgets, Filter.start(merit.violation), last.filter),
    )

    dual = barriers.longest_step(on, now.multiplier, change.multiplier, problem.barrier)
    multiplier = now.multiplier + jnp.where(on.is_inequality, dual, trial.share) * change.multiplier
    after, credit = moved(trial.share), jnp.minimum(_CREDIBLE_SHIFT / shift, 1)
    after = after._replace(costate=credit * after.costate, multiplier=credit * multiplier)
    after = barriers.bounded(on, after, problem.barrier * problem.scales.cost)
    share = jnp.where(trial.accepted, trial.share, 0)
    return select(trial.accepted, after, now), Step(
        length=length,
        share=jnp.where(dual < 1, jnp.minimum(share, 0.99), share),
        residual=size,
        shifts=last.shifts.after(shift, share, longest, length, size),
        short=jnp.where(share >= _SHORT, 0, last.short + 1),
        filter=filter_,
    )
