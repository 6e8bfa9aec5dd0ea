"""Targets and noise, as systems that the passes already know how to solve."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from lqjax.linalg.entries import largest
from lqjax.linalg.products import matmul, matvec
from lqjax.problems.base import LinearQuadratic, Target
from lqjax.problems.functions import record
from lqjax.problems.system import Constraint, System, breaks_of


def with_target(system: System, target: Target) -> System:
    """The system in which each row of the target is a final cost weight·(Cx − η)².

    The handles η are constant states, and x(T) is affine in them, so some value of theirs meets the
    target. The weight changes that value only. It is there to steady the unstable modes that the
    free problem would leave alone, and is the price at which a miss starts to matter.
    """
    C, count, size = target.C, len(target.C), system.size
    owners = np.minimum(target.owners, len(system.QT) - 1)
    fractions = np.array([0.1, 0.5, 0.9], system.dtype)
    S = system.sample(system.t0 + system.span * fractions).map(
        lambda terms: matmul(terms.B, terms.G)
    )
    reach = lax.stop_gradient(system.span * largest(S, (0, 2, 3))[owners] * jnp.sum(C * C, axis=1))
    weights = 1 / jnp.where(reach > 0, reach, 1)
    rows = jnp.hstack([jnp.pad(C, ((0, 0), (0, size - system.n))), -jnp.eye(count, dtype=C.dtype)])
    owned = (np.arange(len(system.QT))[:, None] == owners) * weights
    penalty = matmul(rows.T * owned[:, None], rows)
    return system.replace(
        function=record(lambda t: system.terms(t).extended(count), system.dtype, lift=False),
        QT=jnp.pad(system.QT, ((0, 0), (0, count), (0, count))) + penalty,
        cost_T=system.QT if system.cost_T is None else system.cost_T,
        x0=jnp.pad(system.x0, (0, count)),
        target=Constraint(C, weights, penalty),
        xT=target.value if system.origin is None else target.value - matvec(C, system.origin),
        constrained=True,
    )


def without_target(system: System) -> System:
    """The free problem of one with a target. Only its P is wanted."""
    return system.replace(
        x0=jnp.zeros(system.size, system.dtype), cost_T=None, origin=None, constrained=True
    )


def with_noise(system: System, game: LinearQuadratic) -> System:
    """The system of the deviations from the mean, which no drift or reference moves."""
    n = system.n
    terms = lambda t: system.terms(t).leading(n)._replace(noise=game._intensity(t))
    function, final = (
        record(terms, system.dtype, lift=False),
        system.QT if system.cost_T is None else system.cost_T,
    )
    changes = dict(QT=system.QT[:, :n, :n], cost_T=final[:, :n, :n], x0=jnp.ones(n, system.dtype))
    return system.replace(
        function=function, breaks=breaks_of(game, function), origin=None, affine=False, **changes
    )
