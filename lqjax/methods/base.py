"""What the forward methods have in common."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np

from lqjax.linalg.entries import identity_like
from lqjax.methods.tableau import Tableau
from lqjax.passes.saving import Backward
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar, Tree

Restarts = int | Literal["auto"] | None


class Method(eqx.Module):
    """A way to solve: how x is carried forward, and the backward pass before it."""

    backward: Backward | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not (self.backward is None or isinstance(self.backward, Backward)):
            raise ValueError(
                "backward must be a backward pass, such as Magnus(6), Extrapolation(8) or "
                f"Doubling(); got {self.backward!r}."
            )

    @property
    def _spacing(self) -> int | None:
        """Nodes from one that may need the backward pass's P to the next."""
        return 1

    def _check(self, system: System) -> None:
        """Raise `ValueError` if this method cannot solve `system`."""
        if self.backward is not None:
            self.backward._check(system)


class Transition(Method):
    """Carries x with the transition matrices that the backward pass already holds.

    Args:
        backward: The backward pass. By default `Doubling` for constant coefficients and
            `DormandPrince` otherwise.
    """

    def __init__(self, backward: Backward | None = None) -> None:
        self.backward = backward


class Point(NamedTuple):
    """What a forward method carries. The columns of x are states."""

    x: Matrices
    P: PerPlayer
    #: The last stage's operator, where the next step may start with the same one.
    first: Tree = None


class Marching(Method):
    """A method that carries P forward together with x."""

    tableau: Tableau = eqx.field(static=True, repr=False)
    restart_every: Restarts = eqx.field(static=True)

    def __check_init__(self) -> None:
        every = self.restart_every
        whole = isinstance(every, int | np.integer) and not isinstance(every, bool)
        if not (every in (None, "auto") or (whole and every > 0)):
            raise ValueError(
                f'restart_every must be a positive integer, "auto" or None; got {every!r}.'
            )

    @property
    def _spacing(self) -> int | None:
        return 1 if self.restart_every == "auto" else self.restart_every

    @property
    def _order(self) -> int:
        return min(self.tableau._orders)

    @property
    def _evaluations(self) -> int:
        """Stages in one step; one that the next step shares counts once."""
        return len(self.tableau.b) - (self.tableau.a[0] == self.tableau.a[-1] == 0)

    def _prepare(self, system: System, h: Scalar) -> Tree:
        """Whatever all steps of length h can share."""
        return None

    def _first(
        self, system: System, shared: Tree, P: PerPlayer, early: Scalar, late: Scalar
    ) -> Tree:
        """The `Point.first` with which to begin a run of equal steps."""
        return None

    @abc.abstractmethod
    def _advance(
        self, system: System, shared: Tree, point: Point, early: Scalar, late: Scalar
    ) -> Point:
        """One step. It hands on a `first` only if it was given one."""

    def _step(self, system: System, point: Point, early: Scalar, late: Scalar) -> Point:
        """One step that shares nothing with others."""
        return self._advance(system, self._prepare(system, late - early), point, early, late)

    def _across(
        self, system: System, P: PerPlayer, early: Scalar, late: Scalar
    ) -> tuple[Matrix, PerPlayer]:
        return self._step(system, Point(identity_like(P), P), early, late)[:2]
