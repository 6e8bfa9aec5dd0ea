"""The one form that the solver sees: a horizon from 0 to 1, and every constraint as a row."""

import abc
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.layout import Layout
from lqjax.shapes import Matrix, Scalar, Times, Vector


class Rates(NamedTuple):
    """A problem's functions at one point z = (x, u), or their derivatives."""

    dynamics: Array
    #: One for each player.
    cost: Array
    #: Each must be at most zero.
    rows: Array


class Ending(NamedTuple):
    """Its functions of the final state, or their derivatives."""

    cost: Array
    #: The equalities, and then what must be at most zero.
    rows: Array


class Frame(Protocol):
    """What is known of a problem without its dynamics, costs and constraints. It is a pytree."""

    @property
    def layout(self) -> Layout: ...

    def start(self, parameters: Vector | None = None) -> Vector:
        """The initial state with these parameters, or with their guess."""

    def is_free(self) -> Array | None:
        """For each entry of the start that may be free, whether it is."""

    def waypoint_fractions(self) -> Times | None:
        """For each row of a waypoint, where it is read."""

    def box(self, fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        """The lower and upper bounds that no iterate may break."""


class Problem(eqx.Module):
    layout: eqx.AbstractVar[Layout]

    @property
    @abc.abstractmethod
    def frame(self) -> Frame: ...

    @property
    @abc.abstractmethod
    def rough(self) -> bool:
        """Whether a function can jump or kink."""

    @property
    @abc.abstractmethod
    def kinked(self) -> bool:
        """Whether one can do so in x or u."""

    @abc.abstractmethod
    def signals(self, fraction: Scalar, z: Vector) -> Vector:
        """A vector whose zeros are where it does."""

    @property
    @abc.abstractmethod
    def can_touch(self) -> bool:
        """Whether there are path rows, and all functions have derivatives by time."""

    @abc.abstractmethod
    def rates(self, fraction: Scalar, z: Vector, own: Matrix | None = None) -> Rates:
        """By the fraction of the horizon. Each player's cost is read at their `own` z, if given."""

    def at_end(self) -> "Problem":
        """The problem of the stage at T, which differs in discrete time."""
        return self

    @abc.abstractmethod
    def path_rows(self, fraction: Scalar, z: Vector) -> Vector:
        """The rows of `rates` that are not hard bounds."""

    def row_rates(self, fraction: Scalar, z: Vector, dynamics: Vector) -> Vector:
        """How fast those change, while u stands still."""
        velocity = jnp.ones_like(fraction), jnp.pad(dynamics, (0, self.layout.controls))
        return jax.jvp(self.path_rows, (fraction, z), velocity)[1]

    @abc.abstractmethod
    def breaks(self) -> Times:
        """The fractions of the horizon at which a function may jump in time."""

    @abc.abstractmethod
    def ending(self, x: Vector, passed: Matrix | None = None) -> Ending:
        """Each row of a waypoint is read at its own `passed` state, if those are given."""
