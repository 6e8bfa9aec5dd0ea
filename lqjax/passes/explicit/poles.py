"""What an explicit step shows of the poles of P."""

import jax.numpy as jnp

from lqjax.linalg.entries import trace
from lqjax.linalg.spectrum import growth
from lqjax.passes.explicit.step import Step
from lqjax.passes.shared.poles import is_growing
from lqjax.problems.system import System
from lqjax.shapes import Flag, PerPlayer


def is_admissible(system: System, step: Step, regular: Flag, guarded: Flag, lands: Flag) -> Flag:
    """Whether a step stayed clear of a pole; or, unless it is `guarded`, ended clear of one."""
    if not system.crosses_poles:
        return regular
    return jnp.where(guarded, regular, lands | (growth(step.transition) < 50 + len(step.U)))


def nears_pole(step: Step, before: PerPlayer, regular: Flag) -> Flag:
    """Whether a step from P = `before` looks like one towards a pole."""
    contraction = len(step.U) - trace(step.U)
    # The second case is a pole so near that even the shortest step passes over it.
    return is_growing(before, step.to_go.P, contraction) | (~regular & (contraction > 0.75))
