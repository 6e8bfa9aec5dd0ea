"""The filter line search of Wächter and Biegler, with their constants.

A good step along a curved constraint can worsen both the violation and the objective. They correct
it to second order. Here it passes if it lowers the Lagrangian, which has that curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.shapes import Flag, Scalar
from lqjax.tracing.flow import while_loop

_ENTRIES = 32
# A step must gain this share of the violation, or of the decrease that its slope promises.
_MARGIN, _ARMIJO = 1e-5, 1e-4
# Below this violation a step that descends must lower the objective.
_FEASIBLE = 1e-4
# Up to this violation the Lagrangian may judge a step, which must gain this share of its slope.
_NEARLY_FEASIBLE, _MODELLED = 1e-2, 0.1
# A violation of 1 is an error as large as the states. No step may go past that, or much further.
_WORSENING = 1.2
_HALVINGS = 14


class Merit(NamedTuple):
    """All are free of units."""

    violation: Scalar
    objective: Scalar
    lagrangian: Scalar


class Slopes(NamedTuple):
    objective: Scalar
    lagrangian: Scalar


class Filter(NamedTuple):
    """Pairs that no later iterate may be worse than in both."""

    violations: Array
    objectives: Array
    worst: Scalar

    @classmethod
    def start(cls, violation: Scalar) -> "Filter":
        empty = jnp.full(_ENTRIES, jnp.inf, violation.dtype)
        return cls(empty, empty, jnp.maximum(_WORSENING * violation, 1))

    def allows(self, merit: Merit) -> Flag:
        better = (merit.violation < self.violations) | (merit.objective < self.objectives)
        return better.all() & (merit.violation < self.worst)

    def with_entry(self, merit: Merit, wanted: Flag) -> "Filter":
        first = np.arange(_ENTRIES) == 0
        pushed = lambda old, new: jnp.where(wanted, jnp.where(first, new, jnp.roll(old, 1)), old)
        violations = pushed(self.violations, merit.violation)
        return Filter(violations, pushed(self.objectives, merit.objective), self.worst)


class Trial(NamedTuple):
    share: Scalar
    accepted: Flag
    #: Whether it was judged by the objective alone.
    descends: Flag
    #: Whether its objective is finite.
    defined: Flag
    by_residual: Flag


def _judged(share: Scalar, trial: Merit, now: Merit, slopes: Slopes, filter_: Filter) -> Trial:
    promising = share * jnp.maximum(-slopes.objective, 0) ** 2.3 > now.violation**1.1
    descends = promising & (now.violation < _FEASIBLE)
    gains = (trial.violation <= (1 - _MARGIN) * now.violation) | (
        trial.objective <= now.objective - _MARGIN * now.violation
    )
    armijo = trial.objective <= now.objective + _ARMIJO * share * slopes.objective
    filtered = jnp.where(descends, armijo, gains) & filter_.allows(trial)
    modelled = trial.lagrangian <= now.lagrangian + _MODELLED * share * slopes.lagrangian
    modelled &= (slopes.lagrangian < 0) & (
        trial.violation < jnp.maximum(_NEARLY_FEASIBLE, now.violation)
    )
    defined = jnp.isfinite(trial.objective)
    return Trial(share, (filtered | modelled) & defined, descends, defined, jnp.asarray(False))


def search(
    merit_at: Callable[[Scalar], Merit],
    now: Merit,
    slopes: Slopes,
    longest: Scalar,
    rounding: Merit,
    filter_: Filter,
    reviewed: Callable[[Trial], Trial] = lambda trial: trial,
) -> tuple[Trial, Filter]:
    """Halve a step from the `longest` until it is acceptable. Changes by `rounding` are none."""

    def halve(last: Trial) -> Trial:
        trial = Merit(*map(jnp.subtract, merit_at(last.share / 2), rounding))
        return reviewed(_judged(last.share / 2, trial, now, slopes, filter_))

    going = lambda last: ~last.accepted & (last.share > longest * 0.5**_HALVINGS)
    no = jnp.asarray(False)
    trial = while_loop(going, halve, Trial(2 * longest, no, no, no, no))
    return trial, filter_.with_entry(now, ~trial.descends)
