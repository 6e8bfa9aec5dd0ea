"""What `solve`, `tune` and `sweep` ask of a solver, and of a model that brings its own."""

import abc
from typing import Any, Protocol, Self

from jax import Array

from lqjax.shapes import Flag
from lqjax.solving.extension import Extension
from lqjax.solving.solution import Solution


class Solver(Protocol):
    """The options of a solve, checked. It is a pytree."""

    def solve(self, problem: Any) -> Solution: ...

    def attempt(self, problem: Any, complete: bool) -> tuple[Solution, Flag]:
        """The solution, and whether it needs the costlier program of a `complete` solve."""

    def uniform(self) -> Self:
        """These options, such that every attempt gives a solution of the same shape."""


class WithOwnSolver(Extension):
    """A model that is built on the core, and so cannot be imported by it."""

    @abc.abstractmethod
    def _request(self, **options: Any) -> Solver:
        """Read the options of `solve`."""


class WithOwnGaps(WithOwnSolver):
    """One whose best responses are not linear-quadratic."""

    @abc.abstractmethod
    def _gaps(self, solution: Solution) -> Array:
        """`nash_gap`."""
