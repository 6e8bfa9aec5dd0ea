"""How a round of a game is played, and what follows if feedback laws do not exist."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from lqjax.shapes import Count, Flag


class Curvature(enum.IntEnum):
    """What the laws of a nonlinear feedback game keep, from the most faithful to the least.

    `Solution.curvature` is an integer array that compares equal to these.
    """

    WHOLE = 0
    """The curvature of the costs and of the dynamics."""
    COSTS = 1
    """That of the costs alone."""
    CONVEX = 2
    """That of the costs, raised to semidefinite."""


#: For each choice of `curvature`, the first and the last that may be used.
_CHOICES = {
    "whole": (Curvature.WHOLE, Curvature.WHOLE),
    "costs": (Curvature.COSTS, Curvature.CONVEX),
    "best": (Curvature.WHOLE, Curvature.CONVEX),
}


class Tactics(NamedTuple):
    #: Whether only the residual judges the steps.
    residual_only: Flag
    #: The `Curvature` of feedback laws; and the first and the last that they may have.
    curvature: Count
    first: Count
    last: Count
    #: Whether the first is to be tried again, from the path that a later one gives.
    returns: Flag

    @classmethod
    def start(cls, feedback: str | None, cold: Flag, residual_only: Flag) -> "Tactics":
        """A try that only the residual judges keeps to a true curvature."""
        first, last = (jnp.int32(end.value) for end in _CHOICES[feedback or "whole"])
        last = jnp.where(residual_only, jnp.minimum(last, Curvature.COSTS.value), last)
        return cls(residual_only, first, first, last, cold)

    @property
    def has_fallback(self) -> Flag:
        return self.curvature < self.last

    def switched(self, solved: Flag) -> tuple[Flag, "Tactics"]:
        """Whether a round is to be repeated with another curvature, and its tactics if so."""
        repeats = jnp.where(solved, (self.curvature > self.first) & self.returns, self.has_fallback)
        curvature = jnp.where(solved, self.first, self.curvature + 1)
        return repeats, self._replace(curvature=curvature, returns=self.returns & ~solved)
