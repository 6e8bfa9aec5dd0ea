"""The one form that the passes see: a homogeneous system with stacked players."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.arrow import dense_apply
from lqjax.linalg.entries import identity_like, last_failure, symmetric_part
from lqjax.linalg.products import calls_library, matmul, matvec
from lqjax.problems.aim import Constraint
from lqjax.problems.breaks import Breaks
from lqjax.problems.functions import TimeFunction, record
from lqjax.problems.switches import MARGIN, Unlisted
from lqjax.problems.terms import Terms, in_parts, stacked
from lqjax.shapes import (
    Count,
    Flag,
    Frame,
    Matrices,
    Matrix,
    PerPlayer,
    Scalar,
    Times,
    Tree,
    Vector,
)
from lqjax.tracing.primitives import settle
from lqjax.tracing.rules import anchored, is_perturbed
from lqjax.tracing.trees import entry, pick, put, take

# Up to so many times are compared one by one.
_FEW_BREAKS = 64


def _before(times: Times, t: Array) -> Array:
    """How many of the sorted `times` are before t."""
    method = "compare_all" if len(times) <= _FEW_BREAKS else "scan_unrolled"
    return jnp.searchsorted(*lax.stop_gradient((times, t)), method=method)


class Samples(eqx.Module):
    """Terms at several times. Only those that vary have a leading time axis."""

    terms: Terms
    ts: Times
    varies: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, function: TimeFunction, ts: Times, at: Callable | None = None) -> "Samples":
        """In one vectorised call of the `function`, or of `at`, which reads it."""
        varies, read = function.program.varies, at or function
        axes = [0 if moves else None for moves in varies]
        leaves = jax.vmap(lambda t: jax.tree.leaves(read(t)), out_axes=axes)(ts)
        return cls(function.program.structure.unflatten(leaves), ts, varies)

    def at(self, moving: list[Array]) -> Terms:
        """The terms at one time, given those that vary."""
        return put(self.terms, moving, self.varies)

    def moving(self) -> list[Array]:
        return pick(self.terms, self.varies)

    def __getitem__(self, index: Array | int) -> Terms:
        read = (lambda a: a[index]) if isinstance(index, int) else lambda a: entry(a, index)
        return self.at([read(a) for a in self.moving()])

    def only(self, indices: np.ndarray | slice) -> "Samples":
        moving = take(self.moving(), indices)
        return Samples(self.at(moving), self.ts[indices], self.varies)

    def map(self, function: Callable[..., Tree], *stacks: Tree) -> Tree:
        """`function(terms, *entries of stacks)` at each time."""
        at = lambda moving, *rest: function(self.at(moving), *rest)
        return jax.vmap(at, axis_size=len(self.ts))(self.moving(), *stacks)

    def bad_time(self, constants: bool = False) -> Scalar:
        """The latest time at which a varying term, or with `constants` any, is not finite."""
        ts, latest = lax.stop_gradient(self.ts), jnp.full((), -jnp.inf, self.ts.dtype)
        for term, varies in zip(jax.tree.leaves(self.terms), self.varies, strict=True):
            if varies or constants:
                finite = jnp.isfinite(term if varies else term[None])
                latest = jnp.maximum(latest, last_failure(finite, ts if varies else ts[-1:]))
        return latest


class System(eqx.Module):
    """A problem in stacked form. Its state is the user's n states, then any added ones."""

    function: TimeFunction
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
    #: A coefficient may jump or kink.
    rough: bool = eqx.field(static=True)
    #: What the first n states are measured from, if not zero.
    origin: Vector | None = None
    #: The state after the first n is the constant 1.
    affine: bool = eqx.field(static=True, default=False)
    #: Which players take part, if not all.
    playing: Array | None = None
    #: The discount rate of each cost that is integrated.
    discount: Array | None = None
    #: With a target, the last states give its multipliers, and x0 leaves them open.
    target: Constraint | None = None
    xT: Array | None = None
    #: It stands for a problem with a target, whose path can outlive a pole of P.
    constrained: bool = eqx.field(static=True, default=False)
    #: Only its P is wanted.
    law_only: bool = eqx.field(static=True, default=False)
    #: If a coefficient cannot be read: the times whose derivatives move those at which it is
    #: sampled. A switch's does not, since it is fenced in by two breaks that stand still.
    clock: tuple[Array, ...] | None = None
    #: The switches that found no room among the breaks. None if none were sought.
    unlisted: Unlisted | None = None
    #: The `time_scale` at which they were sought. A piece of the horizon may have a smaller one.
    search_scale: Scalar | None = None
    #: How many of the last breaks are seldom inside the horizon.
    spare_breaks: int = eqx.field(static=True, default=0)
    #: It stands for a `Reduced` game, so its stacked players are not the real ones.
    reduced: bool = eqx.field(static=True, default=False)
    #: In a population's game, P is one matrix `in_parts` about this column.
    split: int | None = eqx.field(static=True, default=None)

    def replace(self, **changes: Any) -> "System":
        return dataclasses.replace(self, **changes)

    @property
    def blind(self) -> bool:
        """Whether a coefficient may switch at times that could not be read from it."""
        return self.clock is not None

    def read_at(self, ts: Array | None) -> "System":
        """This system, with outputs at these times."""
        return self if self.clock is None or ts is None else self.replace(clock=(*self.clock, ts))

    def with_breaks(self, breaks: Breaks) -> "System":
        return self.replace(
            breaks=breaks.times,
            unlisted=breaks.unlisted,
            search_scale=None if breaks.unlisted is None else self.time_scale,
            spare_breaks=breaks.spare,
        )

    def apart_from(self, knots: Times) -> "System":
        """With moving breaks a rounding after any knot that they are on, since the end of a step
        can follow only one of the two."""
        if not len(self.breaks):
            return self
        breaks, knots = lax.stop_gradient((self.breaks, knots))
        met = knots[jnp.minimum(_before(knots, breaks), len(knots) - 1)] == breaks
        met &= is_perturbed(self.breaks) & (breaks < self.T)
        return self.replace(breaks=self.breaks + jnp.where(met, self.eps * self.time_scale, 0))

    @property
    def break_count(self) -> Count | int:
        """The number of breaks, less the room that no switch has taken."""
        return len(self.breaks) if self.unlisted is None else _before(self.breaks, self.T)

    def without_spare_breaks(self) -> "System":
        return self.replace(breaks=self.breaks[: -self.spare_breaks or None], spare_breaks=0)

    def between(self, t0: Scalar, T: Scalar, x0: Vector, QT: PerPlayer) -> "System":
        """A piece of the horizon, given x at its start and P at its end. It has no costs."""
        return self.replace(t0=t0, T=T, x0=x0, QT=QT, cost_T=None, target=None, xT=None)

    def unstarted(self) -> "System":
        """What a backward pass needs."""
        return self.replace(x0=None, xT=None)

    def with_only(self, playing: Array, alone: Flag) -> "System":
        """The game in which the others stand still. For one player, that is their own problem;
        if they are `alone`, a very heavy final weight stands for their target."""
        QT = self.QT
        if self.target is not None:
            QT += jnp.where(alone, self.eps**-0.5, 0).astype(QT.dtype) * self.target.penalty
        return self.replace(playing=playing, QT=jnp.where(playing[:, None, None], QT, 0))

    def as_nash(self) -> "System":
        """The open-loop Nash game of the players whose costs this system reports."""
        function = record(lambda t: self.terms(t).game, self.dtype, lift=False)
        return self.replace(function=function, QT=self.cost_T, form="open_loop").unstarted()

    def terms(self, t: Scalar) -> Terms:
        t = t if self.clock is None else anchored(t, self.clock)
        return (
            self.function(t) if self.playing is None else self.function(t).with_only(self.playing)
        )

    def anchored(self, t: Scalar, knots: Times | None = None) -> Scalar:
        """A time that a pass has reached. It moves only if the horizon, a break or a knot does."""
        return anchored(t, (self.t0, self.T, self.breaks, knots))

    @property
    def size(self) -> int:
        """The number of states, with any added ones."""
        return self.QT.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.QT.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def constant(self) -> bool:
        return self.function.program.constant

    @property
    def linear(self) -> bool:
        """Whether the Riccati equation has a linear form in (U, V)."""
        return self.form != "feedback"

    @property
    def symmetric(self) -> bool:
        return self.form != "open_loop"

    @property
    def crosses_poles(self) -> bool:
        """Whether the equilibrium can outlive a pole of P."""
        return not self.noisy and (self.constrained or self.form in ("open_loop", "stackelberg"))

    @property
    def has_saddles(self) -> bool:
        """Whether a solution of the equations may fail to be each player's minimum."""
        own_costs = self.form == "open_loop" and not self.reduced
        return self.target is not None or (own_costs and not self.constrained)

    @property
    def hamiltonian(self) -> bool:
        return self.symmetric and self.varies.discount is None

    @property
    def noisy(self) -> bool:
        return self.varies.noise is not None

    @property
    def width(self) -> int:
        """The size of the stacked matrix of the linear form."""
        return (len(self.QT) + 1) * self.size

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
        if len(breaks) > _FEW_BREAKS:
            first = jnp.clip(_before(breaks, step_end) - 1, 0, len(breaks) - 2)
            breaks = lax.dynamic_slice_in_dim(breaks, first, 2)
        before = jnp.max(jnp.where(breaks < step_end, breaks, -jnp.inf), initial=t0)
        after = jnp.min(jnp.where(breaks >= step_end, breaks, jnp.inf), initial=T)
        scale = self.time_scale if self.search_scale is None else self.search_scale
        margin = MARGIN * self.eps * scale
        return self.terms(t + (jnp.clip(now, before + margin, after - margin) - now))

    @property
    def varies(self) -> Terms:
        """For each term, whether it depends on the time."""
        return self.function.program.structure.unflatten(self.function.program.varies)

    def sample(self, ts: Times, step_end: Scalar | None = None) -> "Samples":
        """The terms at all of `ts`."""
        at = self.terms if step_end is None else lambda t: self.at(t, step_end)
        return Samples.of(self.function, ts, at)

    def break_before(self, t: Scalar) -> Scalar:
        """The last breakpoint before t, or t0."""
        if not len(self.breaks):
            return self.t0
        found = self.breaks[jnp.maximum(_before(self.breaks, t) - 1, 0)]
        return jnp.where((found < t) & (found > self.t0), found, self.t0)

    def slopes(self, terms: Terms, U: Matrix, V: PerPlayer) -> tuple[Matrix, PerPlayer]:
        if self.linear or self.split is None:
            return terms.linear_field(U, V) if self.linear else terms.feedback_field(U, V)
        dU, dP = terms.typical_field(U, V)
        return dU, in_parts(dP, self.split)

    def effort(self, terms: Terms, Y: Frame) -> Matrices:
        """Minus the controls that go with a frame's states."""
        return terms.effort(Y[0], Y[1:]) if self.linear else matmul(terms.gain(Y[1:]), Y[0])

    def faded(self, forms: Matrices, delay: Array) -> Matrices:
        """The players' `forms`, discounted over a `delay`; or a stack of them, over one each."""
        if self.discount is None:
            return forms
        return jnp.exp(-delay[..., None] * self.discount)[..., None, None] * forms

    def field(self, terms: Terms, Y: Frame) -> Frame:
        if self.linear and len(self.QT) <= 2 and calls_library(self.size):
            # One large product then beats five small ones.
            return dense_apply(terms.generator().dense(), Y)
        return stacked(*self.slopes(terms, Y[0], Y[1:]))

    def riccati(self, terms: Terms, P: PerPlayer) -> PerPlayer:
        """P′."""
        dU, dV = self.slopes(terms, identity_like(P), P)
        return dV - matmul(P, settle(dU)) if self.linear else dV

    def settling(self, terms: Terms, P: PerPlayer, share: float) -> Matrix:
        """The closed loop, with this `share` of the least discount."""
        shift = 0 if terms.discount is None else share * terms.discount.min()
        return terms.closed_loop(P) - shift * identity_like(P)

    def riccati_of(self, Y: Frame, transition: Matrix) -> PerPlayer:
        """P, given the inverse of U."""
        return self.tidy(matmul(Y[1:], transition, settled=True) if self.linear else Y[1:])

    def tidy(self, P: PerPlayer) -> PerPlayer:
        """P without any asymmetry that is only rounding."""
        whole = P if self.split is None else P.sum(-3, keepdims=True)
        whole = symmetric_part(whole) if self.symmetric else whole
        return whole if self.split is None else in_parts(whole, self.split)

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
        extra = (0, self.size - self.cost_T.shape[-1])
        return jnp.pad(self.cost_T, ((0, 0), extra, extra))

    def cost(self, P0: PerPlayer, cost_form: PerPlayer | None, x0: Vector) -> Array:
        form = P0 if cost_form is None else cost_form
        return jnp.sum(matvec(form, x0) * x0, axis=-1)
