"""A game of many players, in the small form to which its structure reduces it."""

import abc
from typing import Any

import equinox as eqx
from jax import Array

from lqjax.problems.base import LinearQuadratic
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, PerPlayer, Scalar, Vector


class Reduced(LinearQuadratic):
    """Its terms are the players' joint conditions, which need not come from any one cost.

    A subclass gives `_terms` and `_terminal` itself, from the coefficients in `crowd`.
    """

    crowd: Any
    #: What the state is measured from, if not zero.
    origin: Vector | None
    form: str = eqx.field(static=True)
    affine: bool = eqx.field(static=True)

    def _read(self, crowd: Any, x0: Vector, controls: int, affine: bool) -> None:
        """Take what all crowds have, and leave the other fields empty."""
        for name in LinearQuadratic.__annotations__:
            setattr(self, name, None)
        self.T, self.t0, self.breakpoints = crowd.T, crowd.t0, crowd.breakpoints
        self.x0, self.n, self.control_sizes = x0, len(x0), (controls,)
        self.form, self.affine, self.origin = crowd._form(), affine, None

    def _form(self) -> str:
        return self.form

    @property
    def _affine(self) -> bool:
        return self.affine

    @property
    def _by_player(self) -> bool:
        return True

    @property
    def _split(self) -> int | None:
        """See `System.split`."""
        return None

    def _final_cost(self) -> PerPlayer | None:
        """The final weights of the costs that the passes are to integrate."""
        return None

    @abc.abstractmethod
    def _alone(self, t: Scalar) -> Terms:
        """Stacked, each distinct player's problem while the others' controls are fixed."""

    @abc.abstractmethod
    def _final_alone(self) -> Matrices:
        """The final weights of those problems."""

    @abc.abstractmethod
    def _shown(self, P: PerPlayer, K: Array, feedforward: Array) -> tuple[Array, Array, Array]:
        """A law, or a stack of them, as users see it."""
