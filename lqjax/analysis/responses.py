"""Strategies that are read on panels, and what a best response to them saves."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.magnus import gauss
from lqjax.linalg.products import combine, matvec, sum_of_products
from lqjax.passes.routes import automatic_pass, default_rtol
from lqjax.passes.stiff.collocation import differentiation, lagrange
from lqjax.passes.stiff.flow import collocate
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.breaks import VARIABLE_STEPS
from lqjax.problems.building import build_system
from lqjax.problems.functions import record
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.problems.watch import Plan
from lqjax.shapes import Flag, Matrices, Matrix, Scalar, Times
from lqjax.solving.values import Values
from lqjax.tracing import compilation
from lqjax.tracing.flow import scan
from lqjax.tracing.trees import is_staging, is_traced

_NODES, _WEIGHTS = gauss(8)
# The number of panels is rounded up to a multiple of this, since each is compiled.
_BATCH = 32


def panel_edges(game: LinearQuadratic, solved: LinearQuadratic, panels: int) -> Times:
    """Their edges. Each costs eight solves, so empty ones are dropped where they can be seen."""
    # A panel follows a ramp for one of its widths.
    plan = VARIABLE_STEPS._replace(density=1, tails=True, persistent=False)
    if is_staging() or is_traced((game, solved)):
        return _edges(game, solved, panels, plan._replace(switches=4 * panels, marks=panels))
    edges = np.asarray(_edges(game, solved, panels, plan))
    if len(edges) == panels + 1:
        return jnp.asarray(edges)
    distinct = np.unique(edges)
    return jnp.asarray(np.pad(distinct, (0, -len(distinct) % _BATCH), mode="edge"))


@compilation.jit(2, 3)
def _edges(game: LinearQuadratic, solved: LinearQuadratic, panels: int, plan: Plan) -> Times:
    """They are NaN if some switches found no room."""
    system, other = (build_system(problem, plan=plan) for problem in (game, solved))
    even = np.linspace(0, 1, panels + 1)[:-1]
    graded = (even**3 / (even**3 + (1 - even) ** 3)).astype(system.dtype)
    breaks = jnp.concatenate([system.breaks, other.breaks.astype(system.dtype)])
    inner = jnp.concatenate(
        [system.t0 + (system.T - system.t0) * graded, jnp.clip(breaks, system.t0, system.T)]
    )
    crowded = jnp.array([own.unlisted.exist for own in (system, other) if own.unlisted]).any()
    return jnp.where(crowded, jnp.nan, jnp.append(jnp.sort(inner), system.T))


def gains_of(game: LinearQuadratic, origin: Array | None, values: Values) -> Array:
    """Everybody's strategy at each time, as u = −gains (x − origin, 1)."""
    if game._form() in ("feedback", "zero_sum"):
        offset = -values.feedforward
        offset = offset if origin is None else offset + matvec(values.K, origin)
        rows = jnp.concatenate([values.K, offset[..., None]], axis=-1)
    else:
        rows = jnp.concatenate([0 * values.K, -values.u[..., None]], axis=-1)
    real, times = game._controls, rows.shape[:-2]
    gains = jnp.zeros((*times, real.size, game.n + 1), game._dtype)
    gains = gains.at[..., np.flatnonzero(real), :].set(rows.astype(game._dtype))
    return gains.reshape(*times, *real.shape, -1)


class Strategies(NamedTuple):
    """Everybody's u = −gains (x, 1), as a polynomial on each panel."""

    edges: Times
    gains: Array

    def __call__(self, t: Scalar) -> Matrices:
        panel = jnp.sum(self.edges[1:-1] < t)
        start, width = self.edges[panel], self.edges[panel + 1] - self.edges[panel]
        return combine(
            lagrange(_NODES, (t - start) / jnp.where(width > 0, width, 1)), self.gains[panel]
        )


def played(terms: Terms, strategies: Strategies, x0: Array) -> tuple[Array, Array]:
    """The state at T and at every node when all keep to their strategies, by collocation."""
    nodes = np.append(0, _NODES)
    slopes, last = (
        differentiation(nodes, _NODES)[:, 1:],
        differentiation(nodes, np.ones(1), 0)[0, 1:],
    )
    widths = jnp.diff(strategies.edges)[:, None, None, None]

    def across(x: Array, hF: Matrices) -> tuple[Array, Array]:
        changes = collocate(slopes, hF, x[:, None])[..., 0]
        return x + combine(last, changes), x + changes

    return scan(across, x0, widths * (terms.A - sum_of_products(terms.B, strategies.gains)))


def nodes_of(edges: Times) -> Array:
    return edges[:-1, None] + jnp.diff(edges)[:, None] * _NODES.astype(edges.dtype)[None]


def saving(
    base: System,
    facing: Callable[[Scalar], Terms],
    QT: Matrix,
    own: Strategies,
    x0: Array,
    x: Array,
) -> tuple[Scalar, Flag]:
    """What the best control of the problem that a player is `facing` saves over their `own`, which
    leads from `x0` through `x`; and whether a rare pass was deferred. These states end with 1."""
    edges, ts, dtype = own.edges, nodes_of(own.edges), own.edges.dtype
    function = record(facing, dtype, lift=False)
    system = System(
        function, QT[None], None, x0, base.t0, base.T, edges, len(QT) - 1, "control", False
    ).replace(rough=base.blind, clock=(edges,) if base.blind else None)
    knots = jnp.concatenate([edges[:1], ts.ravel(), edges[-1:]])
    best = automatic_pass(system, knots, jnp.asarray(default_rtol(system), dtype))

    def rate(terms: Terms, t: Scalar, P: Matrices, gain: Matrix, x: Array) -> Scalar:
        # Completing the square: any strategy costs this much more than the best one.
        miss = matvec(gain - terms.gain(P)[0], x)
        factor = 1 if terms.discount is None else jnp.exp(-terms.discount[0] * (t - base.t0))
        return factor * jnp.sum(miss * matvec(terms.R[0], miss))

    flat = [a.reshape(ts.size, *a.shape[2:]) for a in (own.gains, x)]
    rates = system.sample(ts.ravel()).map(rate, ts.ravel(), best.P[1:-1], *flat).reshape(ts.shape)
    total = jnp.sum(jnp.diff(edges)[:, None] * _WEIGHTS.astype(dtype) * rates)
    failed = jnp.where(best.report.escaped, jnp.inf, jnp.nan)
    return jnp.where(best.report.ok, total, failed), best.report.deferred
