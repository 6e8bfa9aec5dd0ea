"""How a kind of model that is built on the core plugs into `solve` without being imported by it."""

import abc
from typing import TYPE_CHECKING, Any, Protocol, Self

from jax import Array

from lqjax.passes.shared.report import Report
from lqjax.problems.base import Model
from lqjax.shapes import Flag, Scalar
from lqjax.solving.values import Values

if TYPE_CHECKING:
    from lqjax.solving.solution import Solution


class Solver(Protocol):
    """The options of a solve, checked. It is a pytree."""

    def solve(self, problem: Any) -> "Solution": ...

    def attempt(self, problem: Any, complete: bool) -> tuple["Solution", Flag]:
        """The solution, and whether it needs the costlier program of a `complete` solve."""

    def uniform(self) -> Self:
        """These options, such that every attempt gives a solution of the same shape."""


class Extension(Model):
    """A model that brings its own solver."""

    @abc.abstractmethod
    def _request(self, **options: Any) -> Solver:
        """Read the options of `solve`."""

    @abc.abstractmethod
    def _evaluate(self, record: Any, t: Any) -> Values:
        """`Solution.evaluate`, from what the solver recorded."""

    @abc.abstractmethod
    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds."""

    @abc.abstractmethod
    def _explain(self, report: Report) -> str | None:
        """The message for a failure, or None for the usual one."""

    @abc.abstractmethod
    def _gaps(self, solution: "Solution") -> Array:
        """`nash_gap`."""
