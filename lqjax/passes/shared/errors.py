"""The error of one step, and its effect on later ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import identity_like, largest, largest_ratios, pattern, ratio
from lqjax.linalg.products import matmul
from lqjax.methods.dormand_prince import Stages
from lqjax.problems.system import System
from lqjax.problems.terms import frame, stacked
from lqjax.shapes import Count, Flag, Frame, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import scan

_TAYLOR_DEGREE = 4

# An eighth-order step has estimates of orders six, five and three, which go as h⁷, h⁶ and h⁴. Two
# ways to extrapolate them to its own error are taken, since either may vanish by accident.
# benchmarks/calibration.py fits their factors to cover 95% of 22,000 steps of Riccati equations.
# The median error is then a fifth of the estimate, and one in a thousand is ten times it.
_AT_THE_END, _INSIDE = (4.3, 140), (50, 100)
# Where a coefficient jumps, the falloff is at least the first of these, and the error at most the
# second times the estimate. That script derives both from the Butcher table.
_JUMP_FALLOFF, _AT_A_JUMP = 0.069, 15


def player_sizes(P: PerPlayer) -> Array:
    return largest(P, axis=(-2, -1))


def raised_floor(floor: Array, before: Array, after: Array, sound: Flag) -> Array:
    """The size below which errors count as absolute, after a step between these sizes.

    What starts from zero has no relative accuracy at any step size. So it is measured against
    what any `sound` step, accepted or not, has shown it to reach.
    """
    return jnp.where(sound, jnp.fmax(floor, after - 2 * before), floor)


def raised_peak(peak: Array, size: Array) -> Array:
    """Even a rejected step shows what a quantity that starts from zero will reach."""
    return jnp.where(jnp.isfinite(size), jnp.maximum(peak, lax.stop_gradient(size)), peak)


class ErrorSize(NamedTuple):
    """The relative error of a step at its end, and that of its dense output."""

    end: Scalar
    inside: Scalar

    @classmethod
    def of(cls, system: System, estimates: Array) -> "ErrorSize":
        """From the sizes of its embedded estimates, the finest first."""
        if len(estimates) == 1:
            return cls(estimates[0], estimates[0])
        sixth, fifth, third = jnp.unstack(estimates)
        falloff = jnp.minimum(ratio(fifth, third), _JUMP_FALLOFF)
        # A steep coefficient is partly a jump. As a cube, this leaves resolved steps alone.
        steep = fifth * _AT_A_JUMP * (falloff / _JUMP_FALLOFF) ** 3
        if system.rough:
            # A small jump can hide behind the smooth part, so a small falloff earns no credit.
            return cls(*[3 * fifth + steep] * 2)
        per_order = jnp.cbrt(jnp.minimum(ratio(sixth, third), 1))

        def extrapolated(factors: tuple[float, float], orders: int) -> Scalar:
            ways = factors[0] * fifth * falloff, factors[1] * sixth * per_order**orders
            return jnp.maximum(jnp.maximum(*ways), steep)

        return cls(extrapolated(_AT_THE_END, 2), extrapolated(_INSIDE, 1))


def embedded_error(system: System, changes: Array, scale: Array) -> tuple[Array, ErrorSize]:
    """The error of a step and its relative size, from its change and its embedded estimates."""
    sizes = largest_ratios(changes, scale)
    size = ErrorSize.of(system, jnp.maximum(sizes[1:] - 16 * system.eps * sizes[0], 0))
    size = ErrorSize(*(jnp.where(jnp.isnan(part), jnp.inf, part) for part in size))
    # The larger of the two finest estimates gives the error its direction.
    finest, other = 1, min(2, len(changes) - 1)
    factor = ratio(size.end, jnp.maximum(sizes[finest], sizes[other]))
    is_other = sizes[other] > sizes[finest]
    return factor * jnp.where(is_other, changes[other], changes[finest]), size


def with_rounding(system: System, P_error: PerPlayer, P: PerPlayer) -> PerPlayer:
    """`P_error` with one more rounding of P, which may be all that excites an unstable mode."""
    return system.tidy(P_error + system.eps * pattern(P) * jnp.abs(P))


def propagated(system: System, stages: Stages, Y: Frame, P_error: PerPlayer) -> Frame:
    """The error of the frame after a step, from that of P before it.

    It follows the equations linearised about Y, inside the step, so it passes between the players
    as true errors do. That is a Taylor series by Horner's rule, in which each factor crosses a part
    of the step, with the terms of the stage nearest the middle of that part.
    """
    start, h = stacked(jnp.zeros_like(Y[0]), P_error), stages.early - stages.late
    parts, nodes = 1 / np.arange(_TAYLOR_DEGREE, 0, -1), stages.butcher.c[: stages.butcher.stages]
    nearest = np.abs(nodes - parts[:, None] / 2).argmin(axis=1).astype(np.int32)

    def horner(error: Frame, factor: tuple[Scalar, Count]) -> tuple[Frame, None]:
        part, stage = factor
        field = lambda Y: system.field(stages.terms[stage], Y)
        slope = field(error) if system.linear else jax.jvp(field, (Y,), (error,))[1]
        return start + h * part * slope, None

    return scan(horner, start, (parts.astype(h.dtype), nearest))[0]


class WorstStep(NamedTuple):
    """The largest errors that any step has had on its own."""

    #: The embedded estimates for each entry of the frame.
    entries: Array
    #: `ErrorSize.inside`, if results are saved from inside the steps.
    inside: Scalar | None

    @classmethod
    def blank(cls, P: PerPlayer, estimates: int, interpolates: bool) -> "WorstStep":
        entries = jnp.zeros((estimates, *frame(P).shape), P.dtype)
        return cls(entries, jnp.zeros((), P.dtype) if interpolates else None)

    def after(self, entries: Array, size: ErrorSize) -> "WorstStep":
        inside = None if self.inside is None else jnp.maximum(self.inside, size.inside)
        return WorstStep(jnp.maximum(self.entries, entries), inside)


class StepErrors(NamedTuple):
    P: PerPlayer
    transition: Matrix

    @classmethod
    def of(
        cls, system: System, error: Frame, U: Matrix, P: PerPlayer, transition: Matrix
    ) -> "StepErrors":
        """The errors of P = VU⁻¹ and of U⁻¹, from those of U and V and of the inversion."""
        turned = matmul(error[0], transition) + (identity_like(U) - matmul(U, transition))
        P_error = matmul(error[1:], transition) - matmul(P, turned) if system.linear else error[1:]
        return cls(P_error, -matmul(transition, turned))
