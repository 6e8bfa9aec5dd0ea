"""The implicit forward pass, for the transition matrices and the costs; and the stiff route.

A fast transient needs short steps only until it has died out, which only a forward pass can see.
So each transition matrix is accurate on the states that can occur, not on all.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.products import combine, congruence, matmul, sum_of_products
from lqjax.passes.adaptive import AdaptivePass, Attempt, State, integrate
from lqjax.passes.controller import StepSizeController, Trial
from lqjax.passes.report import Cause, Report, first_cause
from lqjax.passes.saving import Rows
from lqjax.passes.step import Front
from lqjax.passes.stiff.collocation import STAGES, Piece, allowed_error, defect_size, radau
from lqjax.passes.stiff.covariance import Covariance
from lqjax.passes.stiff.riccati import riccati_pieces
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrices, Matrix, PerPlayer, Scalar, Times
from lqjax.tracing.trees import entry, present, select, take

# Under `jit` every solve reserves the table of P, used or not, and a large one slows it down.
TABLE_BYTES = 4e6


def collocate(slopes: np.ndarray, hF: Matrices, x: Matrices) -> Matrices:
    """The changes from x to the stages of x′ = Fx, given h·F there and the scheme's `slopes`."""
    stages, n, _ = hF.shape
    own = np.eye(stages, dtype=hF.dtype)[:, None, :, None] * hF[:, :, None, :]
    mixed = slopes.astype(hF.dtype)[:, None, :, None] * identity_like(hF)[:, None, :]
    matrix = (mixed - own).reshape(stages * n, -1)
    return solve(matrix, matmul(hF, x).reshape(stages * n, -1)).reshape(stages, n, -1)


class _Carry(NamedTuple):
    t: Scalar
    #: The transition matrices from t0, and from the last knot; and P at that knot.
    X: Matrix
    link: Matrix
    P: PerPlayer
    #: The costs so far, as forms in x(t0).
    cost_form: PerPlayer | None
    covariance: Covariance | None


class _Control(NamedTuple):
    controller: StepSizeController
    #: The last knot reached, whether the pass stands on it, and the current piece of P.
    knot: Count
    on_knot: Flag
    piece: Count
    #: The sum of the squares of the steps' relative errors.
    squares: Scalar
    #: The largest size of each column of X.
    peak: Array
    link_error: Matrix
    noise_floor: Array | None


class _Collocated(NamedTuple):
    """A step of x′ = Fx from the identity."""

    early: Scalar
    h: Scalar
    #: At the stages, and then the probes.
    ts: Times
    terms: Samples
    P: Array
    F: Matrices
    #: From the start to each stage.
    flows: Matrices

    @classmethod
    def take(cls, system: System, piece: Piece, early: Scalar, late: Scalar) -> "_Collocated":
        rule, h, identity = radau(), late - early, identity_like(piece.P)
        ts = early + h * np.append(rule.c, rule.probes).astype(h.dtype)
        terms, P = system.sample(ts, late), piece.at(ts)
        F = terms.map(Terms.closed_loop, P)
        return cls(
            early, h, ts, terms, P, F, identity + collocate(rule.slopes, h * F[:STAGES], identity)
        )

    def errors(self, P_error: PerPlayer) -> tuple[Matrices, Matrix]:
        """The errors that the defects at the probes show, and that from an error of P."""
        rule, identity, hF = radau(), identity_like(self.F), self.h * self.F[STAGES:]
        changes, middle = self.flows - identity, self.terms[STAGES + 1]
        probed = identity + combine(rule.probe_changes, changes)
        defects = combine(rule.probe_slopes, changes) - matmul(hF, probed)
        # An error of P moves the gains, and so acts as one more defect.
        push = -self.h * sum_of_products(
            middle.B, middle.effort(0 * identity, matmul(P_error, probed[1]))
        )
        shift = float(rule.shifts[0].real)
        damping = shift * identity - jnp.concatenate([hF, hF[-1:]])
        errors = solve(damping, jnp.concatenate([defects, shift * push[None]]))
        return errors[:2], errors[2]


