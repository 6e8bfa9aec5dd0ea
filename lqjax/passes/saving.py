"""What backward passes take and return."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.products import matvec
from lqjax.passes.report import Report
from lqjax.problems.limits import MAX_DENSE_WIDTH
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Frame, Matrices, PerPlayer, Scalar, Times, Tree, Vector
from lqjax.tracing.rules import is_perturbed


class Backward(eqx.Module):
    """A way to step the Riccati equation backward."""

    order: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def _evaluations(self) -> int:
        """Coefficient evaluations in one step."""

    @abc.abstractmethod
    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        """Y, moved from the time `late` to the time `early`."""

    def _check(self, system: System) -> None:
        """Raise `ValueError` if this pass cannot solve `system`."""


def require_linear(system: System, name: str, instead: str) -> None:
    if not system.linear:
        raise ValueError(
            f"{name} needs the linear form of the Riccati equation, which the coupled equations "
            f"of a feedback game do not have. Use {instead}, or name no method."
        )


def require_narrow(system: System, name: str, instead: str) -> None:
    if len(system.QT) > 1 and system.width > MAX_DENSE_WIDTH:
        raise ValueError(
            f"{name} forms the stacked matrix of all players, which would be {system.width} wide; "
            f"the limit is {MAX_DENSE_WIDTH}. Use {instead}, whose cost is linear in players."
        )


class Path(NamedTuple):
    """A solution at the knots: sorted times, of which the first is t0 and the last is T."""

    P: Float[Array, "m p n n"]
    x: Float[Array, "m n"]
    cost: Float[Array, " players"]
    #: P(T) − QT after the forward pass.
    defect: PerPlayer
    report: Report

    @classmethod
    def blank(cls, system: System, knots: Times) -> "Path":
        at_knots = lambda a: jnp.zeros((len(knots), *a.shape), a.dtype)
        cost = jnp.zeros(len(system.QT if system.cost_T is None else system.cost_T), system.dtype)
        zero = jnp.zeros_like(system.QT)
        return cls(at_knots(system.QT), at_knots(system.x0), cost, zero, Report.blank(system.dtype))


class Sweep(NamedTuple):
    """What a backward pass holds at the knots."""

    P: Float[Array, "m p n n"]
    #: The transition matrices from each knot to the next.
    links: Matrices
    #: The players' costs as quadratic forms in x(t0), where these are not P.
    cost_form: PerPlayer | None
    report: Report
    defect: PerPlayer | None = None

    def states(self, x0: Vector) -> Float[Array, "m n"]:
        def advance(x: Vector, link: Matrices) -> tuple[Vector, Vector]:
            x = matvec(link, x)
            return x, x

        return jnp.concatenate([x0[None], lax.scan(advance, x0, self.links)[1]])

    def path(self, system: System) -> Path:
        defect = jnp.zeros_like(system.QT) if self.defect is None else self.defect
        cost = system.cost(self.P[0], self.cost_form)
        return Path(self.P, self.states(system.x0), cost, defect, self.report)


class Rows(NamedTuple):
    """What a pass records at a knot, or at a stack of them."""

    P: Array
    link: Array
    #: The estimated error of `link`, with its sign, and the size of that of P.
    link_error: Array
    P_error: Array

    @classmethod
    def at_end(cls, QT: PerPlayer, count: int) -> "Rows":
        identity = identity_like(QT)
        row = (QT, identity, 0 * identity, jnp.zeros((), QT.dtype))
        return cls(*(jnp.broadcast_to(a, (count, *a.shape)) for a in row))

    def error(self, system: System, P: Array) -> Scalar:
        """The estimated error of x and P, relative to their largest entries."""

        def advance(pair: Array, row: Tree) -> tuple[Array, Array]:
            moved = matvec(row[0], pair)
            pair = moved + jnp.array([[0], [1]], pair.dtype) * matvec(row[1], pair[0])
            return pair, pair

        start = jnp.stack([system.x0, 0 * system.x0])
        pairs = lax.scan(advance, start, (self.link, self.link_error))[1][..., : system.n]
        size = jnp.maximum(largest(system.states(pairs[:, 0])), largest(system.states(system.x0)))
        in_P = ratio(largest(self.P_error), largest(system.visible(P)))
        return jnp.maximum(ratio(largest(pairs[:, 1]), size), in_P)


class Agenda(NamedTuple):
    """The knots that an adaptive pass must reach, latest first.

    Outputs at t0 and T repeat those knots. The empty intervals between them are skipped, unless
    a derivative could tell their ends apart.
    """

    knots: Times
    #: Whether a derivative is being taken with respect to the knots.
    moving: Flag

    @classmethod
    def of(cls, knots: Times) -> "Agenda":
        return cls(knots, is_perturbed(knots))

    def _repeats(self, index: int) -> Flag:
        return (self.knots[index] == self.knots[index + 1]) & ~self.moving & (len(self.knots) > 2)

    def pending(self) -> Count:
        """How many knots lie ahead at the start."""
        return len(self.knots) - 1 - self._repeats(-2).astype(jnp.int32)

    def unfinished(self, pending: Count) -> Flag:
        return pending > self._repeats(0).astype(jnp.int32)

    def unpack(self, table: Rows, QT: PerPlayer) -> tuple[Rows, Array]:
        """The rows of all knots but the last, from a table padded in front; and P at all."""
        rows = Rows(*(a[1 - len(self.knots) :] for a in table))
        if len(self.knots) > 2:
            first = Rows.at_end(rows.P[1], 1)
            mend = lambda a, b: a.at[:1].set(jnp.where(self._repeats(0), b, a[:1]))
            rows = Rows(*map(mend, rows, first))
        return rows, jnp.concatenate([rows.P, QT[None]])
