"""What backward passes save at the knots: sorted times, from t0 to T."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from lqjax.linalg.entries import identity_like
from lqjax.linalg.products import WIDE, lean_matvec, matvec
from lqjax.passes.shared.aiming import initial_state, sensitivity
from lqjax.passes.shared.report import Report
from lqjax.problems.system import System
from lqjax.shapes import Count, Flag, Matrices, PerPlayer, Times, Vector
from lqjax.tracing.flow import scan
from lqjax.tracing.rules import is_perturbed, known_as
from lqjax.tracing.trees import entry, present, take, zeros_like


class Path(NamedTuple):
    """A solution at the knots."""

    P: Float[Array, "m p n n"]
    x: Float[Array, "m n"]
    cost: Float[Array, " players"]
    #: P(T) − QT after the forward pass.
    defect: PerPlayer
    report: Report


def states(transitions: Matrices, x0: Vector) -> Float[Array, "m n"]:
    last, before = scan(lambda x, transition: (matvec(transition, x), x), x0, transitions)
    return jnp.concatenate([before, last[None]])


def states_and_errors(
    transitions: Matrices, errors: Matrices, x0: Vector, x0_error: Vector
) -> list[Array]:
    """`states`, and their errors. For an estimate only: in reverse mode each step would fill an
    array as large as all the transitions."""
    if len(x0) >= WIDE:
        # A second loop spares the storing of errors that are made entry by entry.
        x, onward = states(transitions, x0), lambda error, a: (matvec(a[0], error) + a[1], error)
        last, before = scan(onward, x0_error, (transitions, lean_matvec(errors, x[:-1])))
        return [x, jnp.concatenate([before, last[None]])]

    def advance(pair: Array, k: Count) -> tuple[Array, Array]:
        (x, error), transition = jnp.split(pair, 2), entry(transitions, k)
        error = matvec(transition, error) + matvec(entry(errors, k), x)
        return jnp.concatenate([matvec(transition, x), error]), pair

    # Were the transitions scanned over, a batch would first be transposed. The last step is spare.
    steps = np.arange(len(transitions) + 1, dtype=np.int32)
    return jnp.split(scan(advance, jnp.concatenate([x0, x0_error]), steps)[1], 2, axis=1)


def _steered(args: tuple[System, Matrices]) -> Float[Array, "m n"]:
    system, transitions = args
    return states(transitions, initial_state(system, sensitivity(system, transitions)))


class ClosedLoop(NamedTuple):
    """What a backward pass holds at the knots."""

    P: Float[Array, "m p n n"]
    #: The transition matrices from each knot to the next.
    transitions: Matrices
    #: The players' costs as quadratic forms in x(t0), where these are not P.
    cost_form: PerPlayer | None
    report: Report
    defect: PerPlayer | None = None
    #: With noise: the covariance that it adds from each knot to the next, and what it costs.
    process_noises: Matrices | None = None
    noise_cost: Array | None = None
    #: The states, if the error estimate has found them. They have no derivative.
    x: Array | None = None

    def path(self, system: System) -> Path:
        defect = jnp.zeros_like(system.QT) if self.defect is None else self.defect
        args = system, self.transitions
        x = _steered(args) if self.x is None else known_as(self.x, _steered, args)
        cost = system.cost(self.P[0], self.cost_form, system.x0 if system.target is None else x[0])
        return Path(self.P, x, cost, defect, self.report)


class Rows(NamedTuple):
    """What is saved at a knot, or at a stack of them."""

    P: Array
    transition: Array
    #: The estimated errors of `transition` and P, with their signs.
    transition_error: Array | None = None
    P_error: Array | None = None
    process_noise: Array | None = None

    @classmethod
    def at_end(cls, QT: PerPlayer, count: int, errors: bool = True, noisy: bool = False) -> "Rows":
        P = jnp.broadcast_to(QT, (count, *QT.shape))
        transition = identity_like(QT, (count,))
        rows = cls(P, transition, process_noise=zeros_like(transition) if noisy else None)
        if not errors:
            return rows
        return rows._replace(transition_error=zeros_like(transition), P_error=zeros_like(P))


class SaveAt(NamedTuple):
    """The knots that an adaptive pass must reach, latest first. They fill the end of its table.

    Outputs at t0 and T repeat those knots. The empty intervals between them are skipped, unless
    a derivative could tell their ends apart.
    """

    knots: Times
    #: Whether a derivative is being taken with respect to the knots.
    moving: Flag

    @classmethod
    def of(cls, knots: Times) -> "SaveAt":
        return cls(knots, is_perturbed(knots))

    def _skips(self, index: int) -> Count:
        repeats = (self.knots[index] == self.knots[index + 1]) & (len(self.knots) > 2)
        return (repeats & ~self.moving).astype(jnp.int32)

    def pending(self) -> Count:
        """How many knots lie ahead at the start."""
        return len(self.knots) - 1 - self._skips(-2)

    def unfinished(self, pending: Count) -> Flag:
        return pending > self._skips(0)

    def saved(self, table: Rows, P0: PerPlayer, errors: bool = False) -> Rows:
        """P at each knot, given that at t0, and its `errors`; and the rest for each interval."""
        count = len(self.knots)
        first = (np.arange(count) == 0).reshape(-1, 1, 1, 1)
        rows = take(table, slice(-count, -1))._replace(P=jnp.where(first, P0, table.P[-count:]))
        if not errors:
            return rows
        # A skipped first interval has left its row blank, and the next is at t0 too.
        P_error = present(table.P_error)[-count:]
        at_t0 = jnp.where(self._skips(0) > 0, P_error[1], P_error[0])
        return rows._replace(P_error=jnp.where(first, at_t0, P_error))
