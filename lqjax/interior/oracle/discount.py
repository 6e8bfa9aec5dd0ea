"""How fast the costs fade with time, as a discount makes them.

Late in the horizon they may be many orders of magnitude below their scale. The barrier and the
shifts must fade with them, or they would decide the path there.
"""

import jax
import jax.numpy as jnp
import numpy as np

from lqjax.interior.driver import step
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.path import Path
from lqjax.linalg.entries import largest, pattern
from lqjax.shapes import Scalar, Vector

_FRACTIONS = np.linspace(0, 1, 17)
# Costs may swing, or fade, by this factor without needing any help.
_HARMLESS = 100


@step(cold=True)
def fading_rate(problem: Problem, guess: Path, scales: Vector) -> Scalar:
    """The largest rate at which every cost falls from its peak, near the start of a `guess`."""
    z = guess.stages[0, 0, : len(scales)]
    n, points = problem.layout.states, _FRACTIONS.astype(z.dtype)
    moves = scales * pattern(jnp.stack([z, z])) / 64
    beside = jnp.clip(z + moves, *problem.frame.box(points[8], z))

    def changes(costs: Vector) -> Vector:
        return largest(costs[1:] - costs[0], 0)

    near = jnp.concatenate([z[None], beside])
    running = lambda t: changes(jax.vmap(lambda z: problem.rates(t, z).cost)(near))
    sizes = jax.vmap(running)(points)
    sizes = sizes.at[-1].add(changes(jax.vmap(problem.ending)(near[:, :n]).cost))
    rates = jnp.log(_HARMLESS * largest(sizes, 0) / sizes[1:]) / points[1:, None]
    # A cost that is switched off does not fade, and one that fades to nothing is beyond help.
    rate = jnp.where(jnp.isfinite(rates).all(), rates.min() - 2 * np.log(_HARMLESS), 0)
    return jnp.clip(rate, 0, -np.log(jnp.finfo(z.dtype).tiny) / 3)
