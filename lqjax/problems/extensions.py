"""Targets and noise, as systems that the passes already know how to solve."""

import jax.numpy as jnp
import numpy as np

from lqjax.linalg.entries import diagonal, pattern
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.aim import Aim, Constraint
from lqjax.problems.base import LinearQuadratic, Target
from lqjax.problems.building import with_breaks_of
from lqjax.problems.functions import record
from lqjax.problems.system import System
from lqjax.shapes import PerPlayer, Vector


def with_target(system: System, target: Target, aim: Aim) -> System:
    """The system in which each row of the target adds weight·(Cx)² + 2νCx to a final cost.

    Constant states ξ give ν = basis ξ. Then x(T) is affine in ξ, and some value of it meets the
    target. The weights change that value only.
    """
    count, size = len(target.C), system.size
    C = jnp.pad(target.C, ((0, 0), (0, size + count - system.n)))
    owners = np.minimum(target.owners, len(system.QT) - 1)
    owned = C.T * (np.arange(len(system.QT))[:, None, None] == owners)

    def weighed(weights: Vector) -> PerPlayer:
        return matmul(owned * weights, C)

    linear = matmul(owned, jnp.pad(aim.basis, ((0, 0), (size, 0))))
    QT = jnp.pad(system.QT, ((0, 0), (0, count), (0, count)))
    return system.replace(
        function=record(lambda t: system.terms(t).extended(count), system.dtype, lift=False),
        QT=QT + weighed(aim.weights) + linear + linear.mT,
        cost_T=system.QT if system.cost_T is None else system.cost_T,
        x0=None if system.x0 is None else jnp.pad(system.x0, (0, count)),
        target=Constraint(C, aim, weighed(aim.prices)),
        xT=target.value
        if system.origin is None
        else target.value - matvec(target.C, system.origin),
        constrained=True,
    )


def without_target(system: System) -> System:
    """The free problem of one with a target."""
    x0 = jnp.zeros(system.size, system.dtype)
    return system.replace(x0=x0, cost_T=None, origin=None, constrained=True, law_only=True)


def with_noise(system: System, game: LinearQuadratic) -> System:
    """The system of the deviations from the mean, which no drift or reference moves."""
    n = system.n
    terms = lambda t: system.terms(t).leading(n)._replace(noise=game._intensity(t))
    function = record(terms, system.dtype, lift=False)
    final = system.QT if system.cost_T is None else system.cost_T
    # Errors are measured on a deviation of the size that the noise gives each state.
    variances = system.span * diagonal(game._intensity((system.t0 + system.T) / 2))
    if game.cov0 is not None:
        variances += jnp.abs(diagonal(jnp.asarray(game.cov0)))
    changes = dict(QT=system.QT[:, :n, :n], cost_T=final[:, :n, :n], origin=None, affine=False)
    x0 = pattern(variances) * jnp.sqrt(jnp.where(variances > 0, variances, 1)) * (variances > 0)
    return with_breaks_of(game, system.replace(function=function, x0=x0, **changes), noise=True)
