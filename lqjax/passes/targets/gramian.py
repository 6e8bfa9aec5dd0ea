"""Finds how to aim at a target, from the Gramian of its rows in trial passes.

All that is chosen here follows a change of units, and none of it changes the solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.balance import balance
from lqjax.linalg.elimination import one_at_a_time
from lqjax.linalg.entries import diagonal, pattern, ratio
from lqjax.linalg.products import matmul
from lqjax.passes.shared.magnitudes import Magnitudes
from lqjax.passes.shared.report import Report
from lqjax.passes.shared.saving import ClosedLoop
from lqjax.problems.aim import Aim
from lqjax.problems.base import Target
from lqjax.problems.extensions import with_target
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrix, Scalar, Times, Vector
from lqjax.tracing.flow import while_loop
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import select

# A row that the closed loop amplifies by more than the first of these gets a weight. Past the
# second, the fastest mode has swamped the row's own reach, and a shorter stretch is tried.
_GROWS, _SWAMPED = 8, 1024
# A pole that outlasts this many added weights is the problem's own.
_POLE_WEIGHTS = 3
_MAX_TRIALS = 64

Pass = Callable[[System, Times], ClosedLoop]


class _Trial(NamedTuple):
    """A pass over the last stretch of the horizon."""

    #: Minus the derivative of C x(T) in the multipliers. For one player it is the Gramian.
    gramian: Matrix
    #: Its diagonal, or zero where that is only rounding.
    reach: Vector
    #: How far the closed loop amplifies the cheapest displacement of each row.
    growth: Vector
    #: The share of the horizon between T and the first pole of P; infinite if there is none.
    pole: Scalar
    report: Report

    @classmethod
    def run(
        cls, system: System, target: Target, direct: Vector, state: "_Search", pass_: Pass
    ) -> "_Trial":
        count, size = len(target.C), system.size
        aim = Aim.plain(state.weights)._replace(basis=jnp.diag(state.units))
        start = jnp.where(state.share < 1, system.T - state.share * system.span, system.t0)
        aimed = with_target(system.replace(t0=start), target, aim)
        # The pass is to be accurate on the response to all multipliers.
        x0 = jnp.pad(pattern(state.units), (size, 0))
        piece = aimed.between(start, system.T, x0, aimed.QT).replace(origin=None)
        loop = pass_(piece, jnp.stack([start, system.T]))
        transition = loop.transitions[0, : system.n]
        rows, moves = (
            matmul(target.C, transition[:, : system.n]),
            -transition[:, size:] / state.units,
        )
        gramian = matmul(target.C, moves)
        terms = jnp.maximum(direct, jnp.sum(jnp.abs(target.C * moves.T), 1))
        reach = jnp.abs(diagonal(gramian))
        reach = jnp.where(reach > count * system.eps**0.875 * terms, reach, 0)
        growth = jnp.where(reach > 0, ratio(jnp.abs(jnp.sum(rows * moves.T, axis=1)), reach), 0)
        if system.discount is not None:
            # Growth that the discount outruns is no cause of cancellation.
            growth *= jnp.exp(-system.discount.min() / 2 * (system.T - start))
        return cls(
            gramian,
            reach,
            growth,
            (system.T - loop.report.escape_time) / system.span,
            loop.report,
        )


def _direct_reach(system: System, target: Target) -> Vector:
    """The terms of each row's reach through the owner's input alone, just before T."""
    terms, rows = system.terms(system.T), jnp.abs(target.C)
    S = matmul(jnp.abs(terms.B), jnp.abs(terms.G))[:, : system.n, : system.n]
    moves = matmul(rows, S)
    each, time = jnp.sum(moves * rows, axis=-1), Magnitudes.of(system).time
    # A heavy final weight resists those moves.
    resisted = jnp.sum(matmul(moves, jnp.abs(system.QT[:, : system.n, : system.n])) * moves, -1)
    each = time * each / (1 + time * ratio(resisted, each))
    return each[jnp.minimum(target.owners, len(S) - 1), jnp.arange(len(rows))]


class _Search(NamedTuple):
    trials: Count
    done: Flag
    weights: Vector
    #: The multipliers' units in the next trial.
    units: Vector
    #: The share of the horizon to try next, and those that are known to be too short and too long.
    share: Scalar
    short: Scalar
    long: Scalar
    #: Whether the stretch that is too long ends in a pole, and how many weights poles have got.
    at_pole: Flag
    pole_weights: Count
    #: What grows is beyond the target's weights, and the next trial is the last.
    resigned: Flag
    last: _Trial

    def after(self, trial: _Trial) -> "_Search":
        report, whole, growth = trial.report, self.share == 1, trial.growth.max()
        pole = (trial.pole <= 1) & (self.pole_weights < _POLE_WEIGHTS)
        swamped = ~report.ok | pole | ~(growth < _SWAMPED)
        weigh, at_pole = ~swamped & (growth > _GROWS), jnp.where(swamped, pole, self.at_pole)
        # For one unstable mode this is between the inverse Gramian and the steady P; near a pole
        # of P, it is twice what removes the pole.
        added = jnp.where(trial.growth > _GROWS / 2, 2 * ratio(trial.growth, trial.reach), 0)
        long = jnp.where(swamped, jnp.where(pole, trial.pole, self.share), self.long)
        short = jnp.where(swamped, self.short, self.share)
        # Growth is exponential in the stretch, or else inverse to its distance from the pole.
        share = jnp.where(short > 0, (short + long) / 2, long / 4)
        share = jnp.where(at_pole, long - (long - short) / (2 * _GROWS), share)
        narrow = ~weigh & (long - short < long / _SWAMPED) | (self.trials >= _MAX_TRIALS)
        hopeless = ~report.ok & ~report.escaped & ~report.overflowed
        return _Search(
            trials=self.trials + 1,
            done=self.resigned | hopeless | (whole & ~swamped & ~weigh),
            weights=jnp.where(weigh & ~self.resigned, self.weights + added, self.weights),
            units=jnp.where(~swamped & (trial.reach > 0), lax.rsqrt(trial.reach), self.units),
            share=jnp.where(weigh | narrow, 1, share),
            short=jnp.where(weigh, 0, short),
            long=jnp.where(weigh, 1, long),
            at_pole=at_pole & ~weigh,
            pole_weights=self.pole_weights + (weigh & at_pole),
            resigned=narrow,
            last=trial,
        )


def decomposed(gramian: Matrix, reach: Vector, weights: Vector) -> Aim:
    """Multipliers and combinations of rows in which the Gramian is minus the identity."""
    reached, eps = reach > 0, float(jnp.finfo(weights.dtype).eps)
    units = jnp.where(reached, lax.rsqrt(reach), 0)
    scaled = jnp.nan_to_num(gramian * units * units[:, None], posinf=0, neginf=0)

    # In a game, rows and columns still differ by the units of their owners' costs.
    owners = balance(scaled, jnp.ones((), scaled.dtype), hamiltonian=False)

    def factors(a: Matrix) -> Array:
        left, values, right = jnp.linalg.svd(a)
        # Directions that rounding alone could have given their size count as out of reach.
        roots = jnp.where(values > eps**0.75 * values[0], lax.rsqrt(values), 0)
        # A triangular basis does not mix rows that are independent, whose sizes may differ widely.
        turn = jnp.linalg.qr(roots[:, None] * right)[0]
        return matmul(jnp.stack([right.T * roots, left * roots]), turn)

    right, left = one_at_a_time(factors, scaled * owners / owners[:, None])
    basis, combinations = (units * owners)[:, None] * right, (units / owners)[:, None] * left
    return Aim(weights, weights + units**2, basis, combinations.T, gramian)


def find_aim(system: System, target: Target, pass_: Pass) -> tuple[Aim, Report]:
    """Weights that steady the unstable modes and remove the poles that the target does, and the
    multipliers to go with them. They do not depend on x0 or xT."""
    system, C = lax.stop_gradient((system.unstarted(), target.C))
    zeros = jnp.zeros(len(C), system.dtype)
    target = target._replace(C=C, value=zeros)
    zero, no = jnp.zeros((), system.dtype), jnp.asarray(False)
    direct = _direct_reach(system, target)
    units = jnp.where(direct > 0, lax.rsqrt(direct), 1)
    blank = _Trial(jnp.diag(zeros), zeros, zeros, zero, Report.blank(system.dtype))
    first = _Search(
        jnp.int32(0), no, zeros, units, zero + 1, zero, zero + 1, no, jnp.int32(0), no, blank
    )

    def advance(state: _Search) -> _Search:
        return select(
            state.done, state, state.after(_Trial.run(system, target, direct, state, pass_))
        )

    found = while_loop(lambda state: batch_max(~state.done), advance, first)
    return decomposed(found.last.gramian, found.last.reach, found.weights), found.last.report
