"""What methods have in common."""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np

from lqjax.linalg.entries import identity_like
from lqjax.methods.tableau import Tableau
from lqjax.problems.limits import MAX_DENSE_WIDTH
from lqjax.problems.system import System
from lqjax.shapes import Frame, Matrices, PerPlayer, Scalar

Restarts = int | Literal["auto"] | None


class Backward(eqx.Module):
    """A way to step the Riccati equation backward."""

    order: eqx.AbstractVar[int]

    def _check(self, system: System) -> None:
        """Raise `ValueError` if this pass cannot solve `system`."""


class Flow(Backward):
    """A backward pass given by its step alone. A Runge–Kutta step beside it checks it."""

    @property
    def _evaluations(self) -> int:
        """Coefficient evaluations in one step."""
        return 1

    @abc.abstractmethod
    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        """Y, moved from the time `late` to the time `early`."""


def require_linear(system: System, name: str, instead: str) -> None:
    if not system.linear:
        raise ValueError(
            f"{name} needs the linear form of the Riccati equation, which the coupled equations "
            f"of a feedback game do not have. Use {instead}, or name no method."
        )


def require_narrow(system: System, name: str, instead: str) -> None:
    if len(system.QT) > 1 and system.width > MAX_DENSE_WIDTH:
        raise ValueError(
            f"{name} forms the stacked matrix of all players, which would be {system.width} wide; "
            f"the limit is {MAX_DENSE_WIDTH}. Use {instead}, whose cost is linear in players."
        )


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

    def _prepare(self, system: System, h: Scalar) -> Any:
        """Whatever all steps of length h can share."""
        return None

    @abc.abstractmethod
    def _advance(
        self, system: System, shared: Any, point: Point, early: Scalar, late: Scalar
    ) -> Point:
        """One step, given what `_prepare` made for its length."""

    def _step(self, system: System, point: Point, early: Scalar, late: Scalar) -> Point:
        """One step that shares nothing with others."""
        return self._advance(system, self._prepare(system, late - early), point, early, late)

    def _across(self, system: System, P: PerPlayer, early: Scalar, late: Scalar) -> Point:
        return self._step(system, Point(identity_like(P), P), early, late)
