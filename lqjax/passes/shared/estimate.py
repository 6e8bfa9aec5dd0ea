"""The error of a whole solution: of x, u, P and the costs, each against its own size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest, pattern, ratio
from lqjax.linalg.products import lean_matvec, matvec
from lqjax.passes.shared.aiming import initial_state, sensitivity
from lqjax.passes.shared.errors import ErrorSize, WorstStep
from lqjax.passes.shared.magnitudes import Magnitudes, Sums, has_squares
from lqjax.passes.shared.saving import Rows, states_and_errors
from lqjax.problems.system import Samples, System
from lqjax.problems.terms import Terms, frame
from lqjax.shapes import Frame, Matrices, PerPlayer, Scalar, Times, Vector
from lqjax.tracing.sharding import varying
from lqjax.tracing.sharing import as_one_product
from lqjax.tracing.trees import present, zeros_like


class Outputs(NamedTuple):
    """What users read of a pass, beside P; or the errors of that."""

    #: The whole state, and minus the padded controls, at each knot.
    x: Array
    u: Array
    #: The costs where they are integrated and checked. Elsewhere xᵀPx is, or stands for, each.
    costs: Array


class _Given(NamedTuple):
    """What the outputs are made from; or the errors of that."""

    P: Array
    transitions: Matrices
    cost_form: PerPlayer | None

    def costs(self, system: System, x0: Vector) -> Array:
        own = self.P[0, : 0 if system.constrained else None]
        return jnp.sum(matvec(own if self.cost_form is None else self.cost_form, x0) * x0, axis=-1)


def _paths(shared: tuple[Samples, _Given, _Given], x0: Vector, x0_error: Vector) -> tuple:
    """x and u, and then their errors."""
    samples, given, errors = shared
    x, x_error = states_and_errors(given.transitions, errors.transitions, x0, x0_error)
    effort = lambda terms, x, costates: Terms.effort(terms, x[:, None], costates[..., None])
    u_of = lambda x, costates: samples.map(effort, x, costates).reshape(len(x), -1)
    costates, moved = (lean_matvec(given.P, a[:, None]) for a in (x, x_error))
    changes = x_error, moved + lean_matvec(errors.P, x[:, None])
    u, u_error = jax.jvp(u_of, *varying(((x, costates), changes)))
    return (x, u), (x_error, u_error)


def entry_scale(sizes: Array) -> Frame:
    """The error of each entry of (U, V) that would move a state or costate by its size."""
    rows = sizes[..., None]
    return jnp.where(rows > 0, ratio(rows, sizes[0]), jnp.inf)


class _Sized(NamedTuple):
    """The errors of some results, and their sizes: as promised to users, and as aimed at."""

    error: Array
    promised: Array
    strict: Array

    @classmethod
    def of(cls, error: Array, value: Array, *floors: Array) -> "_Sized":
        """From floors under the two sizes, each in two columns: at t0, and the largest."""
        # What is clear of zero at t0 is measured against itself, however its terms grow later.
        under = (jnp.where(jnp.abs(value[0]) > floor[:, 0], 0, floor[:, 1]) for floor in floors)
        return cls(largest(error, 0), *(jnp.maximum(largest(value, 0), floor) for floor in under))

    def together(self) -> Scalar:
        return ratio(self.error.max(), self.promised.max())


class Estimate(NamedTuple):
    #: The largest relative error of x, u, P and any cost.
    overall: Scalar
    #: The same with each state and each control against its own size, so in any units.
    strict: Scalar
    #: The largest terms of each state and, below, of each player's costate.
    sizes: Array
    #: The states at the knots, unless only the law is wanted.
    x: Array | None = None

    def error(self, rtol: Scalar) -> Scalar:
        """What users are told. The outputs may miss where a state is large, and then overstate
        `strict`; so it is no cause to refuse them."""
        return jnp.maximum(self.overall, jnp.fmin(self.strict, rtol / 2))

    def with_steps(self, system: System, worst: WorstStep) -> "Estimate":
        """With the `worst` step's error, judged again now that the solution's sizes are known.

        In other units the step control may have seen only entries that are smoother than the rest.
        """
        # This is `worst.entries` over their `entry_scale`, with a division for each row only.
        moves = largest(worst.entries * self.sizes[0], -1)
        embedded = largest(jnp.where(self.sizes > 0, ratio(moves, self.sizes), 0), (1, 2))
        strict = self.strict + ErrorSize.of(system, embedded).end
        # Dense output may have a step's error anywhere inside it. A step measures U against
        # 1 + |U|, which is about twice what x is measured against.
        return self._replace(strict=strict).plus(0 if worst.inside is None else 2 * worst.inside)

    def plus(self, error: Scalar | float) -> "Estimate":
        return self._replace(overall=self.overall + error, strict=self.strict + error)


class ErrorEstimator(NamedTuple):
    """Measures the errors of a pass's results at its knots."""

    system: System
    knots: Times
    magnitudes: Magnitudes
    rtol: Scalar

    @classmethod
    def of(cls, system: System, knots: Times, rtol: Scalar | float) -> "ErrorEstimator":
        system, knots = lax.stop_gradient((system, knots))
        return cls(system, knots, Magnitudes.of(system), jnp.asarray(rtol, system.dtype))

    @property
    def zero(self) -> Scalar:
        """The share of its terms below which a sum counts as zero, and is measured against that.

        It leaves their rounding a factor of ε^¼ under `rtol`.
        """
        eps = self.system.eps
        return jnp.clip(eps**0.75 / self.rtol, eps**0.25, 1)

    def blank_states(self) -> Array | None:
        """What stands for `Estimate.x` before the first round."""
        shape = (len(self.knots), self.system.size)
        return None if self.system.law_only else jnp.zeros(shape, self.system.dtype)

    def P_floor(self) -> PerPlayer:
        """The size below which each entry of P is what rounding leaves of a perfect square."""
        terms, time = self.magnitudes
        return self.zero * time * terms.Q if has_squares(terms) else zeros_like(terms.Q)

    def of_noise(self, cost: Array, error: Array) -> Scalar:
        """The relative error of what noise costs. For a perfect square that is zero."""
        (terms, time), floor = self.magnitudes, jnp.zeros_like(cost)
        if has_squares(terms):
            rates = jnp.sum((terms.game or terms).Q * present(terms.noise), axis=(-2, -1))
            floor = self.zero * time * self.system.span * rates[: len(cost)]
        return largest(ratio(error, jnp.maximum(jnp.abs(cost), floor)))

    def carried(
        self, rows: Rows, cost_form: PerPlayer | None, cost_error: PerPlayer | None
    ) -> Estimate:
        return self.relative(rows.P, *self.propagate(rows, cost_form, cost_error))

    def propagate(
        self, rows: Rows, cost_form: PerPlayer | None, cost_error: PerPlayer | None
    ) -> tuple[Outputs | None, Outputs | None, Scalar]:
        """The outputs, their errors and the largest in P: from the errors that a pass has carried
        along, and one more rounding of each entry."""
        system = self.system
        given = _Given(rows.P, rows.transition, None if cost_error is None else cost_form)
        rounded = lambda a, error: error + system.eps * pattern(a[0]) * jnp.abs(a)
        errors = _Given(present(rows.P_error), present(rows.transition_error), cost_error)
        errors = jax.tree.map(rounded, given, errors)
        in_P, shared = largest(system.visible(errors.P)), (system.sample(self.knots), given, errors)
        if system.law_only:
            return None, None, in_P
        if system.target is None:
            exact_start = lambda shared, x0: _paths(shared, x0, jnp.zeros_like(x0))
            values, changes = as_one_product(exact_start)(shared, system.x0)
        else:
            start = lambda transitions: initial_state(system, sensitivity(system, transitions))
            values, changes = _paths(
                shared, *jax.jvp(start, (given.transitions,), (errors.transitions,))
            )
        costs_of = lambda given, x: given.costs(system, x[0])
        costs, cost_errors = jax.jvp(costs_of, *varying(((given, values[0]), (errors, changes[0]))))
        return Outputs._make((*values, costs)), Outputs._make((*changes, cost_errors)), in_P

    def relative(
        self, P: Array, outputs: Outputs | None, errors: Outputs | None, P_error: Scalar
    ) -> Estimate:
        system, n, zero = self.system, self.system.n, self.zero
        floor = system.visible(self.P_floor()).max()
        in_P = ratio(P_error, jnp.maximum(largest(system.visible(P)), floor))
        if outputs is None or errors is None:
            return Estimate(in_P, in_P, jnp.zeros_like(frame(system.QT)[..., 0]))
        x, terms = system.states(outputs.x), self._terms(P, outputs)
        floors = lambda terms: (zero * terms[:, :2], zero**2 * terms[:, :2])
        in_u = _Sized.of(errors.u, outputs.u, *floors(terms.u))
        in_costs = _Sized.of(errors.costs[None], outputs.costs[None], *floors(terms.costs))
        # Costates that cancel each other, as between players, excuse no error in x.
        x_terms = terms.frame[0, :n]
        in_x = _Sized.of(errors.x[:, :n], x, zero * x_terms[:, (2, 2)], floors(x_terms)[1])
        each_cost = ratio(in_costs.error, in_costs.promised)
        overall = largest(jnp.hstack([in_x.together(), in_u.together(), in_P, each_cost]))
        each = [ratio(part.error, part.strict) for part in (in_x, in_u, in_costs)]
        return Estimate(
            overall, largest(jnp.hstack([overall, *each])), terms.frame[..., 1], outputs.x
        )

    def _terms(self, P: Array, outputs: Outputs) -> Sums:
        """Each result's terms, in three columns: at t0, the largest, and those from x alone."""
        x = jnp.abs(outputs.x)[:, None]
        # A heavy final weight cancels at T alone, and must not excuse errors elsewhere.
        before_T = (self.knots < self.system.T) | (np.arange(len(x)) == 0)
        costates = jnp.where(before_T[:, None, None], lean_matvec(jnp.abs(P), x), 0)
        sizes = jnp.concatenate([x, costates], axis=1)
        peak = largest(sizes, 0)
        from_x = peak * (np.arange(len(peak)) == 0)[:, None]
        columns = jnp.stack([sizes[0], peak, from_x], axis=-1)
        return self.magnitudes.terms_of(columns, len(outputs.costs))
