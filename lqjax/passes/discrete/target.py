"""A target in discrete time.

As in continuous time, each row adds weight·(Cx)² + 2νCx to its owner's final cost, and ν is a
constant state. x(T) is affine in ν, so one small solve meets the target. The weights change no
result. They keep the last steps' curvature definite, and hold down unstable modes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like, largest, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.linalg.spectrum import growth
from lqjax.passes.discrete.recursion import Law, Path, backward, costs_along, forward, report_on
from lqjax.passes.discrete.rounding import Solved, estimate
from lqjax.passes.discrete.step import curvature_sizes
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.passes.targets.gramian import decomposed
from lqjax.passes.targets.reach import distance_from
from lqjax.problems.aim import Aim
from lqjax.problems.base import Target
from lqjax.problems.discrete import DiscreteSystem
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrix, Scalar, Vector
from lqjax.tracing.flow import while_loop

# A row's reach is summed back from T until the modes have grown by this factor, on average.
_GROWS = 8
# Weights that leave a step without a minimum are raised by this factor, at most so often.
_RAISE, _RAISES = 100, 4


class _Reach(NamedTuple):
    #: From the step to T.
    transition: Matrix
    #: The square of how far a unit of cost moves each row, and the terms of that.
    own: Vector
    terms: Vector


def _reach(system: DiscreteSystem, target: Target) -> _Reach:
    n, owners = system.n, np.minimum(target.owners, len(system.QT) - 1)

    def step(later: _Reach, terms: Terms, _: None) -> tuple[_Reach, None]:
        terms = terms.leading(n)
        fade = 1 if terms.discount is None else jnp.exp(-terms.discount.min() / 2)
        prices = curvature_sizes(terms, jnp.abs(diagonal(terms.Q)))[owners]
        B = fade * terms.B[owners] * lax.rsqrt(jnp.where(prices > 0, prices, 1))[:, None]
        rows = matmul(target.C, later.transition)[:, None]
        own, sizes = (jnp.sum(a**2, (1, 2)) for a in (matmul(rows, B), matmul(abs(rows), abs(B))))
        waits = (growth(later.transition) < _GROWS * n) | (later.own <= system.eps * later.terms)
        waits &= jnp.isfinite(sizes + later.terms)
        added = (jnp.where(waits, a, 0) for a in (own, sizes))
        transition = fade * matmul(later.transition, terms.A)
        return _Reach(transition, *map(jnp.add, later[1:], added)), None

    zeros = jnp.zeros(len(owners), system.dtype)
    return system.scan(step, _Reach(identity_like(target.C), zeros, zeros), reverse=True)[0]


def _aimed(system: DiscreteSystem, target: Target, weights: Vector) -> DiscreteSystem:
    count, size = len(target.C), system.QT.shape[-1]
    C = jnp.pad(target.C, ((0, 0), (0, size + count - system.n)))
    owned = C.T * (
        np.arange(len(system.QT))[:, None, None] == target.owners.clip(max=len(system.QT) - 1)
    )
    linear = jnp.pad(owned, ((0, 0), (0, 0), (size, 0)))
    QT = jnp.pad(system.QT, ((0, 0), (0, count), (0, count))) + matmul(owned * weights, C)
    constant = np.diag(np.arange(size + count) >= size)

    def extended(terms: Terms) -> Terms:
        terms = terms.extended(count)
        return terms._replace(A=terms.A + constant)

    return system.changed(extended).replace(
        QT=QT + linear + linear.mT, x0=jnp.pad(system.x0, (0, count))
    )


def _weights(system: DiscreteSystem, target: Target, reach: _Reach) -> Vector:
    """About the cost of moving each row, or as much more as gives every step a minimum."""

    def raised(last: tuple[Count, Vector, Flag]) -> tuple[Count, Vector, Flag]:
        weights = jnp.where(last[0] > 0, _RAISE, 1) * last[1]
        aimed = _aimed(system, target, weights)
        return last[0] + 1, weights, report_on(aimed, backward(aimed)).ok

    first = jnp.where(reach.own > system.eps * reach.terms, 1 / reach.own, 0)
    failing = lambda last: ~last[2] & (last[0] <= _RAISES)
    _, weights, ok = while_loop(failing, raised, (jnp.int32(0), first, jnp.asarray(False)))
    return jnp.where(ok, weights, first)


class _Responses(NamedTuple):
    """The paths from the start, and from a unit of each multiplier."""

    law: Law
    free: Path
    moved: Path
    gramian: Matrix

    @classmethod
    def of(cls, aimed: DiscreteSystem, C: Matrix) -> "_Responses":
        law, size = backward(aimed), len(aimed.x0)
        free = Path(*(a[..., 0] for a in forward(aimed, law.K, aimed.x0[:, None])))
        moved = forward(aimed, law.K, jnp.eye(size, len(C), len(C) - size, aimed.dtype))
        return cls(law, free, moved, -matmul(C, moved.x[-1, : aimed.n]))

    def steered(self, aimed: DiscreteSystem, C: Matrix, xT: Vector, aim: Aim) -> Solved:
        miss = matvec(aim.combinations, matvec(C, self.free.x[-1, : aimed.n]) - xT)
        matrix = matmul(aim.combinations, matmul(self.gramian, aim.basis))
        matrix += jnp.diag(jnp.all(aim.basis == 0, axis=0))
        added = matvec(aim.basis, solve(matrix, miss[:, None])[:, 0])
        path = Path(*(a + matvec(b, added) for a, b in zip(self.free, self.moved, strict=True)))
        return Solved(self.law, path, costs_along(aimed, path))


def _checked(
    aimed: DiscreteSystem,
    C: Matrix,
    xT: Vector,
    aim: Aim,
    solved: Solved,
    report: Report,
    limit: Scalar,
) -> Report:
    """It fails if the target is out of reach. Any other miss is an error of the solve."""
    x, moves = solved.path.x[:, : aimed.n], matmul(aim.gramian, aim.basis)
    steering = aimed.eps**0.25 * matvec(abs(aim.gramian), abs(solved.path.x[0, -len(C) :]))
    states = jnp.maximum(largest(aimed.states(x), 0), largest(x, 0))
    sizes, miss = matvec(abs(C), states) + abs(xT) + steering, matvec(C, x[-1]) - xT
    beyond = largest(ratio(miss - matvec(moves, matvec(aim.combinations, miss)), sizes))
    deficient = jnp.all(aim.basis == 0, axis=0).any()
    report = report.failing(
        first_cause((deficient & (beyond > aimed.eps**0.5), Cause.OUT_OF_REACH))
    )
    again = lambda other: _Responses.of(other, C).steered(other, C, xT, aim)
    error = jnp.maximum(
        estimate(aimed, solved, again, limit, probes=False), largest(ratio(miss, sizes))
    )
    return report.erring(error)._replace(distance=distance_from(moves, miss))


def on_target(
    system: DiscreteSystem, target: Target, limit: Scalar
) -> tuple[Solved, Array, Report]:
    """The solution, whose state ends with ν; and the target's multipliers."""
    C, xT = target.C, target.value
    xT = xT if system.origin is None else xT - matvec(C, system.origin)
    frozen = lax.stop_gradient(system), target._replace(C=lax.stop_gradient(C))
    reach = _reach(*frozen)
    aimed = _aimed(system, target, weights := _weights(*frozen, reach))
    responses = _Responses.of(aimed, C)
    gramian, end = lax.stop_gradient((responses.gramian, responses.moved.x[-1, : system.n]))
    own, terms = abs(diagonal(gramian)), jnp.sum(abs(frozen[1].C * end.T), axis=1)
    reached = (weights > 0) & (own > len(C) * system.eps**0.875 * terms)
    aim = decomposed(gramian, jnp.where(reached, own, 0), weights)
    solved = responses.steered(aimed, C, xT, aim)
    known = lax.stop_gradient((aimed, C, xT, aim, solved))
    multiplier = weights * xT + solved.path.x[0, -len(C) :]
    return solved, multiplier, _checked(*known, report_on(aimed, responses.law), limit)