class _Transitions(AdaptivePass[_Carry, _Control, Rows]):
    """Its steps stay inside those of the backward pass, and so inside the breakpoints."""

    system: System
    knots: Times
    pieces: Array
    #: The number of pieces; zero if the backward pass failed.
    count: Count
    rtol: Scalar
    blank: Rows
    budget: int = eqx.field(static=True)

    def start(self, settings: None) -> State[_Carry, _Control, Rows]:
        system, identity, final = self.system, identity_like(self.system.QT), self.system.cost_T
        cost_form = None if final is None else jnp.zeros((len(final), *identity.shape), final.dtype)
        controller, zero = StepSizeController.start(system, system.t0), 0 * identity
        control = _Control(
            controller,
            jnp.int32(0),
            jnp.asarray(True),
            self.count,
            zero[0, 0],
            zero[0],
            zero,
            zero[0, :1] if system.noisy else None,
        )
        covariance = Covariance(zero, zero, present(cost_form)[:, 0, 0]) if system.noisy else None
        carry = _Carry(system.t0, identity, identity, system.QT, cost_form, covariance)
        return State(carry, control, self.blank)

    def finished(self, control: _Control) -> Flag:
        return control.knot == len(self.knots) - 1

    def running(self, control: _Control) -> Flag:
        progress = control.controller.progress
        within = progress.ok & (progress.steps < self.budget)
        return (self.count > 0) & within & ~self.finished(control)

    def step(self, settings: None, carry: _Carry, control: _Control) -> Attempt:
        system, identity = self.system, identity_like(carry.X)
        piece = Piece.of(entry(self.pieces, jnp.maximum(control.piece, 1)), system.QT)
        knot = entry(self.knots, jnp.minimum(control.knot + 1, len(self.knots) - 1))
        early, end = (system.anchored(t, self.knots) for t in (carry.t, piece.late))
        late, lands = control.controller.towards(early, jnp.where(knot <= end, knot, end))
        step = _Collocated.take(system, piece, early, late)
        X, link = matmul(step.flows[-1], jnp.stack([carry.X, carry.link]))
        P_knot = jnp.where(control.on_knot, step.P[STAGES], carry.P)
        moved, control, noise_ratio = self._with_costs(step, carry, control)
        moved = moved._replace(t=late, X=X, link=link, P=P_knot)
        accepted, after = self._judge(
            control, *lax.stop_gradient((step, piece, carry, moved, noise_ratio))
        )

        arrives, leaves = lands & (knot <= end), lands & (end <= knot)
        P_error = largest(system.visible(piece.error)) + piece.interior_error
        row = Rows(P_knot, link, after.link_error, P_error)
        if (covariance := moved.covariance) is not None:
            row = row._replace(spread=covariance.spread)
            moved = moved._replace(covariance=covariance.restarted(link, arrives))
        link, link_error = select(arrives, (identity, 0 * identity), (link, after.link_error))
        stayed = control._replace(controller=after.controller, peak=after.peak)
        after = after._replace(
            knot=control.knot + arrives,
            on_knot=arrives,
            piece=control.piece - leaves,
            link_error=link_error,
        )
        first_row = control.knot + len(self.blank.P) - len(self.knots)
        return Attempt(
            moved._replace(link=link),
            select(accepted, after, stayed),
            accepted,
            first_row,
            take(row, None),
        )

    def _with_costs(
        self, step: _Collocated, carry: _Carry, control: _Control
    ) -> tuple[_Carry, _Control, Scalar]:
        """The costs and the covariance after `step`; and the latter's error over that allowed."""
        system = self.system
        if carry.cost_form is None:
            return carry, control, 0 * step.h
        rates = step.terms.only(slice(STAGES)).map(_cost_rate, step.P[:STAGES])
        rates = system.faded(rates, step.ts[:STAGES] - system.t0)
        over_step = step.h * combine(radau().weights, congruence(rates, step.flows[:, None]))
        moved = carry._replace(cost_form=carry.cost_form + congruence(over_step, carry.X))
        if carry.covariance is None:
            return moved, control, 0 * step.h
        links, allowed = matmul(step.flows, carry.link), (self.rtol / 100, control.noise_floor)
        covariance, error_ratio, floor = carry.covariance.advanced(
            system, step.terms, step.F, step.h, links, rates, allowed
        )
        return (
            moved._replace(covariance=covariance),
            control._replace(noise_floor=floor),
            error_ratio,
        )

    def _judge(
        self,
        control: _Control,
        step: _Collocated,
        piece: Piece,
        old: _Carry,
        new: _Carry,
        noise_ratio: Scalar,
    ) -> tuple[Flag, _Control]:
        """Whether to accept `step`, by its error in each column of X."""
        system, n = lax.stop_gradient(self.system), self.system.n
        # Noise excites every state anew, so with it each link must be accurate on all of them.
        before, after = (old.link, new.link) if system.noisy else (old.X, new.X)
        own_errors, inherited = step.errors(piece.error)
        columns = jnp.concatenate([matmul(own_errors, before), jnp.stack([before, after])])
        sizes = largest(columns[:, :n], axis=1)
        error, size = defect_size(sizes[:2]), sizes[2:].max(axis=0)
        if system.origin is not None:
            size = size.at[n].add(1e-4 * largest(system.origin))
        # Even a rejected step shows what a column that starts from zero will reach.
        peak = jnp.where(jnp.isfinite(size), jnp.maximum(control.peak, size), control.peak)
        tolerance = allowed_error(self.rtol, control.controller.progress.steps) + 64 * system.eps
        scales = jnp.stack([tolerance * jnp.maximum(size, 1e-4 * peak), peak])
        error_ratio, relative = largest(ratio(error, scales), axis=1)
        trial = Trial(
            step.early, step.h, jnp.maximum(error_ratio, noise_ratio), step.terms.bad_time()
        )
        accepted, controller = control.controller.adapt(system, trial, STAGES + 1)
        link_error = matmul(step.flows[-1], control.link_error) + matmul(inherited, old.link)
        squares = control.squares + relative**2
        return accepted, control._replace(
            controller=controller, squares=squares, peak=peak, link_error=link_error
        )


