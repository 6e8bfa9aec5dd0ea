"""What rounding has done to a solution in discrete time, which has no other error.

With one cost, an error E in P becomes FᵀEF a step earlier. So a few vectors w ↦ Fᵀw, which gather
each step's rounding, carry it as wwᵀ for a small share of the work: a statistical estimate in the
manner of Kenney and Laub. It errs on the high side, and cannot follow the errors that pass between
players or through a target. So where it is too large or does not apply, the problem is solved a
second time, from data that are changed in their last digits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import diagonal, largest, pattern, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.passes.discrete.recursion import Law, Path, costs_along
from lqjax.passes.discrete.step import curvature_sizes
from lqjax.problems.discrete import DiscreteSystem
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Matrix, PerPlayer, Scalar, Vector
from lqjax.tracing.flow import if_any, while_loop

_PROBES = 2
# Either estimate is one sample of a random error, so it counts so many times.
_PROBED, _REPEATED = 2, 8
# An error of more roundings than this may come from a single one, so it is sampled three times.
_FEW = 1000
# A control is taken to act for up to so many steps.
_LASTING = 100


class Solved(NamedTuple):
    law: Law
    path: Path
    costs: Array


class _Errors(NamedTuple):
    #: As `_largest_of` gives them.
    P: Array
    path: Path
    costs: Array


def _largest_of(first: PerPlayer, later: Array, n: int) -> Array:
    """For each player, the largest entry of P at t0, and of its later diagonals."""
    return jnp.stack([largest(first[:, :n, :n], (1, 2)), largest(later[..., :n], (0, 2))])


def _local(terms: Terms, K: Matrix, later: Vector, carried: Vector) -> Vector:
    """The terms of the diagonal of P, as far as their rounding tells. That of F acts through PF."""
    inputs = curvature_sizes(terms, later[None])[0] - jnp.abs(diagonal(terms.R[0]))
    moved = matmul(later[None], terms.A**2)[0] + matmul(jnp.abs(inputs)[None], K**2)[0]
    running = jnp.abs(diagonal(terms.Q[0])) + matmul(jnp.abs(diagonal(terms.R)), K**2)[0]
    return running + jnp.sqrt(carried) * jnp.sqrt(moved) + jnp.finfo(K.dtype).eps * moved


def _probes(system: DiscreteSystem, law: Law) -> Array:
    """The vectors w before each step and at the end, as rows."""
    local = system.samples.map(_local, law.K[:, 0], abs(law.later[:, 0]), law.carried)
    noise = jnp.sqrt(system.eps * local)[:, None]
    noise *= pattern(jnp.broadcast_to(noise, (len(local), _PROBES, local.shape[1])))

    def step(w: Matrix, terms: Terms, row: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        w = w if terms.discount is None else jnp.exp(-terms.discount / 2) * w
        return matmul(w, terms.A) - matmul(matmul(w, terms.B[0], True), row[0]) + row[1], w

    first, later = system.scan(step, 0 * noise[0], (law.K[:, 0], noise), reverse=True)
    return jnp.concatenate([first[None], later])


def _forces(
    terms: Terms, inverse: Matrix, later: Vector, w: Matrix, at: Path, after: Vector, signs: Path
) -> Path:
    """What one step's rounding adds to the next state and to the effort."""
    eps, (x, (effort,)), B = jnp.finfo(w.dtype).eps, at, terms.B[0]
    moves = matvec(jnp.abs(terms.A), jnp.abs(x)) + matvec(jnp.abs(B), jnp.abs(effort))
    sizes = curvature_sizes(terms, later[None])[0]
    force = jnp.sqrt(sizes) * jnp.sqrt(jnp.sum(later * moves**2) + jnp.sum(sizes * effort**2))
    force = eps * signs.effort[0] * force + matvec(matmul(w, B).T, matvec(w, after))
    return Path(eps * signs.x * moves, matvec(inverse, force)[None])


def _probed(system: DiscreteSystem, solved: Solved) -> _Errors:
    (law, path, _), w = solved, _probes(system, solved.law)
    before = path._replace(x=path.x[:-1])
    signs = jax.tree.map(pattern, before)
    known = law.inverse, abs(law.later[:, 0]), w[1:], before, path.x[1:], signs

    def step(error: Vector, terms: Terms, row: tuple[Array, Path]) -> tuple[Vector, Path]:
        effort = matvec(row[0], error, settled=True) + row[1].effort
        moved = matvec(terms.A, error) - matvec(terms.B[0], effort[0]) + row[1].x
        return moved, Path(error, effort)

    last, errors = system.scan(step, 0 * system.x0, (law.K, system.samples.map(_forces, *known)))
    errors = errors._replace(x=jnp.concatenate([errors.x, last[None]]))
    costs = jax.jvp(lambda path: costs_along(system, path), (path,), (errors,))[1]
    of_P = largest(w[0, :, : system.n]), largest(w[1:, :, : system.n])
    return _Errors(jnp.stack(of_P)[:, None] ** 2, errors, costs)


