"""One step of the iteration: a direction, and a search along it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.interior.driver import branch, repeat, step
from lqjax.interior.ipm.game_search import Heading, Play, tried_in_game
from lqjax.interior.ipm.line import Line, Origin, Trial
from lqjax.interior.ipm.potential import own_parts
from lqjax.interior.ipm.regularisation import Shifts
from lqjax.interior.ipm.watchdog import Watch
from lqjax.interior.newton.condensing import condense
from lqjax.interior.newton.direction import direction
from lqjax.interior.newton.factors import Workspace
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.oracle.angles import with_amplitudes
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate, Linearised, Residual, Values, with_reactions
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.flow import cond
from lqjax.tracing.trees import present, select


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
    #: The first is for one player, and the second for a game.
    watch: Watch | None
    play: Play | None

    @classmethod
    def none(cls, method: InteriorPoint, now: Iterate, play: Play | None, floor: Scalar) -> "Step":
        watch = Watch.none(now, zero := jnp.zeros((), now.z.dtype))
        shifts, memory = method.regularisation.start(floor), method.line_search.start(watch.merit)
        known = zero + jnp.inf, zero, zero, shifts, jnp.int32(0), memory
        return cls(*known, watch if play is None else None, play)

    @property
    def whole(self) -> Flag:
        """Whether it was Newton's own, and all of it."""
        return (self.length == 1) & self.shifts.is_convex


class Aim(NamedTuple):
    """What a step is to remove, and its size."""

    residual: Residual
    size: Scalar
    #: Whether the iterate is stationary already, and whether the line search starts over.
    stationary: Flag
    forgets: Flag
    #: The norm below which a step is as good as none.
    negligible: Scalar


class Direction(NamedTuple):
    line: Line
    norm: Scalar
    shift: Scalar
    heading: Heading | None


def _direction(
    at: Origin,
    about: Linearised,
    work: Workspace,
    residual: Residual,
    shift: Scalar,
    play: Play | None,
) -> Direction:
    (problem, now), on = at, at.problem.on
    own = direction(on, now, about, *work, residual)
    change = own._replace(z=with_reactions(own.z, on.gains))
    rows, norm = work.matrix.dual_shift * change.multiplier - residual.rows, problem.norm(change.z)
    if play is None:
        line = Line.of(at, about, change, rows, on.cost(about.values)[0], change.z)
        return Direction(line, norm, shift, None)
    parts, stable = own_parts(on, work.matrix, own.z), present(work.factors.stable)
    line = Line.of(at, about, change, rows, play.potential, parts)
    heading = Heading(play, parts, (shift == 0) & (norm < play.radius), stable)
    return Direction(line, norm, shift, heading)


@step(overwrites=(5,))
def _newton(
    method: InteriorPoint, at: Origin, about: Linearised, aim: Aim, last: Step, work: Workspace
) -> tuple[Direction, Workspace]:
    (problem, now), on, rules, play = at, at.problem.on, method.regularisation, last.play
    violation = problem.violation(aim.residual.defects, aim.residual.rows)
    dual_shift = rules.dual(problem, now, violation)
    angled = jnp.any(problem.scales.periods > 0)
    raised = lambda: with_amplitudes(on, about, aim.residual.by_z, problem.scales.periods)
    matrix = condense(
        on,
        now,
        cond(angled, raised, lambda: about),
        problem.objective,
        dual_shift,
        work.matrix.steps,
    )
    known = last.shifts, aim.stationary, violation, play and play.tries_newton
    shift, factors = rules.convexified(problem, work._replace(matrix=matrix), *known)
    play = play and play.at(
        aim.size, aim.forgets, ~present(factors.stable) | (on.gains is not None)
    )
    newton = _direction(at, about, work := Workspace(matrix, factors), aim.residual, shift, play)
    memory = select(aim.forgets, method.line_search.start(newton.line.merit), last.memory)
    line = newton.line._replace(memory=memory)
    line = line if last.watch is None else method.watchdog.watched(last.watch, line, aim.forgets)
    return newton._replace(line=line), work


@step()
def _tried(method: InteriorPoint, at: Origin, line: Line, length: Scalar, values: Values) -> Trial:
    return line.tried(method.line_search, at, length, values, at.problem.on.cost(values)[0])


class _Attempt(NamedTuple):
    """Where the next trial goes."""

    direction: Direction
    length: Scalar
    #: What the direction removes.
    residual: Residual
    #: Those that have led to it. It is negative once the search backtracks.
    corrections: Any
    #: After a correction: the violation below which another follows, and the length at which
    #: Newton's own direction is tried next.
    violation: Scalar
    shorter: Scalar


