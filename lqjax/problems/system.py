"""The one form that the passes see: a homogeneous system with stacked players."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import identity_like, symmetric_part
from lqjax.linalg.products import combine, matmul, matvec
from lqjax.linalg.spectrum import is_semidefinite
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.games import Cooperation, players_of
from lqjax.problems.reductions import (
    cooperative_terms,
    stackelberg_terms,
    stackelberg_weight,
    zero_sum_terms,
)
from lqjax.problems.terms import Terms, stacked
from lqjax.shapes import Flag, Frame, Matrix, PerPlayer, Scalar, Times, Tree, Vector
from lqjax.tracing.primitives import if_any, settle
from lqjax.tracing.trees import entry, pick, put, take

_CONVEXITY_SAMPLES = 33


class Samples(eqx.Module):
    """Terms at several times. Only those that vary have a leading time axis."""

    terms: Terms
    ts: Times
    varies: tuple[bool, ...] = eqx.field(static=True)

    def _at(self, moving: list[Array]) -> Terms:
        return put(self.terms, moving, self.varies)

    def __getitem__(self, index: Array | int) -> Terms:
        read = (lambda a: a[index]) if isinstance(index, int) else lambda a: entry(a, index)
        return self._at([read(a) for a in pick(self.terms, self.varies)])

    def only(self, indices: np.ndarray | slice) -> "Samples":
        moving = take(pick(self.terms, self.varies), indices)
        return Samples(self._at(moving), self.ts[indices], self.varies)

    def map(self, function: Callable[..., Tree], *stacks: Tree) -> Tree:
        """`function(terms, *entries of stacks)` at each time."""
        at = lambda moving, *rest: function(self._at(moving), *rest)
        return jax.vmap(at, axis_size=len(self.ts))(pick(self.terms, self.varies), *stacks)

    def bad_time(self, suspected: Flag) -> Scalar:
        """The latest time at which a term is NaN or infinite, if that is `suspected`; else −∞."""
        frozen, never = lax.stop_gradient(self), jnp.full((), -jnp.inf, self.ts.dtype)
        finite = lambda terms: jnp.isfinite(sum(jnp.sum(0 * a) for a in pick(terms)))
        return if_any(
            suspected, lambda: jnp.max(jnp.where(frozen.map(finite), never, frozen.ts)), never
        )


class System(eqx.Module):
    """A problem in stacked form. Its state is the user's n states, then any added ones."""

    terms: TimeFunction
    QT: PerPlayer
    #: The players' final weights where their costs must be integrated; None where xᵀPx is the cost.
    cost_T: PerPlayer | None
    x0: Vector
    t0: Scalar
    T: Scalar
    #: Sorted; they may repeat, and lie outside the horizon.
    breaks: Times
    n: int = eqx.field(static=True)
    form: str = eqx.field(static=True)
    #: A coefficient may jump although no breakpoint is declared.
    rough: bool = eqx.field(static=True)
    #: What the first n states are measured from, if not zero.
    origin: Vector | None = None

    def replace(self, **changes: Any) -> "System":
        return dataclasses.replace(self, **changes)

    def between(self, t0: Scalar, T: Scalar, x0: Vector, QT: PerPlayer) -> "System":
        """A piece of the horizon, given x at its start and P at its end. It has no costs."""
        return self.replace(t0=t0, T=T, x0=x0, QT=QT, cost_T=None)

    @property
    def dtype(self) -> jnp.dtype:
        return self.QT.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def constant(self) -> bool:
        return self.terms.program.constant

    @property
    def linear(self) -> bool:
        """Whether the Riccati equation has a linear form in (U, V)."""
        return self.form != "feedback"

    @property
    def symmetric(self) -> bool:
        return self.form != "open_loop"

    @property
    def open_loop(self) -> bool:
        """Whether the equilibrium can outlive a pole of P."""
        return self.form in ("open_loop", "stackelberg")

    @property
    def width(self) -> int:
        """The size of the stacked matrix of the linear form."""
        return (len(self.QT) + 1) * len(self.x0)

    @property
    def span(self) -> Scalar:
        return lax.stop_gradient(self.T - self.t0)

    @property
    def time_scale(self) -> Scalar:
        """The size against which times are rounded."""
        return lax.stop_gradient(jnp.maximum(jnp.abs(self.t0), jnp.abs(self.T)))

    def at(self, t: Scalar, step_end: Scalar) -> Terms:
        """The terms at t, on the side of any jump where the step ending at `step_end` lies."""
        if not (len(self.breaks) or self.rough):
            return self.terms(t)
        breaks, now, t0, T = lax.stop_gradient((self.breaks, t, self.t0, self.T))
        before = jnp.max(jnp.where(breaks < step_end, breaks, -jnp.inf), initial=t0)
        after = jnp.min(jnp.where(breaks >= step_end, breaks, jnp.inf), initial=T)
        # A function's own switch may be a few roundings away from the declared time.
        margin = 8 * self.eps * self.time_scale
        return self.terms(t + (jnp.clip(now, before + margin, after - margin) - now))

    @property
    def varies(self) -> Terms:
        """For each term, whether it depends on the time."""
        return self.terms.program.structure.unflatten(self.terms.program.varies)

    def sample(self, ts: Times, step_end: Scalar | None = None) -> "Samples":
        """The terms at all of `ts`, in one vectorised call."""
        at = self.terms if step_end is None else lambda t: self.at(t, step_end)
        varies = self.terms.program.varies
        axes = [0 if moves else None for moves in varies]
        leaves = jax.vmap(lambda t: jax.tree.leaves(at(t)), out_axes=axes)(ts)
        return Samples(self.terms.program.structure.unflatten(leaves), ts, varies)

    def break_before(self, t: Scalar) -> Scalar:
        """The last breakpoint before t, or t0."""
        if not len(self.breaks):
            return self.t0
        found = self.breaks[jnp.maximum(jnp.sum(self.breaks < t) - 1, 0)]
        return jnp.where((found < t) & (found > self.t0), found, self.t0)

    def slopes(self, terms: Terms, U: Matrix, V: PerPlayer) -> tuple[Matrix, PerPlayer]:
        return terms.linear_field(U, V) if self.linear else terms.feedback_field(U, V)

    def field(self, terms: Terms, Y: Frame) -> Frame:
        return stacked(*self.slopes(terms, Y[0], Y[1:]))

    def riccati(self, terms: Terms, P: PerPlayer) -> PerPlayer:
        """P′."""
        dU, dV = self.slopes(terms, identity_like(P), P)
        return dV - matmul(P, settle(dU)) if self.linear else dV

    def riccati_of(self, Y: Frame, link: Matrix) -> PerPlayer:
        """P, given the inverse of U."""
        return settle(self.tidy(matmul(Y[1:], link) if self.linear else Y[1:]))

    def tidy(self, P: PerPlayer) -> PerPlayer:
        """P without any asymmetry that is only rounding."""
        return symmetric_part(P) if self.symmetric else P

    def states(self, x: Array) -> Array:
        """The user's states, from those along the last axis of x."""
        return x[..., : self.n] if self.origin is None else x[..., : self.n] + self.origin

    def visible(self, P: PerPlayer) -> PerPlayer:
        """The part of P that users see: each costate's dependence on their n states."""
        n, half = self.n, P.shape[-1] // 2
        if self.form == "stackelberg":
            return jnp.concatenate([P[..., :n, :n], P[..., half : half + n, :n]], axis=-3)
        return P[..., :n, :n]

    def final_cost(self) -> PerPlayer | None:
        """`cost_T` as a quadratic form in the whole state."""
        if self.cost_T is None:
            return None
        extra = (0, len(self.x0) - self.cost_T.shape[-1])
        return jnp.pad(self.cost_T, ((0, 0), extra, extra))

    def cost(self, P0: PerPlayer, cost_form: PerPlayer | None) -> Array:
        form = P0 if cost_form is None else cost_form
        return jnp.sum(matvec(form, self.x0) * self.x0, axis=-1)

    def is_convex(self) -> Flag:
        """Whether the one cost of a control problem with constant coefficients is convex."""
        n = self.n
        return self.terms(self.T).is_convex(n) & is_semidefinite(self.QT[:, :n, :n])

    def players_convex(self) -> Flag:
        """Whether all players' costs are convex, at a grid of times and between breakpoints."""
        own = lambda terms: terms if terms.game is None else terms.game
        varies, ts = own(self.varies), self.t0[None]
        if varies.Q or varies.H:
            between = jnp.clip((self.breaks[1:] + self.breaks[:-1]) / 2, self.t0, self.T)
            ts = jnp.concatenate([jnp.linspace(self.t0, self.T, _CONVEXITY_SAMPLES), between])
        running = self.sample(ts).map(lambda terms: own(terms).is_convex(self.n))
        final = self.QT if self.cost_T is None else self.cost_T
        return jnp.all(running) & is_semidefinite(final[:, : self.n, : self.n])

    def alone(self, player: Array) -> "System":
        """The control problem of `player` in an open-loop game when the rest stand still."""

        def terms(t: Scalar) -> Terms:
            joint = self.terms(t)
            game = joint if joint.game is None else joint.game
            return game.facing(player, jnp.zeros_like(game.G))

        assert self.cost_T is not None
        QT = self.cost_T[player[None]]
        x0 = jnp.zeros(QT.shape[-1], self.dtype)
        recorded = record(terms, self.dtype, lift=False)
        return self.replace(terms=recorded, QT=QT, cost_T=None, x0=x0, form="control")


