"""The passes of discrete time: one `scan` backward for the law, and one forward for the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import strided_diagonal
from lqjax.linalg.products import congruence, matmul, sum_of_products
from lqjax.linalg.spectrum import definite_inverse, is_semidefinite
from lqjax.passes.discrete.step import Pivots, retreat, retreat_alone
from lqjax.passes.shared.report import Cause, Report, first_cause
from lqjax.problems.discrete import DiscreteSystem
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, Matrix, PerPlayer
from lqjax.tracing.flow import if_any


class Law(NamedTuple):
    #: P before each step and at the end; each step's gains.
    P: Array
    K: Array
    pivots: Pivots
    #: What `rounding` reads, so that P is stored only if a user reads it: P at t0, and its diagonal
    #: after each step. With one cost, also H⁻¹ and the terms of the diagonal of FᵀPF.
    first: PerPlayer
    later: Array
    inverse: Matrices | None
    carried: Array | None


class Path(NamedTuple):
    #: The whole state before each step and at the end; and minus each step's padded controls.
    x: Array
    effort: Array


def backward(system: DiscreteSystem) -> Law:
    def step(P: PerPlayer, terms: Terms, _: None) -> tuple[PerPlayer, Law]:
        own, later = retreat(system.form, terms, P), strided_diagonal(lax.stop_gradient(P))
        carried = matmul(abs(later), lax.stop_gradient(own.F) ** 2)[0] if len(P) == 1 else None
        return own.P, Law(own.P, own.K, own.pivots, None, later, own.inverse, carried)  # type: ignore[arg-type]

    first, law = system.scan(step, system.QT, reverse=True)
    return law._replace(P=jnp.concatenate([law.P, system.QT[None]]), first=first)


def forward(system: DiscreteSystem, K: Array, starts: Matrix) -> Path:
    """From each column of `starts`. The path has those along a last axis."""

    def step(x: Matrix, terms: Terms, K: Matrices) -> tuple[Matrix, Path]:
        effort = matmul(K, x, settled=True)
        return matmul(terms.A, x) - sum_of_products(terms.B, effort), Path(x, effort)

    last, path = system.scan(step, starts, K)
    return path._replace(x=jnp.concatenate([path.x, last[None]]))


def path_from_start(system: DiscreteSystem, law: Law) -> Path:
    return Path(*(a[..., 0] for a in forward(system, law.K, system.x0[:, None])))


def costs_along(system: DiscreteSystem, path: Path) -> Array:
    """Those that are reported. Their sum keeps its digits where xᵀPx would not."""
    running = lambda terms, x, effort: terms.running_cost(x[:, None], effort[..., None])[:, 0, 0]
    end = path.x[-1, : system.cost_T.shape[-1]]
    final = congruence(system.cost_T, end[:, None])[:, 0, 0]
    each = system.samples.map(running, path.x[:-1], path.effort)
    return system.faded(jnp.concatenate([each, final[None]]))


def closed_loops(system: DiscreteSystem, law: Law) -> Matrices:
    return system.samples.map(lambda terms, K: terms.A - sum_of_products(terms.B, K), law.K)


def convex_players(terms: Terms, QT: PerPlayer) -> Array:
    """Those whose own cost of this step and of the end is convex, and strictly so in u."""
    R_inverse = definite_inverse(terms.R)
    curvature = Terms.build(terms.A, terms.B, terms.Q, terms.R, R_inverse, terms.N).curvature()
    return is_semidefinite(curvature) & is_semidefinite(QT) & ~jnp.isnan(R_inverse).any((1, 2))


def _own_minima(system: DiscreteSystem) -> Array:
    """For each step of an open-loop game, whether each player has one. The recursion of a convex
    player is not asked, since it overflows where only others control an unstable mode."""
    n, system = system.n, lax.stop_gradient(system)
    own, QT = system.changed(lambda terms: terms.leading(n)), system.QT[:, :n, :n]
    own_steps = own.replace(ts=own.ts[:1]) if own.function.program.constant else own
    convex = own_steps.samples.map(lambda terms: convex_players(terms, QT)).all(0)
    step = lambda P, terms, _: retreat_alone(terms, P)
    recursion = lambda: own.scan(step, QT, reverse=True)[1] | convex
    return if_any(~convex.all(), recursion, jnp.ones((len(own.ts), len(QT)), bool))


def report_on(system: DiscreteSystem, law: Law) -> Report:
    """It names the first step that the recursion has failed at, which is the latest."""
    pivots, count = law.pivots, len(system.ts)
    if system.form == "open_loop":
        pivots = pivots._replace(definite=_own_minima(system))
    failed = ~(pivots.definite.all(1) & pivots.regular & pivots.finite)
    step = jnp.max(jnp.where(failed, jnp.arange(count, dtype=jnp.int32), 0))
    cause = first_cause(
        (~pivots.finite[step], Cause.OVERFLOW),
        (~pivots.definite[step].all(), Cause.NO_MINIMUM),
        (~pivots.regular[step], Cause.SINGULAR_STEP),
    )
    report = Report.blank(system.dtype).counting(count, count).failing(cause, system.ts[step])
    return report._replace(row=jnp.argmin(pivots.definite[step]).astype(jnp.int32))
