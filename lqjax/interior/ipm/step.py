"""One step of the iteration: a direction, and a search along it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from lqjax.interior.driver import repeat, step
from lqjax.interior.ipm import barrier as barriers
from lqjax.interior.ipm.game_search import Heading, Play, tried_in_game
from lqjax.interior.ipm.line import Line, Origin, Trial
from lqjax.interior.ipm.line_search import Merit
from lqjax.interior.ipm.options import InteriorPoint
from lqjax.interior.ipm.potential import Parts
from lqjax.interior.ipm.regularisation import Shifts, convexified, dual_regularisation, flat
from lqjax.interior.newton.condensing import condense
from lqjax.interior.newton.direction import direction
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate, Residual, Values, with_reactions
from lqjax.linalg.products import matvec
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.trees import present, select

# A step of a lower length has as good as failed.
_SHORT = 0.03
# Multipliers grow with the shift, and the curvature with them. Past this they are scaled back.
_CREDIBLE_SHIFT = 3


class Step(NamedTuple):
    """What is remembered of the last step."""

    #: That of its direction, in scaled variables; and the share of that which it took.
    norm: Scalar
    length: Scalar
    #: The size of the residual before it.
    residual: Scalar
    shifts: Shifts
    #: How many in a row have been short.
    short: Count
    #: That of the line search.
    memory: Any
    play: Play | None

    @classmethod
    def none(cls, method: InteriorPoint, dtype: DTypeLike, play: Play | None) -> "Step":
        zero = jnp.zeros((), dtype)
        memory = method.line_search.start(Merit(zero, zero, zero))
        return cls(zero + jnp.inf, zero, zero, Shifts.start(dtype), jnp.int32(0), memory, play)

    @property
    def whole(self) -> Flag:
        """Whether it was Newton's own, and all of it."""
        return (self.length == 1) & (self.shifts.last <= flat(self.length.dtype))


class Aim(NamedTuple):
    """What a step is to remove, and its size."""

    residual: Residual
    size: Scalar
    #: Whether the iterate is stationary already, and whether the line search starts over.
    stationary: Flag
    forgets: Flag


class Direction(NamedTuple):
    line: Line
    norm: Scalar
    shift: Scalar
    heading: Heading | None


@step(overwrites=(4,))
def _newton(
    method: InteriorPoint, at: Origin, aim: Aim, last: Step, work: Workspace
) -> tuple[Direction, Workspace]:
    (problem, now, about), on, residual = at, at.problem.on, aim.residual
    violation = problem.violation(residual.defects, residual.rows)
    dual_shift = dual_regularisation(problem, now, violation)
    matrix = condense(on, now, about, problem.objective, dual_shift, work.matrix.steps)
    tries_newton = None if last.play is None else last.play.tries_newton
    shift, factors = convexified(
        problem, matrix, last.shifts, aim.stationary, violation, tries_newton, work.factors
    )
    own = direction(on, now, about, matrix, factors, residual)
    change = own._replace(z=with_reactions(own.z, on.gains))
    rows, norm = dual_shift * change.multiplier - residual.rows, problem.norm(change.z)
    if last.play is None:
        line = Line.of(at, change, rows, on.cost(about.values)[0], change.z, at.moved(change, 1))
        heading = None
    else:
        parts, stable = Parts.of(on, matrix, own.z), present(factors.stable)
        play = last.play.at(aim.size, aim.forgets, ~stable | (on.gains is not None))
        prices = parts.prices(at.moved(change, 1))
        line = Line.of(at, change, rows, play.potential, parts.stack, prices)
        foreseen = on.mesh.apply(matvec, about.slopes.rates.dynamics, own.z)
        heading = Heading(play, parts.stack, foreseen, (shift == 0) & (norm < play.radius), stable)
    memory = select(aim.forgets, method.line_search.start(line.merit), last.memory)
    return Direction(line._replace(memory=memory), norm, shift, heading), Workspace(matrix, factors)


@step()
def _tried(method: InteriorPoint, at: Origin, line: Line, length: Scalar, values: Values) -> Trial:
    return line.tried(method.line_search, at, length, values, at.problem.on.cost(values)[0])


class Move(NamedTuple):
    """A direction, the last trial along it, and in a game what that adds to the potential."""

    direction: Direction
    trial: Trial
    gain: Scalar | None

    def taken(self, at: Origin, size: Scalar, last: Step) -> tuple[Iterate, Step]:
        """The next iterate, or the same if no step is acceptable. `size` is the residual's."""
        (line, norm, shift, heading), trial, problem = self.direction, self.trial, at.problem
        after, credit = line.end(at, trial), jnp.minimum(_CREDIBLE_SHIFT / shift, 1)
        after = after._replace(costate=credit * after.costate, multiplier=credit * after.multiplier)
        after = barriers.bounded(problem.on, after, problem.barrier * problem.row_costs)
        length = jnp.where(trial.accepted, trial.length, 0)
        taken = Step(
            norm=norm,
            length=jnp.where(line.dual < 1, jnp.minimum(length, 0.99), length),
            residual=size,
            shifts=last.shifts.after(shift, length, line.longest, norm, size),
            short=jnp.where(length >= _SHORT, 0, last.short + 1),
            memory=trial.memory,
            play=None if heading is None else heading.after(trial, present(self.gain), norm),
        )
        return select(trial.accepted, after, at.now), taken


def find_move(
    problem: Problem, method: InteriorPoint, at: Origin, aim: Aim, last: Step, work: Workspace
) -> tuple[Move, Workspace]:
    newton, work = _newton(method, at, aim, last, work)
    line, heading = newton.line, newton.heading

    def attempt(length: Scalar) -> tuple[Flag, Scalar, tuple[Trial, Scalar | None]]:
        if heading is None:
            values = oracle.values_along(problem, at.problem.on, at.now.z, line.change.z, length)
            trial, gain = _tried(method, at, line, length, values), None
        else:
            trial, gain = tried_in_game(problem, method, at, line, heading, length)
        return trial.goes_on, trial.shorter, (trial, gain)

    return Move(newton, *repeat(attempt, line.longest)[1]), work
