"""The implicit forward pass for x and the costs, and the whole stiff route."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.products import combine, matmul
from lqjax.passes.adaptive import Move, Walk, march
from lqjax.passes.controller import Verdict
from lqjax.passes.saving import Path
from lqjax.passes.stiff.collocation import STAGES, Pieces, allowed_error, defect_size, radau
from lqjax.passes.stiff.riccati import Progress, riccati_pieces
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrices, Scalar, Times, Tree
from lqjax.tracing.trees import entry, select

# Under `jit` every solve reserves the tables, used or not, and large ones slow it down.
_TABLE_BYTES = 4e6


def collocate(slopes: np.ndarray, hF: Matrices, x: Matrices) -> Matrices:
    """The changes from x to the stages of x′ = Fx, given h·F there and the scheme's `slopes`."""
    stages, n, _ = hF.shape
    own = np.eye(stages, dtype=hF.dtype)[:, None, :, None] * hF[:, :, None, :]
    matrix = jnp.kron(slopes.astype(hF.dtype), identity_like(hF)) - own.reshape(stages * n, -1)
    return solve(matrix, matmul(hF, x).reshape(stages * n, -1)).reshape(stages, n, -1)


class _State(Walk):
    """Its steps stay inside those of the backward pass, and so inside the breakpoints."""

    system: System
    riccati: Pieces
    #: The number of pieces of P; zero if the backward pass failed.
    count: Count
    rtol: Scalar
    capacity: int = eqx.field(static=True)

    def start(self, settings: None) -> Tree:
        system = self.system
        # A second, generic state makes the steps serve derivatives in x0 as well.
        generic = jnp.cos(jnp.arange(len(system.x0), dtype=system.dtype))
        x = jnp.stack([system.x0, generic], axis=1)
        cost = Path.blank(system, system.t0[None]).cost
        control = (Progress.start(system), self.count - 1, jnp.zeros(2, system.dtype))
        return (system.t0, x, cost), control, Pieces.empty(self.capacity + 1, system.x0)

    def running(self, control: Tree) -> Flag:
        return (self.count > 0) & control[0].within(self.capacity)

    def step(self, carry: Tree, control: Tree) -> Move:
        system, rule, (t, x, cost), (progress, piece, peak) = self.system, radau(), carry, control
        index, pace = jnp.maximum(piece, 0), progress.pace
        late, lands = pace.towards(t, entry(self.riccati.start, index))
        h = late - t
        ts = t + h * np.append(rule.c, rule.probes).astype(h.dtype)
        terms, P = system.sample(ts, late), self.riccati.within(index, ts)
        hF = h * terms.map(Terms.closed_loop, P)
        Z = collocate(rule.slopes, hF[:STAGES], x)

        probed = x + combine(rule.probe_changes, Z)
        defects = combine(rule.probe_slopes, Z) - matmul(hF[STAGES:], probed)
        damping = float(rule.shifts[0].real) * identity_like(hF) - hF[STAGES:]
        errors = solve(*lax.stop_gradient((damping, defects)))[:, : system.n]
        error = defect_size(largest(errors, axis=1))
        size = largest(lax.stop_gradient(x + Z)[:, : system.n], axis=(0, 1))
        size = jnp.maximum(size, largest(lax.stop_gradient(x)[: system.n], axis=0))
        if system.origin is not None:
            size += 1e-4 * largest(system.origin) * np.array([1, 0], size.dtype)
        higher = jnp.maximum(peak, size)
        tolerance = allowed_error(self.rtol, pace.report.steps) + 64 * system.eps
        load = largest(ratio(error, tolerance * jnp.maximum(size, 1e-4 * higher)))
        verdict = Verdict(
            h, load, jnp.asarray(True), jnp.asarray(False), terms.bad_time(~jnp.isfinite(load))
        )
        accepted, after = pace.judge(system, t, verdict, STAGES + 1, STAGES + 2)

        if system.cost_T is not None:
            rates = terms.only(slice(STAGES)).map(_cost_rate, P[:STAGES], (x + Z)[..., :1])
            cost += h * combine(rule.weights, rates)
        progress = progress.after(accepted, after, lands & (piece == 0), ratio(error, higher)[0])
        control = (progress, *select(accepted, (piece - lands, higher), (piece, peak)))
        row = Pieces.single(t, late, x[:, 0], Z[..., 0])
        return Move((late, x + Z[-1], cost), control, accepted, pace.report.steps, row)


def _cost_rate(terms: Terms, P: Matrices, x: Matrices) -> Array:
    return terms.running_cost(x, matmul(terms.gain(P), x))[:, 0, 0]


def stiff_path(system: System, knots: Times, rtol: Scalar, stiffness: Scalar) -> Path:
    """Solve by Radau collocation, giving up once explicit steps would have been cheaper."""
    row = (STAGES + 1) * system.QT.size * system.dtype.itemsize
    extra = 32 * len(system.breaks)
    capacity = int(np.clip(_TABLE_BYTES / row, 384, 2048)) + min(
        extra, int(64 * _TABLE_BYTES / row)
    )
    budget = jnp.minimum(384 + extra + stiffness / 8, capacity).astype(jnp.int32)
    riccati, P0, report = riccati_pieces(system, rtol, budget, capacity)
    count = jnp.where(report.ok, report.steps, 0)
    (t, x, cost), states, control, _ = march(_State(system, riccati, count, rtol, 6 * capacity))
    forward = control[0].report(t)
    final = system.final_cost()
    cost = (
        system.cost(P0, None)
        if final is None
        else cost + system.replace(x0=x[:, 0]).cost(P0, final)
    )
    P = system.tidy(riccati.at(knots, report.steps, -1))
    report = report.erring(forward.error + 64 * system.eps).failing(forward.cause, forward.time)
    report = report.counting(forward.steps, forward.evaluations)
    return Path(P, states.at(knots, forward.steps, 1), cost, jnp.zeros_like(P0), report)
