"""What noise adds to a solution: covariances, and expected costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest, symmetric_part
from lqjax.linalg.products import congruence
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.routes import automatic_sweep
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_noise
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, Scalar, Times
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import present


class Noise(NamedTuple):
    """The deviation from the mean is e[k + 1] = links[k] e[k] + a draw of covariance spreads[k]."""

    links: Matrices
    spreads: Matrices
    #: At each knot.
    covariance: Matrices
    cost: Array


def solve_noise(
    game: LinearQuadratic, system: System, knots: Times, rtol: Scalar
) -> tuple[Noise, Report]:
    """Noise does not change the gains, so it has a pass of its own, whichever method gives x."""
    noisy = with_noise(system, game)
    sweep = automatic_sweep(noisy, knots, rtol)
    cov0 = 0 * sweep.links[0] if game.cov0 is None else symmetric_part(jnp.asarray(game.cov0))

    def advance(covariance: Matrix, row: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        link, spread = row
        return (symmetric_part(congruence(covariance, link.T) + spread),) * 2

    covariance = jnp.concatenate([cov0[None], scan(advance, cov0, (sweep.links, sweep.spreads))[1]])
    cost = present(sweep.noise_cost) + jnp.sum(present(sweep.cost_form) * cov0, axis=(-2, -1))
    valid = is_semidefinite(cov0) & jnp.isfinite(game._intensity((system.t0 + system.T) / 2)).all()
    report = sweep.report._replace(cause=jnp.where(valid, sweep.report.cause, Cause.BAD_DATA.value))
    overflow = ~jnp.isfinite(largest(covariance) + largest(cost))
    return Noise(sweep.links, present(sweep.spreads), covariance, cost), report.failing(
        first_cause((overflow, Cause.OVERFLOW))
    )