def _cost_rate(terms: Terms, P: Matrices) -> Array:
    return terms.running_cost(identity_like(P), terms.gain(P))


def stiff_sweep(
    system: System, knots: Times, rtol: Scalar, stiffness: Scalar, blank: Rows
) -> tuple[Rows, Front, Report]:
    """Fill the table `blank` by collocation, unless explicit steps turn out to be cheaper."""
    rows = TABLE_BYTES / (Piece.width(system.QT) * system.dtype.itemsize)
    extra = 32 * len(system.breaks)
    capacity = int(np.clip(rows, 384, 2048)) + min(extra, int(64 * rows))
    budget = jnp.minimum(384 + extra + stiffness / 8, capacity).astype(jnp.int32)
    pieces, P0, report = riccati_pieces(system, rtol, budget, capacity)
    count = jnp.where(report.ok, report.steps, 0)
    pass_ = _Transitions(
        system,
        knots,
        pieces,
        count,
        rtol,
        blank,
        6 * capacity + (256 if system.noisy else 32) * len(knots),
    )
    carry, control, table = integrate(pass_).state
    progress, final = control.controller.progress, system.final_cost()
    report = report.failing(progress.cause, progress.time)
    report = report.failing(first_cause((~pass_.finished(control), Cause.TOO_MANY_STEPS)), carry.t)
    report = report.erring(jnp.sqrt(control.squares) + 64 * system.eps)
    report = report.counting(progress.steps, progress.attempts * (STAGES + 2))
    if final is None:
        return table, Front(P0, None), report
    final, noise = system.faded(final, system.T - system.t0), carry.covariance
    noise_cost = (
        None if noise is None else noise.cost + jnp.sum(final * noise.before, axis=(-2, -1))
    )
    return table, Front(P0, carry.cost_form + congruence(final, carry.X), noise_cost), report
