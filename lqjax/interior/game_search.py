"""The line search of a game.

The potential judges a step where it is convex. An equilibrium may be a saddle of it, though, so any
step also passes if it lowers the residual, as in ALGAMES (Le Cleac'h, Schwager and Manchester).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from lqjax.interior.conditions import Values
from lqjax.interior.line import Line
from lqjax.interior.line_search import Filter, Trial
from lqjax.interior.potential import Parts
from lqjax.linalg.entries import largest
from lqjax.linalg.products import matvec
from lqjax.shapes import Count, Flag, Scalar
from lqjax.tracing.flow import cond

# A step passes if it lowers the least residual so far by this times its share.
_GAIN = 0.1
# After a bold step has failed, so many descend the potential before the next is tried. Where the
# game has none, they would crawl for ever.
_CAUTIOUS = 3
# Newton's own steps need no judge while they are below this share of the scales, and keep halving.
# Along a curved row every judge would cut them short.
_TRUSTED = 0.1


class Play(NamedTuple):
    """What steers the steps of a game."""

    potential: Scalar
    least_residual: Scalar
    #: The steps that must pass before the next bold one.
    waiting: Count
    #: Whether only the residual judges, and every step is bold.
    stubborn: Flag
    #: The length below which the next step is trusted.
    radius: Scalar

    @classmethod
    def start(cls, stubborn: Flag, dtype: DTypeLike) -> "Play":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero + jnp.inf, jnp.int32(0), stubborn, zero)

    @property
    def bold(self) -> Flag:
        """Whether Newton's step is tried even where the potential is not convex."""
        return self.waiting == 0


def _is_near(line: Line, values: Values, foreseen: Array) -> Flag:
    """Whether the dynamics have changed as `foreseen` at every stage. The merit is an integral, and
    would let single stages jump to another branch, as of the tangent of a steering angle."""
    before, after = line.about.values.rates.dynamics, values.rates.dynamics
    sizes = jnp.maximum(largest(before, (0, 1)), largest(foreseen, (0, 1)) / 2)
    sizes = jnp.maximum(sizes, line.problem.scales.z[: len(sizes)])
    return jnp.all(largest(after - before - foreseen, (0, 1)) <= sizes)


def _by_residual(line: Line, trial: Trial, least: Scalar) -> Trial:
    """Only a share that is common to all unknowns is sure to lower it."""
    problem, share, yes = line.problem, jnp.minimum(trial.share, line.dual), jnp.asarray(True)
    end = line.at(share)
    about = problem.on.linearised(end, problem.objective.weight, curved=False)
    allowed = (1 - _GAIN * share) * least + problem.residual_noise(end)
    passes = problem.size(problem.residual(end, about)) <= allowed
    passes &= share > trial.share / 4
    return Trial(jnp.where(passes, share, trial.share), passes, yes, yes, yes)


class Heading(NamedTuple):
    """What is known of a direction."""

    #: The change of z less the laws' reactions.
    own: Array
    length: Scalar
    #: Whether it is Newton's own, and whether the potential, with any shift, is convex.
    unshifted: Flag
    stable: Flag


def search_game(
    line: Line, parts: Parts, heading: Heading, size: Scalar, play: Play
) -> tuple[Trial, Filter, Play]:
    """`size` is that of the residual."""
    on, stable = line.problem.on, heading.stable
    radius = jnp.where(line.forgets, _TRUSTED, play.radius)
    trusted = heading.unshifted & (heading.length < radius)
    renewed = line.forgets | ~stable | (on.gains is not None)
    least = jnp.where(renewed, size, jnp.minimum(play.least_residual, size))
    base = jnp.where(line.forgets, 0, play.potential)
    gain = jax.jit(lambda share: parts.gain(on, line.now.z, line.change.z, share))
    foreseen = on.mesh.apply(matvec, line.about.slopes.rates.dynamics, heading.own)

    def potential(share: Scalar | None, values: Values) -> Scalar:
        if share is None:
            return base
        return jnp.where(_is_near(line, values, share * foreseen), base + gain(share), jnp.inf)

    def reviewed(trial: Trial) -> Trial:
        trial = trial._replace(accepted=trial.accepted | (trusted & trial.defined))
        settled = trusted | ~trial.defined | (trial.accepted & stable & ~play.stubborn)
        return cond(settled, lambda: trial, lambda: _by_residual(line, trial, least))

    trial, filter_ = line.searched(potential, parts.prices(line.at(1)), parts.stack, reviewed)
    fails = play.bold & ~play.stubborn & ~stable & (trial.share <= 0.5)
    waiting = jnp.where(fails, _CAUTIOUS, jnp.maximum(play.waiting - 1, 0))
    reached = jnp.where(trial.accepted, base + gain(trial.share), base)
    radius = jnp.where(trusted, heading.length * (1 - trial.share / 2), radius)
    return trial, filter_, Play(reached, least, waiting, play.stubborn, radius)
