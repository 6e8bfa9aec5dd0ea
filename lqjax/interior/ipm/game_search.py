"""The line search of a game.

The potential judges a step where it is convex. An equilibrium may be a saddle of it, though, so any
step also passes if it lowers the residual, as in ALGAMES (Le Cleac'h, Schwager and Manchester).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from lqjax.interior.driver import branch, step
from lqjax.interior.ipm.line import Line, Origin, Trial
from lqjax.interior.options import InteriorPoint
from lqjax.interior.oracle import stages as oracle
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate, Linearised, Values
from lqjax.shapes import Count, Flag, Scalar

# A step passes if it lowers the least residual so far by this times its length.
_GAIN = 0.1
# After Newton's step has failed where the potential is not convex, so many descend the potential
# before the next is tried. Where the game has none, they would crawl for ever.
_CAUTIOUS = 3
# Newton's own steps need no judge while they are below this share of the scales, and keep halving.
# Along a curved row every judge would cut them short.
_TRUSTED = 0.1


class Play(NamedTuple):
    """What steers the steps of a game."""

    potential: Scalar
    least_residual: Scalar
    #: The steps that must pass before it `tries_newton` again.
    waiting: Count
    #: Whether only the residual judges, and every step is Newton's.
    residual_only: Flag
    #: The norm below which the next step is trusted.
    radius: Scalar

    @classmethod
    def start(cls, residual_only: Flag, dtype: DTypeLike) -> "Play":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero + jnp.inf, jnp.int32(0), residual_only, zero)

    @property
    def tries_newton(self) -> Flag:
        """Whether Newton's step is tried even where the potential is not convex."""
        return self.waiting == 0

    def at(self, residual: Scalar, forgets: Flag, renewed: Flag) -> "Play":
        """At an iterate with this `residual`, which is the least if that is `renewed`."""
        least = jnp.where(forgets | renewed, residual, jnp.minimum(self.least_residual, residual))
        return self._replace(
            potential=jnp.where(forgets, 0, self.potential),
            least_residual=least,
            radius=jnp.where(forgets, _TRUSTED, self.radius),
        )


class Heading(NamedTuple):
    """What is known of a game's direction."""

    play: Play
    #: Each player's part of the change of z.
    stack: Array
    #: Whether it needs no judge, and whether the potential, with any shift, is convex.
    trusted: Flag
    stable: Flag

    def after(self, trial: Trial, gain: Scalar, norm: Scalar) -> Play:
        """After the last `trial` of a direction with this `norm`."""
        play = self.play
        fails = play.tries_newton & ~play.residual_only & ~self.stable & (trial.length <= 0.5)
        return play._replace(
            potential=jnp.where(trial.accepted, play.potential + gain, play.potential),
            waiting=jnp.where(fails, _CAUTIOUS, jnp.maximum(play.waiting - 1, 0)),
            radius=jnp.where(self.trusted, norm * (1 - trial.length / 2), play.radius),
        )


@step()
def _by_potential(
    method: InteriorPoint, at: Origin, line: Line, heading: Heading, found: tuple
) -> tuple[Trial, Flag]:
    """The trial, and whether that settles it."""
    (length, values, gain), play = found, heading.play
    trial = line.tried(method.line_search, at, length, values, play.potential + gain)
    trial = line.decided(trial, trial.accepted | (heading.trusted & trial.defined))
    descends = trial.accepted & heading.stable & ~play.residual_only
    return trial, heading.trusted | ~trial.defined | descends


@step()
def _common_end(at: Origin, line: Line, length: Scalar) -> tuple[Scalar, Iterate, Scalar]:
    """Only a length that is common to all unknowns is sure to lower the residual."""
    length = jnp.minimum(length, line.dual)
    return length, at.moved(line.change, length), at.problem.objective.weight


@step()
def _by_residual(
    at: Origin, line: Line, least: Scalar, trial: Trial, found: tuple[Scalar, Iterate, Linearised]
) -> Trial:
    (length, end, about), problem, yes = found, at.problem, jnp.asarray(True)
    allowed = (1 - _GAIN * length) * least + problem.residual_noise(end)
    passes = (problem.size(problem.residual(end, about)) <= allowed) & (length > trial.length / 4)
    length = jnp.where(passes, length, trial.length)
    return line.decided(trial._replace(length=length, memory=line.memory, by_residual=yes), passes)


def tried_in_game(
    problem: Problem,
    method: InteriorPoint,
    at: Origin,
    line: Line,
    heading: Heading,
    found: tuple[Scalar, Values],
) -> tuple[Trial, Scalar]:
    """The trial that has `found` these values at this length, and what it adds to the potential."""
    (length, values), along = found, (problem, at.problem.on, at.now.z, line.change.z)
    gain = oracle.gain(*along, heading.stack, length)
    trial, settled = _by_potential(method, at, line, heading, (length, values, gain))

    def by_residual() -> tuple[Trial, Scalar]:
        common, end, weight = _common_end(at, line, length)
        found = common, end, oracle.first_order(problem, at.problem.on, end, weight)
        judged = _by_residual(at, line, heading.play.least_residual, trial, found)
        return judged, oracle.gain(*along, heading.stack, judged.length)

    return branch(settled, lambda: (trial, gain), by_residual)