@step()
def _following(
    method: InteriorPoint,
    at: Origin,
    model: tuple[Linearised, Workspace],
    newton: Direction,
    last: _Attempt,
    found: tuple[Trial, Values],
) -> _Attempt:
    """After a trial has failed. If the longest step has raised the violation, the second-order
    correction removes that too, with the same factors. Otherwise Newton's step is shortened."""
    (trial, values), count, line = found, last.corrections, newton.line
    first, second = trial.violation >= line.merit.violation, trial.violation < last.violation
    corrects = jnp.where(count == 0, first, (count > 0) & second) & (count < method.corrections)
    shorter = jnp.where(count > 0, last.shorter, trial.shorter)

    def corrected() -> _Attempt:
        old, end = last.residual, at.moved(last.direction.line.change, last.length)
        defects, rows = at.problem.on.infeasibility(end, values, at.problem.objective)
        residual = old._replace(
            defects=last.length * old.defects + defects, rows=last.length * old.rows + rows
        )
        own = _direction(at, *model, residual, newton.shift, newton.heading and newton.heading.play)
        # It must keep the promise of Newton's step.
        slope = line.slope * line.longest / own.line.longest
        own = own._replace(line=own.line._replace(slope=slope, memory=line.memory))
        violation = method.correction_gain * trial.violation
        return _Attempt(own, own.line.longest, residual, count + 1, violation, shorter)

    shortened = last._replace(direction=newton, length=shorter, corrections=jnp.int32(-1))
    return cond(
        corrects & trial.defined & jnp.isfinite(trial.violation), corrected, lambda: shortened
    )


class Move(NamedTuple):
    """A direction, the last trial along it, and in a game what that adds to the potential."""

    direction: Direction
    trial: Trial
    gain: Scalar | None

    def _end(self, method: InteriorPoint, at: Origin) -> Iterate:
        after, problem = self.direction.line.end(at, self.trial), at.problem
        credit = jnp.minimum(method.regularisation.credible / self.direction.shift, 1)
        after = after._replace(costate=credit * after.costate, multiplier=credit * after.multiplier)
        return method.barrier.bounded(problem.on, after, problem.barrier * problem.row_costs)

    def taken(
        self, method: InteriorPoint, at: Origin, aim: Aim, last: Step
    ) -> tuple[Iterate, Step]:
        """The next iterate, or the same if no step is acceptable."""
        (line, norm, shift, heading), trial, watch = self.direction, self.trial, last.watch
        moves, otherwise, returns = trial.accepted, at.now, jnp.asarray(False)
        if watch is not None:
            watch, trusts, returns = method.watchdog.after(watch, line, trial, at.now, aim.forgets)
            moves, otherwise = moves | trusts, select(returns, watch.reference, at.now)
        length = jnp.where(moves | returns, trial.length, 0)
        taken = Step(
            norm=jnp.where(returns, jnp.inf, norm),
            length=jnp.where(line.dual < 1, jnp.minimum(length, 0.99), length),
            residual=aim.size,
            shifts=method.regularisation.after(
                last.shifts, shift, length, line.longest, norm, aim.size
            ),
            short=jnp.where(length >= method.limits.short, 0, last.short + 1),
            memory=select(trial.accepted, trial.memory, line.memory),
            watch=watch,
            play=heading and heading.after(trial, present(self.gain), norm),
        )
        return select(moves, self._end(method, at), otherwise), taken


def find_move(
    problem: Problem,
    method: InteriorPoint,
    at: Origin,
    about: Linearised,
    aim: Aim,
    last: Step,
    work: Workspace,
) -> tuple[Move, Workspace]:
    newton, work = _newton(method, at, about, aim, last, work)

    def attempt(now: _Attempt) -> tuple[Flag, _Attempt, tuple[Trial, Scalar | None]]:
        (line, _, _, heading), length = now.direction, now.length
        values = oracle.values_along(problem, at.problem.on, at.now.z, line.change.z, length)
        if heading is None:
            trial, gain = _tried(method, at, line, length, values), None
        else:
            trial, gain = tried_in_game(problem, method, at, line, heading, (length, values))
        following = lambda: _following(method, at, (about, work), newton, now, (trial, values))
        return trial.goes_on, branch(trial.goes_on, following, lambda: now), (trial, gain)

    longest = newton.line.longest
    ended, found = repeat(
        attempt, _Attempt(newton, longest, aim.residual, np.int32(0), longest, longest)
    )
    return Move(ended.direction, *found), work
