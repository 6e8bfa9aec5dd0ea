"""The one form that the solver sees: a horizon from 0 to 1, and every constraint as a row."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from lqjax.shapes import Scalar, Vector


class Rates(NamedTuple):
    """A problem's functions at one point z = (x, u), or their derivatives."""

    dynamics: Array
    cost: Array
    #: Each must be at most zero.
    rows: Array


class Ending(NamedTuple):
    """Its functions of the final state, or their derivatives."""

    cost: Array
    #: The equalities, and then what must be at most zero.
    rows: Array


class Layout(NamedTuple):
    """The sizes of a problem, and the kinds of its rows."""

    #: With a free horizon, its length is the last state: constant, and free at the start.
    states: int
    controls: int
    free_horizon: bool
    #: The first rows are bounds that no iterate may break: on these entries of z, from above if
    #: the sign is positive.
    bounded: tuple[int, ...]
    signs: tuple[int, ...]
    rows: int
    equalities: int
    final_rows: int

    @property
    def constrained(self) -> bool:
        """Whether there are rows that an iterate may break."""
        return self.rows + self.final_rows > len(self.bounded)

    @property
    def inequalities(self) -> int:
        return self.rows + self.final_rows - self.equalities


class Problem(eqx.Module):
    layout: eqx.AbstractVar[Layout]

    @property
    @abc.abstractmethod
    def rough(self) -> bool:
        """Whether a function can jump or kink."""

    @abc.abstractmethod
    def start(self) -> Vector:
        """The initial state, with a guess for any free horizon."""

    @abc.abstractmethod
    def rates(self, fraction: Scalar, z: Vector) -> Rates:
        """By the fraction of the horizon."""

    @abc.abstractmethod
    def ending(self, x: Vector) -> Ending: ...

    @abc.abstractmethod
    def box(self, fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        """The lower and upper bounds that no iterate may break."""
