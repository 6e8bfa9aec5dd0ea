"""Error estimates: of one step, of its effect on later ones, and of a whole solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.linalg.entries import largest, pattern, ratio
from lqjax.linalg.products import matmul, matvec
from lqjax.passes.aiming import Aim, sight
from lqjax.passes.saving import Rows
from lqjax.problems.system import System
from lqjax.problems.terms import Terms, stacked
from lqjax.shapes import Flag, Frame, Matrix, PerPlayer, Scalar
from lqjax.tracing.flow import scan
from lqjax.tracing.primitives import settle
from lqjax.tracing.trees import present

_TAYLOR_DEGREE = 4


def player_sizes(P: PerPlayer) -> Array:
    return jnp.max(jnp.abs(P), axis=(-2, -1))


def raised_floor(floor: Array, before: Array, after: Array, sound: Flag) -> Array:
    """The size below which errors count as absolute, after a step between these sizes.

    What starts from zero has no relative accuracy at any step size. So it is measured against
    what any `sound` step, accepted or not, has shown it to reach.
    """
    return jnp.where(sound, jnp.fmax(floor, after - 2 * before), floor)


def embedded_error(system: System, changes: Array, scale: Array) -> tuple[Array, Scalar]:
    """The error of a step and its relative size, from its change and its embedded estimates."""
    sizes = largest(ratio(changes, scale), axis=(1, 2, 3))
    size = jnp.maximum(sizes[1] - 16 * system.eps * sizes[0], 0)
    if len(changes) == 3:
        # Where all is smooth the estimates fall off quickly with their order, and the error of
        # the step lies further down still. At a jump they do not, and both are too small.
        falloff = ratio(size, sizes[2])
        # A small jump can hide behind the smooth part, so a rough system gets no such credit.
        smooth = 3 if system.rough else jnp.minimum(1, 10 * falloff)
        size *= smooth + jnp.minimum(25, (40 * falloff) ** 3)
    size = settle(jnp.where(jnp.isnan(size), jnp.inf, size))
    return changes[1] * ratio(size, sizes[1]), size


def with_rounding(system: System, P_error: PerPlayer, P: PerPlayer) -> PerPlayer:
    """`P_error` with one more rounding of P, which may be all that excites an unstable mode."""
    return system.tidy(P_error + system.eps * pattern(P) * jnp.abs(P))


def propagated(system: System, terms: Terms, Y: Frame, h: Scalar, P_error: PerPlayer) -> Frame:
    """The error of the frame after a step h, from that of P before it.

    It follows the equations linearised about `terms` and Y, inside the step, so it passes between
    the players as true errors do.
    """
    start = stacked(jnp.zeros_like(Y[0]), P_error)
    field = lambda Y: system.field(terms, Y)
    linearised = field if system.linear else lambda error: jax.jvp(field, (Y,), (error,))[1]
    lengths = h / jnp.arange(_TAYLOR_DEGREE, 0, -1, dtype=h.dtype)
    horner = lambda error, length: (start + length * linearised(error), None)
    return scan(horner, start, lengths)[0]


class StepErrors(NamedTuple):
    P: PerPlayer
    link: Matrix

    @classmethod
    def of(cls, system: System, error: Frame, P: PerPlayer, link: Matrix) -> "StepErrors":
        """The errors of P = VU⁻¹ and link = U⁻¹, from those of U and V."""
        turned = matmul(error[0], link, settled=True)
        P_error = matmul(error[1:], link) - matmul(P, turned) if system.linear else error[1:]
        return cls(*settle((P_error, -matmul(link, turned))))


def path_error(system: System, rows: Rows) -> Scalar:
    """The estimated error of x and P, relative to their largest entries."""

    def advance(pair: Array, row: tuple[Matrix, Matrix]) -> tuple[Array, Array]:
        (x, error), (link, link_error) = pair, row
        pair = jnp.stack([matvec(link, x), matvec(link, error) + matvec(link_error, x)])
        return pair, largest(visible(pair), axis=1)

    visible = lambda pair: jnp.stack([system.states(pair[0]), pair[1, : system.n]])
    run = lambda x, error: scan(advance, jnp.stack([x, error]), (rows.link, rows.link_error))
    x0, error = system.x0, 0 * system.x0
    if system.target is not None:
        # The handles make up for the error at T, and so move the path before it.
        aim = Aim.of(system, present(sight(system, rows.link)))
        x0 = aim.start()
        error = -aim.handles(matvec(system.target.C, run(x0, error)[0][1, : system.n]))
    size, error = run(x0, error)[1].max(axis=0)
    in_x = ratio(error, jnp.maximum(size, largest(system.states(system.x0))))
    if rows.P_error is None:
        return in_x
    return jnp.maximum(in_x, ratio(largest(rows.P_error), largest(system.visible(rows.P))))
