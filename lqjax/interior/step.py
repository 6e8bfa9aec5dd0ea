"""One step of the iteration: a direction, and a search along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from lqjax.interior import barrier as barriers
from lqjax.interior.condensing import condense
from lqjax.interior.conditions import Iterate, Linearised, Residual, with_reactions
from lqjax.interior.direction import direction
from lqjax.interior.factors import Workspace
from lqjax.interior.game_search import Heading, Play, search_game
from lqjax.interior.line import Line
from lqjax.interior.line_search import Filter
from lqjax.interior.merit import Subproblem
from lqjax.interior.potential import Parts
from lqjax.interior.regularisation import Shifts, convexified, flat, give
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import present, select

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
    play: Play | None

    @classmethod
    def none(cls, dtype: DTypeLike, play: Play | None) -> "Step":
        zero = jnp.zeros((), dtype)
        shifts = Shifts.start(dtype)
        return cls(zero + jnp.inf, zero, zero, shifts, jnp.int32(0), Filter.start(zero), play)

    @property
    def whole(self) -> Flag:
        """Whether it was Newton's own, and all of it."""
        return (self.share == 1) & (self.shifts.last <= flat(self.share.dtype))


def take_step(
    problem: Subproblem,
    now: Iterate,
    about: Linearised,
    residual: Residual,
    size: Scalar,
    last: Step,
    stationary: Flag,
    forgets: Flag,
    work: Workspace,
) -> tuple[Iterate, Step, Workspace]:
    """The next iterate, or the same if no step is acceptable. A filter that `forgets` restarts."""
    on, violation = problem.on, problem.violation(residual.defects, residual.rows)
    gives = give(problem, now, violation)
    matrix = condense(on, now, about, problem.objective, gives, work.matrix.steps)
    bold = None if last.play is None else last.play.bold
    shift, factors = convexified(
        problem, matrix, last.shifts, stationary, violation, bold, work.factors
    )
    own = direction(on, now, about, matrix, factors, residual)
    change = own._replace(z=with_reactions(own.z, on.gains))
    longest = barriers.longest_step(on, now.slack, change.slack, problem.barrier)
    dual = barriers.longest_step(on, now.multiplier, change.multiplier, problem.barrier)
    rows = matrix.give * change.multiplier - residual.rows
    line = Line(problem, now, about, change, rows, longest, dual, last.filter, forgets)
    length = problem.length(change.z)
    if last.play is None:
        cost, play = lambda _, values: on.cost(values)[0], None
        trial, filter_ = line.searched(cost, line.at(1), change.z)
    else:
        parts = Parts.of(on, matrix, own.z)
        heading = Heading(own.z, length, shift == 0, present(factors.stable))
        trial, filter_, play = search_game(line, parts, heading, size, last.play)

    after, credit = line.end(trial), jnp.minimum(_CREDIBLE_SHIFT / shift, 1)
    after = after._replace(costate=credit * after.costate, multiplier=credit * after.multiplier)
    after = barriers.bounded(on, after, problem.barrier * problem.row_costs)
    share = jnp.where(trial.accepted, trial.share, 0)
    step = Step(
        length=length,
        share=jnp.where(dual < 1, jnp.minimum(share, 0.99), share),
        residual=size,
        shifts=last.shifts.after(shift, share, longest, length, size),
        short=jnp.where(share >= _SHORT, 0, last.short + 1),
        filter=filter_,
        play=play,
    )
    return select(trial.accepted, after, now), step, Workspace(matrix, factors)
