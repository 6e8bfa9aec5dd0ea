"""What judges a trial step. A line search sees a few numbers, and no model or mesh."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.shapes import Flag, Scalar


class Merit(NamedTuple):
    """How good an iterate is. Both are free of units."""

    #: Of the dynamics and the constraints.
    violation: Scalar
    #: The cost with the barrier; in a game, the potential.
    objective: Scalar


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
        self, memory: Any, now: Merit, slope: Scalar, length: Scalar, trial: Merit
    ) -> Judgement:
        """Whether the `trial` at this step `length` is good enough.

        The objective has this `slope` by the length. That of the violation is its negative.
        """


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
    """The filter line search of Wächter and Biegler (Math. Program. 106, 2006)."""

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

    def start(self, now: Merit) -> Filter:
        empty = jnp.full(self.entries, jnp.inf, now.violation.dtype)
        return Filter(empty, empty, jnp.maximum(self.worsening * now.violation, 1))

    def judge(
        self, memory: Filter, now: Merit, slope: Scalar, length: Scalar, trial: Merit
    ) -> Judgement:
        promise = length * jnp.maximum(-slope, 0) ** self.switching[0]
        descends = (promise > now.violation ** self.switching[1]) & (now.violation < self.feasible)
        gains = trial.violation <= (1 - self.margin) * now.violation
        gains |= trial.objective <= now.objective - self.margin * now.violation
        armijo = trial.objective <= now.objective + self.armijo * length * slope
        accepted = jnp.where(descends, armijo, gains) & memory.allows(trial)
        return Judgement(accepted, length / 2, memory.with_entry(now, ~descends))
