"""Follows a game's Riccati equation back over ever longer windows of time, until it settles."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from lqjax.linalg.entries import largest
from lqjax.linalg.exponential import expm
from lqjax.linalg.products import matmul
from lqjax.linalg.spectrum import spectral_size
from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.doubling.rounds import doubling_pass
from lqjax.passes.explicit.stepping import explicit_pass
from lqjax.passes.fixed.grid import is_doubled
from lqjax.passes.routes import default_rtol
from lqjax.passes.stiff.newton import DENSE_GAME
from lqjax.passes.stiff.riccati import riccati_pieces
from lqjax.problems.limits import MAX_DENSE_WIDTH
from lqjax.problems.system import System
from lqjax.shapes import Flag, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import while_loop
from lqjax.tracing.trees import select

# The most steps in a window, for a small game and for a large one.
_STEPS, _DEAR_STEPS = 4096, 1024
# Each window is this many times the last. Explicit steps cost in proportion to its length.
_GROWTH, _EXPLICIT_GROWTH = 16, 1.5


class _Window(NamedTuple):
    span: Scalar
    P: PerPlayer
    ok: Flag
    settled: Flag


def _is_small(system: System) -> bool:
    return is_doubled(system) if system.linear else system.QT.size <= DENSE_GAME


def _explicit(piece: System) -> tuple[PerPlayer, Flag]:
    knots, rtol = jnp.stack([piece.t0, piece.T]), default_rtol(piece) ** 0.75
    law = piece.replace(law_only=True)
    loop = explicit_pass(law, knots, rtol, DormandPrince(), budget=_DEAR_STEPS)
    return loop.P[0], loop.report.ok


def _stiff(piece: System) -> tuple[PerPlayer, Flag]:
    budget = _STEPS if _is_small(piece) else _DEAR_STEPS
    if piece.linear and (len(piece.QT) == 1 or piece.width <= MAX_DENSE_WIDTH):
        loop = doubling_pass(piece, jnp.stack([piece.t0, piece.T]), None, budget=budget)
        return loop.P[0], loop.report.ok
    rtol = jnp.asarray(10 * default_rtol(piece), piece.dtype)
    _, P, report = riccati_pieces(piece, rtol, jnp.int32(budget), 0)
    return P, report.ok


def long_horizon(system: System, rate: Scalar, unseen: Matrix) -> tuple[PerPlayer, Flag]:
    """P after a long time, and whether it has settled with all but the `unseen` modes stable."""
    terms = system.terms(system.t0).undiscounted()

    def follow(across: Callable, growth: float, first: _Window) -> _Window:
        def window(last: _Window) -> _Window:
            P, ok = across(system.replace(T=last.span, QT=last.P))
            P = system.tidy(P - matmul(P, unseen))
            stable = spectral_size(expm(last.span * (terms.closed_loop(P) - rate * unseen))) < 0.01
            # Where the limit is zero, P never stops changing against its own size.
            floor = system.eps * largest(system.QT)
            still = largest(P - last.P) <= system.eps ** (1 / 3) * (largest(P) + floor)
            moved = _Window(growth * last.span, P, ok, stable & still)
            return select(ok, moved, last._replace(ok=ok))

        # Beyond this, rounding alone could make a marginal mode look stable.
        going = lambda last: last.ok & ~last.settled & (last.span * rate * system.eps < 2)
        return while_loop(going, window, first._replace(ok=jnp.asarray(True)))

    last = _Window(1 / rate, system.QT, jnp.asarray(True), jnp.asarray(False))
    if not _is_small(system):
        last = follow(_explicit, _EXPLICIT_GROWTH, last._replace(span=_GROWTH / rate))
    last = follow(_stiff, _GROWTH, last)
    return last.P, last.settled
