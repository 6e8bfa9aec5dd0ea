"""How a round of a game is played, and what follows if feedback laws do not exist."""

from typing import NamedTuple

import jax.numpy as jnp

from lqjax.shapes import Flag


class Tactics(NamedTuple):
    #: Whether only the residual judges the steps.
    stubborn: Flag
    #: Whether feedback laws see only a convex curvature, and whether they may fall back to that.
    convex: Flag
    has_fallback: Flag
    #: Whether the true curvature is to be tried again, from the path that the convex one gives.
    returns: Flag

    @classmethod
    def start(cls, feedback: str | None, cold: Flag, stubborn: Flag) -> "Tactics":
        """A stubborn try keeps to the true curvature, and to the residual."""
        return cls(stubborn, jnp.asarray(False), ~stubborn & (feedback == "costs"), cold)

    def switched(self, solved: Flag) -> tuple[Flag, "Tactics"]:
        """Whether a round is to be repeated with the other curvature, and its tactics if so."""
        repeats = jnp.where(solved, self.convex & self.returns, self.has_fallback)
        return repeats, Tactics(self.stubborn, ~solved, solved, self.returns & ~solved)