def build_system(problem: LinearQuadratic) -> System:
    """Reduce a problem that has `T` and `x0`."""
    game, form = players_of(problem), problem._form()
    assert problem.T is not None and problem.x0 is not None
    t0, T, x0 = (jnp.asarray(a, game._dtype) for a in (problem.t0, problem.T, problem.x0))
    QT = game._terminal(T)
    cost_T = QT if form in ("open_loop", "stackelberg", "cooperative") else None
    if (origin := game._origin()) is not None:
        x0 -= origin
    if game._affine:
        x0 = jnp.append(x0, jnp.ones((), x0.dtype))
    reduce: Any = lambda terms: terms
    if form == "zero_sum":
        reduce, QT = zero_sum_terms, QT[:1]
    elif form == "stackelberg":
        reduce, QT, x0 = stackelberg_terms, stackelberg_weight(QT), jnp.pad(x0, (0, len(x0)))
    elif isinstance(problem, Cooperation):
        reduce = lambda terms: cooperative_terms(terms, problem.weights)
        QT = combine(problem.weights, QT)[None]
    terms = record(lambda t: reduce(game._terms(t)), x0.dtype, lift=False)
    breaks = jnp.concatenate([problem.breakpoints, *terms.knots]).astype(x0.dtype)
    breaks = breaks[:0] if terms.program.constant else jnp.sort(breaks)
    functions = jax.tree.leaves(game, is_leaf=lambda node: isinstance(node, TimeFunction))
    rough = any(isinstance(f, TimeFunction) and f.program.rough for f in functions)
    return System(terms, QT, cost_T, x0, t0, T, breaks, problem.n, form, rough, origin)
