"""The options of a nonlinear solve, and the size of mesh that it is compiled for."""

import contextlib
import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from lqjax.interior.adapt.plans import Check, Spent
from lqjax.interior.adapt.refinement import FIRST_STEPS, Budget
from lqjax.interior.memory import numbers_per_step
from lqjax.interior.options import InteriorPoint
from lqjax.nonlinear.guess import Guess, outset, read_guess
from lqjax.nonlinear.options import default_rtol, read_max_iterations, read_method
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.solver import Settings, solved
from lqjax.nonlinear.transcription import Transcription
from lqjax.nonlinear.warm_start import Earlier
from lqjax.passes.shared.report import Cause, Report
from lqjax.problems.limits import require_memory
from lqjax.shapes import Flag
from lqjax.solving import options
from lqjax.solving.solution import Solution
from lqjax.solving.times import SLACK
from lqjax.tracing import compilation
from lqjax.tracing.memory import device_memory
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.trees import is_staging, present

DEFAULT_STEPS = 128
# Each size of mesh is compiled, so there are few.
_GROWTH, _MOST_STEPS = 4, 2048
# A mesh grows by itself only to this share of the memory, since the estimate is a low one.
_GROWN_SHARE = 0.6


class Request(eqx.Module):
    """The options of a solve, checked."""

    settings: Settings
    guess: Guess
    #: Whether the mesh may outgrow its budget.
    grows: bool = eqx.field(static=True)

    @classmethod
    def read(
        cls,
        plant: Plant,
        *,
        method: Any = None,
        steps: Any = None,
        rtol: Any = None,
        ts: Any = None,
        guess: Any = None,
        max_iterations: Any = None,
        verbose: bool = False,
    ) -> "Request":
        method = read_method(method, plant._discrete)
        if plant._discrete:
            plant = plant._with(_steps=options.read_discrete_steps(plant, steps))
        if ts is not None and plant.constraints.T_bounds is not None:
            raise ValueError(
                "ts is not supported with T_min or T_max, since the horizon is not known before "
                "the solve. Leave it out, and call solution.evaluate(t)."
            )
        problem, guess = Transcription(plant), read_guess(guess, plant, method.scheme)
        budget = budget_for(problem, guess, steps)
        require_memory(
            _bytes(plant, method, budget),
            f"A mesh of up to {budget.most:,} steps for {plant.n:,} states",
            "Ask for fewer `steps`, or make the model smaller.",
        )
        ts = None if ts is None else options.read_times(ts, plant, SLACK)
        default = default_rtol(problem.layout, plant._dtype)
        rtol = options.read_rtol(default if rtol is None else rtol)
        most = read_max_iterations(max_iterations)
        settings = Settings(ts, rtol, budget, method, most, verbose=bool(verbose))
        return cls(settings, guess, steps is None and not plant._discrete)

    @property
    def budget(self) -> Budget:
        return self.settings.budget

    def _larger(self, guess: Guess, spent: Spent) -> "Request":
        settings = dataclasses.replace(self.settings, budget=_grown(self.budget), spent=spent)
        return Request(settings, guess, self.grows)

    def _can_grow(self, plant: Plant) -> bool:
        needed = _bytes(plant, self.settings.method, _grown(self.budget))
        fits = needed <= _GROWN_SHARE * device_memory()
        return self.grows and self.budget.most < _MOST_STEPS and fits

    def _once(self, plant: Plant, last: bool) -> Solution:
        plant = plant._for_steps(self.budget.most)
        plant = plant._with(_steps=self.budget.most - 1) if plant._discrete else plant
        capacity, scheme = _capacity(plant, self.budget), self.settings.method.scheme
        return solved(plant, self.settings, outset(plant, self.guess, capacity, scheme, last))

    def solve(self, plant: Plant) -> Solution:
        """A mesh that is too small grows from its last result, if that can be read back."""
        is_last = lambda request: is_staging() or not request._can_grow(plant)
        request, solution = self, self._once(plant, last := is_last(self))
        with contextlib.suppress(jax.errors.ConcretizationTypeError):
            while not last and batch_max(_is_too_coarse(solution._record.report)):
                earlier = lax.stop_gradient(solution._record.earlier)  # type: ignore[attr-defined]
                stats, error = solution.stats, solution._record.report.error
                spent = Spent(stats.iterations, stats.evaluations, Check(stats.steps, error))
                request = request._larger(earlier, spent)
                solution = request._once(plant, last := is_last(request))
        return solution

    def attempt(self, plant: Plant, complete: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs the larger mesh that a `complete` solve has."""
        grows = self._can_grow(plant)
        request = self._larger(self.guess, self.settings.spent) if complete and grows else self
        solution = request._once(plant, complete or not grows)
        return solution, _is_too_coarse(solution._record.report) & (grows and not complete)

    def uniform(self) -> "Request":
        return dataclasses.replace(self, grows=False)


def budget_for(problem: Transcription, guess: Guess, steps: Any) -> Budget:
    if problem.layout.discrete:
        return Budget(*[present(problem.plant._steps) + 1] * 2)
    if steps is not None:
        return Budget(steps := options.read_steps(steps), 2 * steps)
    # A function of t may hold a pulse, which a coarse mesh could miss.
    return Budget(2 * FIRST_STEPS if problem.timed else FIRST_STEPS, _most_steps(problem, guess))


def _grown(budget: Budget) -> Budget:
    return budget._replace(most=min(_GROWTH * budget.most, _MOST_STEPS))


def _capacity(plant: Plant, budget: Budget) -> int:
    if plant._discrete:
        return budget.most
    return budget.capacity(0 if plant._free_horizon else plant._for_steps(budget.most)._break_count)


def _bytes(plant: Plant, method: InteriorPoint, budget: Budget) -> int:
    numbers = numbers_per_step(Transcription(plant).layout, method.scheme.stages)
    return _capacity(plant, budget) * numbers * np.dtype(plant._dtype).itemsize


def _most_steps(problem: Transcription, guess: Guess) -> int:
    """In a game each player brings their own kinks. A solution whose mesh has grown passes on its
    room, and so its shape."""
    plant = problem.plant
    kinked = problem.layout.is_game and (problem.rough or problem.layout.inequalities)
    most = DEFAULT_STEPS * (2 if kinked else 1)
    capacity = lambda most: Budget(0, most).capacity(plant._for_steps(most)._break_count)
    while isinstance(guess, Earlier) and capacity(_GROWTH * most) <= guess.path.mesh.capacity:
        most *= _GROWTH
    return min(most, _MOST_STEPS)


@compilation.jit()
def _is_too_coarse(report: Report) -> Flag:
    return (report.cause == Cause.INACCURATE.value) | (report.cause == Cause.CROWDED.value)
