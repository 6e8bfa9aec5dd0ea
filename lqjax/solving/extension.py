"""What a `Solution` asks of a model that the passes do not solve as it stands."""

import abc
from typing import Any

import numpy as np
from jax import Array

from lqjax.passes.shared.report import Report
from lqjax.problems.base import Model
from lqjax.shapes import Scalar
from lqjax.solving.values import Player, Values


class Extension(Model):
    """A model whose solutions keep a record of their own."""

    @abc.abstractmethod
    def _evaluate(self, record: Any, t: Any) -> Values:
        """`Solution.evaluate`, from what the solver recorded."""

    @abc.abstractmethod
    def _explain(self, report: Report) -> str | None:
        """The message for a failure, or None for the usual one."""

    @property
    def _free_horizon(self) -> bool:
        """Whether its T is only a guess."""
        return False

    def _bounds(self, of: str, t: Scalar) -> tuple[Array, Array] | None:
        """The lower and upper bounds on "x" or "u" at t, if there are any."""
        return None

    def _is_soft(self, of: str) -> bool:
        """Whether those bounds may be broken."""
        return False

    def _free_starts(self) -> dict[int, np.ndarray]:
        """The entries of x0 that are free, with their bounds."""
        return {}

    def _admissible(self, t: Scalar, u: Array) -> Array:
        """u, moved into its bounds."""
        return u

    def _player(self, solution: Any, i: Any) -> Player | None:
        """`Solution.player`, or None for the usual one."""
        return None
