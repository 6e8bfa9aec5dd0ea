"""The infinite horizon in discrete time."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.analysis.algebraic import Root, algebraic_root
from lqjax.analysis.discrete.doubling import Discrete
from lqjax.analysis.marginal import is_detectable, unseen_modes
from lqjax.analysis.stationary import polish, with_offsets
from lqjax.linalg.entries import identity_like, largest, symmetric_part
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import is_semidefinite, spectral_size
from lqjax.passes.discrete.recursion import convex_players
from lqjax.passes.discrete.step import Pivots, retreat, retreat_alone
from lqjax.problems.discrete import DiscreteSystem
from lqjax.problems.terms import Terms
from lqjax.shapes import Count, Flag, Matrix, PerPlayer
from lqjax.tracing.flow import fori_loop, if_any, while_loop

# The first window has two to the first of these powers of steps. Each is twice the last. The last
# takes about the second's multiplications, and its steps are between the others.
_FIRST, _WORK, _LAST = 2, 32, (12, 19)


@dataclass(frozen=True)
class _Recursion:
    """Its `stationary.Equations`, in which the change over a step stands for a rate."""

    form: str
    n: int

    @property
    def symmetric(self) -> bool:
        return self.form != "open_loop"

    def riccati(self, terms: Terms, P: PerPlayer) -> PerPlayer:
        return P - retreat(self.form, terms, P).P

    def settling(self, terms: Terms, P: PerPlayer, share: float) -> Matrix:
        fade = 1 if terms.discount is None else jnp.exp(-share * terms.discount.min())
        return fade * retreat(self.form, terms, P).F - identity_like(P)

    def tidy(self, P: PerPlayer) -> PerPlayer:
        return symmetric_part(P) if self.symmetric else P


def _have_passed(pivots: Pivots) -> Flag:
    return pivots.definite.all() & pivots.regular & pivots.finite


class _Run(NamedTuple):
    P: PerPlayer
    #: In open loop, each player's P if the others did not move.
    alone: PerPlayer | None
    ok: Flag


def _long_horizon(
    own: _Recursion, terms: Terms, QT: PerPlayer, unseen: Matrix
) -> tuple[Array, Flag]:
    """P after many steps, and whether it has settled with all but the `unseen` modes stable."""
    eps, identity = jnp.finfo(QT.dtype).eps, identity_like(QT)
    convex = convex_players(terms, QT)
    most = int(np.clip(_WORK - (QT.size * own.n).bit_length(), *_LAST))

    def step(_: Count, later: _Run) -> _Run:
        found, alone, ok = retreat(own.form, terms, later.P), None, later.ok
        if later.alone is not None:
            alone, minima = retreat_alone(terms, later.alone)
            ok &= jnp.all(minima | convex)
        return _Run(found.P, alone, ok & _have_passed(found.pivots))

    def window(last: tuple[Count, _Run, Flag]) -> tuple[Count, _Run, Flag]:
        doublings, later, _ = last
        run = fori_loop(1 << doublings, step, later)
        P = own.tidy(run.P - matmul(run.P, unseen))
        F = matmul(own.settling(terms, P, 1 / 2) + identity, identity - unseen)
        stable = spectral_size(fori_loop(doublings, lambda _, F: matmul(F, F), F)) < 0.01
        # A cycle whose period divides the window would pass for rest.
        change = largest(P - later.P) + largest(own.riccati(terms, P))
        # Where the limit is zero, P never stops changing against its own size.
        still = change <= eps ** (1 / 3) * (largest(P) + eps * largest(QT))
        return doublings + 1, run._replace(P=P), run.ok & stable & still

    first = _Run(QT, None if own.symmetric else QT, jnp.asarray(True))
    going = lambda last: last[1].ok & ~last[2] & (last[0] <= most)
    _, run, settled = while_loop(going, window, (jnp.int32(_FIRST), first, jnp.asarray(False)))
    return run.P, settled


def _saddle(own: _Recursion, terms: Terms, QT: PerPlayer) -> Root:
    """The horizon rises to any root that is above its start, if the costs see all that grows. Only
    where that is in doubt is it followed step by step."""
    equation, (frozen, QT) = Discrete(terms, is_saddle=True), lax.stop_gradient((terms, QT))
    first = algebraic_root(Discrete(frozen, is_saddle=True))
    rises = first.stabilising & is_semidefinite(jnp.concatenate([frozen.Q, QT, first.P - QT])).all()
    rises &= is_detectable(frozen.A, frozen.Q, None)
    followed = lambda: _long_horizon(own, frozen, QT, jnp.zeros_like(frozen.A))
    limit, settled = if_any(~rises, followed, (first.P, rises))
    root = algebraic_root(equation, (limit[0], jnp.asarray(True)))
    return root._replace(stabilising=root.stabilising & settled)


def _root(own: _Recursion, terms: Terms, QT: PerPlayer, unseen: Matrix) -> Root:
    if len(QT) > 1:
        limit, settled = _long_horizon(own, *lax.stop_gradient((terms, QT, unseen)))
        return polish(own, terms, limit, jnp.ones((), QT.dtype), unseen)._replace(
            stabilising=settled
        )
    # To stop the unseen modes changes nothing in P.
    terms = terms.undiscounted(discrete=True)._replace(game=None)
    if own.form != "control":
        terms = terms._replace(A=terms.A - matmul(terms.A, unseen))
    return _saddle(own, terms, QT) if own.form == "zero_sum" else algebraic_root(Discrete(terms))


def discrete_law(whole: DiscreteSystem) -> tuple[Root, Array]:
    """The root for the user's states, and the gains for the whole state."""
    n, extended, own = whole.n, whole.function(whole.ts[0]), _Recursion(whole.form, whole.n)
    QT = whole.QT[:, :n, :n]
    # For a control problem, stabilising is part of what is asked.
    unseen = (
        jnp.zeros_like(QT[0])
        if own.form == "control"
        else unseen_modes(extended, whole.QT, n, None)
    )
    root = _root(own, extended.leading(n), QT, unseen)
    one = jnp.ones((), whole.dtype)
    P = with_offsets(own, extended, root.P, one, unseen) if len(whole.x0) > n else root.P
    step = retreat(own.form, extended, P)
    return root._replace(stabilising=root.stabilising & _have_passed(step.pivots)), step.K
