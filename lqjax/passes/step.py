"""One checked backward step from (U, V) = (I, P).

A Runge–Kutta step is always taken. It gives the error estimate, the costs and the dense output;
any other named pass supplies the result, and is measured against it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.products import combine, congruence
from lqjax.linalg.spectrum import stays_regular
from lqjax.methods.base import Backward, Flow
from lqjax.methods.butcher import butcher
from lqjax.methods.dormand_prince import DormandPrince, Stages
from lqjax.passes import errors
from lqjax.passes.errors import StepErrors, player_sizes
from lqjax.problems.system import System
from lqjax.problems.terms import frame
from lqjax.shapes import Flag, Matrix, PerPlayer, Scalar


class Front(NamedTuple):
    """What a backward pass integrates."""

    P: PerPlayer
    #: The players' costs to go, as forms in x, where these are not P.
    cost_form: PerPlayer | None
    #: What the noise still to come adds to them.
    noise_cost: Array | None = None

    @classmethod
    def at_end(cls, system: System) -> "Front":
        final = system.final_cost()
        return cls(
            system.QT, final, 0 * final[:, 0, 0] if system.noisy and final is not None else None
        )


class Accuracy(NamedTuple):
    """What a backward pass knows of its error."""

    P_error: PerPlayer
    #: For each player, the size below which errors of P, and of the costs, count as absolute.
    P_floor: Array
    cost_floor: Array | None

    @classmethod
    def start(cls, system: System) -> "Accuracy":
        zeros = lambda a: jnp.zeros(len(a), a.dtype)
        # The covariance counts as one more cost.
        cost_floor = (
            jnp.pad(zeros(system.cost_T), (0, int(system.noisy)))
            if _costs_vary_alone(system)
            else None
        )
        return cls(jnp.zeros_like(system.QT), zeros(system.QT), cost_floor)


class Step(NamedTuple):
    stages: Stages
    U: Matrix
    #: U⁻¹, which takes x from the early end to the late one.
    link: Matrix
    front: Front
    accuracy: Accuracy
    link_error: Matrix
    #: The relative size of the step's own error.
    size: Scalar
    #: U stayed well away from singular, so that P has no pole in the step.
    regular: Flag
    #: The covariance that noise adds over the step.
    spread: Matrix | None

    def bad_time(self) -> Scalar:
        return self.stages.terms.bad_time()


def evaluations(backward: Backward) -> int:
    """Coefficient evaluations in one checked step."""
    if isinstance(backward, Flow):
        return backward._evaluations + butcher(8).stages
    return butcher(backward.order).stages


def take_step(
    system: System, backward: Backward, front: Front, known: Accuracy, late: Scalar, early: Scalar
) -> Step:
    order = backward.order if isinstance(backward, DormandPrince) else 8
    stages = Stages.take(system, order, frame(front.P), late, early)
    rk, start = stages.butcher, stages.start
    mixes = stages.combined(np.vstack([rk.a[rk.inner, : rk.stages], rk.b, rk.errors]))
    inside, Y = start + mixes[0], start + mixes[1]
    own = backward._flow(system, start, late, early) if isinstance(backward, Flow) else Y
    link = inverse(own[0])
    P = system.riccati_of(own, link)
    costs = _integrate_costs(system, stages, front, link)
    rates = costs.rates

    # The rest only checks the step.
    step, U, result = stages, own[0], (link, Front(P, costs.cost_form, costs.noise_cost))
    frozen = (system, front, stages.terms, early - late, mixes, inside, Y, own, link, P, rates)
    system, front, terms, h, mixes, inside, Y, own, link, P, rates = lax.stop_gradient(frozen)
    regular = stays_regular(jnp.stack([own[0], inside[0]]))
    before, after = player_sizes(jnp.stack([front.P, Y[1:]]))
    floor = errors.raised_floor(known.P_floor, before, after, regular)
    sizes = jnp.maximum(jnp.maximum(before, after), known.P_floor)[:, None, None]
    scale = jnp.concatenate([1 + jnp.abs(Y[:1]), jnp.broadcast_to(sizes, P.shape)])
    local, size = errors.embedded_error(system, mixes[1:], scale)
    if isinstance(backward, Flow):
        local += own - Y
        size = largest(ratio(local, scale))
    cost_floor = None
    if known.cost_floor is not None:
        cost_size, cost_floor = _cost_error(system, h * rates, h, front, known.cost_floor, order)
        size = jnp.maximum(size, cost_size)
        cost_floor = jnp.where(regular, cost_floor, known.cost_floor)
    old = errors.with_rounding(system, known.P_error, front.P)
    error = local + errors.propagated(system, terms[rk.inner], inside, h, old)
    P_error, link_error = StepErrors.of(system, error, P, link)
    return Step(
        step,
        U,
        *result,
        Accuracy(P_error, floor, cost_floor),
        link_error,
        size,
        regular,
        costs.spread,
    )


class _Costs(NamedTuple):
    cost_form: PerPlayer | None = None
    #: The integrands at the stages that have a weight.
    rates: Array | None = None
    noise_cost: Array | None = None
    spread: Matrix | None = None


def _integrate_costs(system: System, stages: Stages, later: Front, link: Matrix) -> _Costs:
    """The costs to go from the early end. Over the step they are forms in x at its late end."""
    if later.cost_form is None:
        return _Costs()
    rk, h = stages.butcher, stages.late - stages.early
    used = np.arange(rk.stages) if system.noisy else rk.weighted
    rate = lambda terms, Y: terms.running_cost(Y[0], system.effort(terms, Y))
    terms, Y = stages.terms.only(used), stages.values(used)
    rates = system.faded(terms.map(rate, Y), h * (1 - rk.c[used]).astype(h.dtype))
    beyond = system.faded(later.cost_form, h)
    cost_form = congruence(beyond + h * combine(rk.b[used], rates), link)
    if later.noise_cost is None:
        return _Costs(cost_form, rates)
    # Noise that enters at a stage arrives at the late end through U⁻¹, and costs from there on.
    arrivals = terms.map(lambda terms, back: congruence(terms.noise, back.T), inverse(Y[:, 0]))
    to_go = beyond + h * combine(rk.a[used][:, used], rates)
    added = h * combine(rk.b, jnp.sum(to_go * arrivals[:, None], axis=(-2, -1)))
    noise_cost = system.faded(later.noise_cost[:, None, None], h)[:, 0, 0] + added
    rates = jnp.concatenate([rates, arrivals[:, None]], axis=1)[rk.weighted]
    return _Costs(cost_form, rates, noise_cost, h * combine(rk.b, arrivals))


def _costs_vary_alone(system: System) -> bool:
    """Whether weights that enter only the costs may change, so that the costs need a check."""
    varies = system.varies
    others = varies.cross or varies.coupling or varies.game or system.discount is not None
    return system.cost_T is not None and bool(others or system.noisy)


def _cost_error(
    system: System, increments: Array, h: Scalar, front: Front, floor: Array, order: int
) -> tuple[Scalar, Array]:
    """The relative error of the costs over a step, and their floor after it."""
    rk = butcher(order)
    changes = combine(np.vstack([rk.b, rk.errors])[:, rk.weighted], increments)
    assert front.cost_form is not None
    later, over_step = jax.tree.map(player_sizes, (front.cost_form, changes[0]))
    later = jnp.pad(later, (0, len(floor) - len(later)))
    whole = system.span * ratio(player_sizes(increments).max(axis=0), jnp.abs(h))
    size = errors.embedded_error(system, changes, jnp.maximum(whole, floor)[:, None, None])[1]
    return size, errors.raised_floor(floor, later, over_step, jnp.asarray(True))
