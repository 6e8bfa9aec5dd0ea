"""What judges a trial step. A line search sees a few numbers, and no model or mesh."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.shapes import Flag, Scalar


class Merit(NamedTuple):
    """How good an iterate is. All are free of units."""

    #: Of the dynamics and the constraints.
    violation: Scalar
    #: The cost with the barrier; in a game, the potential.
    objective: Scalar
    lagrangian: Scalar


class Slopes(NamedTuple):
    """Those of the merit by the step length. That of the violation is its negative."""

    objective: Scalar
    lagrangian: Scalar


class Judgement(NamedTuple):
    accepted: Flag
    #: The step length to try next, if this one is not accepted.
    shorter: Scalar
    #: What the next iteration is given, if this trial is the last.
    memory: Any


class LineSearch(Protocol):
    def start(self, now: Merit) -> Any:
        """Its memory, whenever the barrier, the scales or the mesh have changed."""

    def judge(
        self, memory: Any, now: Merit, slopes: Slopes, length: Scalar, trial: Merit
    ) -> Judgement:
        """Whether the `trial` at this step `length` is good enough."""


class Filter(NamedTuple):
    """Pairs that no later iterate may be worse than in both."""

    violations: Array
    objectives: Array
    worst: Scalar

    def allows(self, merit: Merit) -> Flag:
        better = (merit.violation < self.violations) | (merit.objective < self.objectives)
        return better.all() & (merit.violation < self.worst)

    def with_entry(self, merit: Merit, wanted: Flag) -> "Filter":
        first = np.arange(len(self.violations)) == 0
        pushed = lambda old, new: jnp.where(wanted, jnp.where(first, new, jnp.roll(old, 1)), old)
        violations = pushed(self.violations, merit.violation)
        return Filter(violations, pushed(self.objectives, merit.objective), self.worst)


@dataclass(frozen=True)
class FilterSearch:
    """The filter line search of Wächter and Biegler (Math. Program. 106, 2006).

    A good step along a curved constraint can worsen both the violation and the objective. It
    passes here if it lowers the Lagrangian, which has that curvature.
    """

    #: The filter keeps so many of its latest pairs.
    entries: int = 32
    #: The share of the violation that a step must gain: their γ.
    margin: float = 1e-5
    #: The share of the decrease that its slope promises: their η.
    armijo: float = 1e-4
    #: Below this violation a step that descends must lower the objective: their θ_min.
    feasible: float = 1e-4
    #: The powers in their switching condition: s_φ and s_θ.
    switching: tuple[float, float] = (2.3, 1.1)
    #: A violation of 1 is an error as large as the states. No step may go past that, or past this
    #: many times the first.
    worsening: float = 1.2
    #: Up to this violation the Lagrangian may judge a step, by this share of its slope.
    nearly_feasible: float = 1e-2
    modelled: float = 0.1

    def start(self, now: Merit) -> Filter:
        empty = jnp.full(self.entries, jnp.inf, now.violation.dtype)
        return Filter(empty, empty, jnp.maximum(self.worsening * now.violation, 1))

    def judge(
        self, memory: Filter, now: Merit, slopes: Slopes, length: Scalar, trial: Merit
    ) -> Judgement:
        promise = length * jnp.maximum(-slopes.objective, 0) ** self.switching[0]
        descends = (promise > now.violation ** self.switching[1]) & (now.violation < self.feasible)
        gains = trial.violation <= (1 - self.margin) * now.violation
        gains |= trial.objective <= now.objective - self.margin * now.violation
        armijo = trial.objective <= now.objective + self.armijo * length * slopes.objective
        filtered = jnp.where(descends, armijo, gains) & memory.allows(trial)
        accepted = filtered | self._lowers_lagrangian(now, slopes, length, trial)
        return Judgement(accepted, length / 2, memory.with_entry(now, ~descends))

    def _lowers_lagrangian(self, now: Merit, slopes: Slopes, length: Scalar, trial: Merit) -> Flag:
        lower = trial.lagrangian <= now.lagrangian + self.modelled * length * slopes.lagrangian
        near = trial.violation < jnp.maximum(self.nearly_feasible, now.violation)
        return lower & near & (slopes.lagrangian < 0)