def _repeated(system: DiscreteSystem, solved: Solved, solve: Callable, draw: Count) -> _Errors:
    size = system.eps * jnp.array([2, -3, 5], system.dtype)[draw]
    shaken = partial(jax.tree.map, lambda a: a + a * (size * pattern(a)))
    QT, cost_T, x0 = shaken((system.QT, system.cost_T, system.x0))
    other = solve(system.changed(shaken).replace(QT=QT, cost_T=cost_T, x0=x0))
    of_P = other.law.first - solved.law.first, other.law.later - solved.law.later
    changes = jax.tree.map(jnp.subtract, other[1:], solved[1:])
    return _Errors(_largest_of(*of_P, system.n), *changes)


def _cost_sizes(system: DiscreteSystem, path: Path) -> Array:
    """The terms of each cost."""

    def running(terms: Terms, x: Vector, effort: Array) -> Array:
        game = terms.game or terms
        own = effort.reshape(len(game.R), -1) ** 2 * jnp.abs(diagonal(game.R))
        return matvec(jnp.abs(diagonal(game.Q)), x[: game.Q.shape[-1]] ** 2) + own.sum(1)

    final = matvec(jnp.abs(diagonal(system.cost_T)), path.x[-1, : system.cost_T.shape[-1]] ** 2)
    each = system.samples.map(running, path.x[:-1], path.effort)
    return system.faded(jnp.concatenate([each, final[None]]))


def _sizes(system: DiscreteSystem, path: Path) -> Path:
    """Those of each state and control. A control that has cancelled to next to nothing is measured
    against a share of what would move a state."""
    x, B = largest(system.states(path.x), 0), _over_time(system.samples.terms.B)[:, : system.n]
    telling = jnp.min(jnp.where(B * x[:, None] > 0, ratio(x[:, None], B), jnp.inf), axis=1)
    telling = jnp.where(telling < jnp.inf, telling, 0) / min(len(system.ts), _LASTING)
    return Path(x, jnp.maximum(largest(path.effort, 0), system.eps ** (1 / 3) * telling))


def _over_time(term: Array) -> Array:
    return largest(term.reshape(-1, *term.shape[-3:]), 0)


def _relative(system: DiscreteSystem, solved: Solved, errors: _Errors) -> Array:
    """The largest of all relative errors; and that of each state and control at its own size."""
    n, eps = system.n, system.eps
    weights = largest(_over_time(system.samples.terms.Q)[:, :n, :n], (1, 2))
    # A heavy final weight must not hide an error of P at t0.
    P = lax.cummax(_largest_of(solved.law.first, solved.law.later, n))
    P = jnp.maximum(P, eps ** (1 / 3) * jnp.where(weights > 0, weights, P[1]))
    terms = _cost_sizes(system, solved.path)
    costs = ratio(abs(errors.costs) + eps * terms, jnp.maximum(abs(solved.costs), eps**0.5 * terms))
    moves = largest(errors.path.x[:, :n], 0), largest(errors.path.effort, 0)
    pairs = list(zip(moves, _sizes(system, solved.path), strict=True))
    overall = [
        largest(ratio(errors.P, P)),
        largest(costs),
        *(ratio(*map(largest, pair)) for pair in pairs),
    ]
    strict = jnp.maximum(*(largest(ratio(*pair)) for pair in pairs))
    return jnp.stack([largest(jnp.stack(overall)) + 2 * eps, strict])


def estimate(
    system: DiscreteSystem, solved: Solved, solve: Callable, limit: Scalar | float, probes: bool
) -> Scalar:
    """The relative error. `solve(system)` repeats the solve, unless `probes` show that error to be
    within the `limit`. A state or control that is small beside others never fails a solve."""
    system, solved, limit = lax.stop_gradient((system, solved, limit))

    def repeated() -> Array:
        def again(last: tuple[Count, Array]) -> tuple[Count, Array]:
            errors = _relative(system, solved, _repeated(system, solved, solve, last[0]))
            return last[0] + 1, jnp.maximum(last[1], errors)

        doubtful = lambda last: (last[0] == 0) | (last[0] < 3) & (last[1].max() > _FEW * system.eps)
        none = jnp.int32(0), jnp.zeros(2, system.dtype)
        return _REPEATED * while_loop(doubtful, again, none)[1]

    if probes:
        probed = _PROBED * _relative(system, solved, _probed(system, solved))
    overall, strict = if_any(probed[0] > limit, repeated, probed) if probes else repeated()
    return jnp.maximum(overall, jnp.minimum(strict, jnp.minimum(limit, system.eps**0.5) / 2))
