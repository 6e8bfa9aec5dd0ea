"""What noise adds to a solution: covariances, and expected costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest, symmetric_part
from lqjax.linalg.products import congruence
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.passes.routes import automatic_pass
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.extensions import with_noise
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, Scalar, Times
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import present


class Noise(NamedTuple):
    """The deviation from the mean is e[k + 1] = transitions[k] e[k] + w[k], where w[k] has the
    covariance process_noises[k]."""

    transitions: Matrices
    process_noises: Matrices
    #: At each knot.
    covariance: Matrices
    cost: Array
    #: In discrete time, the steps that are output times.
    outputs: Array | None = None


def first_covariance(game: LinearQuadratic) -> Matrix:
    if game.cov0 is None:
        return jnp.zeros((game.n, game.n), game._dtype)
    return symmetric_part(jnp.asarray(game.cov0))


def covariances(cov0: Matrix, transitions: Matrices, process_noises: Matrices) -> Matrices:
    def advance(covariance: Matrix, row: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        transition, process_noise = row
        return (symmetric_part(congruence(covariance, transition.T) + process_noise),) * 2

    return jnp.concatenate([cov0[None], scan(advance, cov0, (transitions, process_noises))[1]])


def solve_noise(
    game: LinearQuadratic, system: System, knots: Times, rtol: Scalar
) -> tuple[Noise, Report]:
    """Noise does not change the gains, so it has a pass of its own, whichever method gives x."""
    noisy = with_noise(system, game)
    loop = automatic_pass(noisy, knots, rtol)
    cov0 = first_covariance(game)
    covariance = covariances(cov0, loop.transitions, present(loop.process_noises))
    cost = present(loop.noise_cost) + jnp.sum(present(loop.cost_form) * cov0, axis=(-2, -1))
    valid = is_semidefinite(cov0) & jnp.isfinite(game._intensity((system.t0 + system.T) / 2)).all()
    report = loop.report._replace(cause=jnp.where(valid, loop.report.cause, Cause.BAD_DATA.value))
    overflow = ~jnp.isfinite(largest(covariance) + largest(cost))
    return Noise(loop.transitions, present(loop.process_noises), covariance, cost), report.failing(
        first_cause((overflow, Cause.OVERFLOW))
    )
