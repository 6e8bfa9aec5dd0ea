"""One checked backward step from (U, V) = (I, P).

A Runge–Kutta step is always taken. It gives the error estimate, the costs and the dense output;
any other named pass supplies the result, and is measured against it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import largest, pattern, ratio
from lqjax.linalg.products import combine, congruence
from lqjax.linalg.spectrum import stays_regular
from lqjax.methods.base import Backward, Flow
from lqjax.methods.butcher import butcher
from lqjax.methods.dormand_prince import DormandPrince, Stages
from lqjax.passes import errors
from lqjax.passes.shared.errors import StepErrors, WorstStep, player_sizes
from lqjax.problems.system import System
from lqjax.problems.terms import frame
from lqjax.shapes import Flag, Frame, Matrix, PerPlayer, Scalar
from lqjax.tracing.trees import present, zeros_like


class CostToGo(NamedTuple):
    """What a backward pass integrates."""

    P: PerPlayer
    #: The players' costs to go, as forms in x, where these are not P.
    cost_form: PerPlayer | None
    #: What the noise still to come adds to them.
    noise_cost: Array | None = None

    @classmethod
    def at_end(cls, system: System) -> "CostToGo":
        final = system.final_cost()
        return cls(
            system.QT, final, 0 * final[:, 0, 0] if system.noisy and final is not None else None
        )


class CostErrors(NamedTuple):
    """The errors of the costs' forms, and of what noise adds to them, where these are checked."""

    form: PerPlayer | None = None
    noise: Array | None = None

    @classmethod
    def start(cls, system: System) -> "CostErrors":
        to_go = zeros_like(CostToGo.at_end(system))
        return cls(to_go.cost_form, to_go.noise_cost) if checks_costs(system) else cls()


class Accuracy(NamedTuple):
    """What a backward pass knows of its error."""

    P_error: PerPlayer
    #: For each player, the size below which errors of P, and of the costs, count as absolute.
    P_floor: Array
    cost_floor: Array | None
    costs: CostErrors

    @classmethod
    def start(cls, system: System, floor: PerPlayer) -> "Accuracy":
        P_error, P_floor = jnp.zeros_like(system.QT), player_sizes(floor)
        if not checks_costs(system):
            return cls(P_error, P_floor, None, CostErrors())
        # The covariance counts as one more cost.
        cost_floor = jnp.zeros(len(present(system.cost_T)) + system.noisy, system.dtype)
        return cls(P_error, P_floor, cost_floor, CostErrors.start(system))

    def rejected(self, step: "Accuracy") -> "Accuracy":
        """What is known after a `step` that does not count: the floors that it has shown."""
        return self._replace(P_floor=step.P_floor, cost_floor=step.cost_floor)


class Step(NamedTuple):
    stages: Stages
    U: Matrix
    #: U⁻¹, which takes x from the early end to the late one.
    transition: Matrix
    to_go: CostToGo
    #: The covariance that noise adds over the step.
    process_noise: Matrix | None
    accuracy: Accuracy
    transition_error: Matrix
    own: WorstStep
    #: U stayed well away from singular, so that P has no pole in the step.
    regular: Flag

    def bad_time(self) -> Scalar:
        return self.stages.terms.bad_time()


def evaluations(backward: Backward) -> int:
    """Coefficient evaluations in one checked step."""
    if isinstance(backward, Flow):
        return backward._evaluations + butcher(8).stages
    return butcher(backward.order).stages


def estimates(backward: Backward) -> int:
    """Estimates of its error that one checked step gives."""
    return 1 if isinstance(backward, Flow) else len(butcher(backward.order).errors)


class _Taken(NamedTuple):
    """A step before it is checked."""

    stages: Stages
    #: The Runge–Kutta step's frame well inside it; and its change, followed by its estimates.
    inside: Frame
    changes: Array
    #: The result of the named pass.
    Y: Frame
    transition: Matrix
    P: PerPlayer
    costs: "_Costs"


def take_step(
    system: System,
    backward: Backward,
    to_go: CostToGo,
    known: Accuracy,
    late: Scalar,
    early: Scalar,
    scale: Frame | float = jnp.inf,
) -> Step:
    """Errors are relative to the sizes of U and P, or to `scale` where that is less."""
    order = backward.order if isinstance(backward, DormandPrince) else 8
    stages = Stages.take(system, order, frame(to_go.P), late, early)
    rk, start = stages.butcher, stages.start
    mixes = stages.combined(np.vstack([rk.a[rk.inner, : rk.stages], rk.b, rk.errors]))
    named = isinstance(backward, Flow)
    Y = (
        backward._flow(system, start, late, early)
        if isinstance(backward, Flow)
        else start + mixes[1]
    )
    transition = inverse(Y[0], transition=True)
    P, costs = system.riccati_of(Y, transition), _integrate_costs(system, stages, to_go, transition)
    taken = _Taken(stages, start + mixes[0], mixes[1:], Y, transition, P, costs)
    check = _check(*lax.stop_gradient((system, taken, to_go, known, scale)), named=named)
    to_go = CostToGo(P, costs.cost_form, costs.noise_cost)
    return Step(stages, Y[0], transition, to_go, costs.process_noise, **check._asdict())


class _Check(NamedTuple):
    accuracy: Accuracy
    transition_error: Matrix
    own: WorstStep
    regular: Flag


def _check(
    system: System,
    step: _Taken,
    later: CostToGo,
    known: Accuracy,
    natural: Frame | float,
    named: bool,
) -> _Check:
    stages, Y = step.stages, step.stages.start + step.changes[0]
    regular = stays_regular(jnp.stack([step.Y[0], step.inside[0]]))
    before, after = player_sizes(jnp.stack([later.P, Y[1:]]))
    sizes = jnp.maximum(jnp.maximum(before, after), known.P_floor)[:, None, None]
    scale = jnp.concatenate([1 + jnp.abs(Y[:1]), jnp.broadcast_to(sizes, step.P.shape)])
    scale = jnp.minimum(scale, natural + jnp.abs(Y))
    local, size = errors.embedded_error(system, step.changes, scale)
    if named:
        local += step.Y - Y
        size = largest(ratio(local, scale))
    if known.cost_floor is not None:
        cost_size, known = _cost_error(system, step, later, known, regular)
        size = jnp.maximum(size, cost_size)
    old, h = errors.with_rounding(system, known.P_error, later.P), stages.early - stages.late
    error = local + errors.propagated(
        system, stages.terms[stages.butcher.inner], step.inside, h, old
    )
    P_error, transition_error = StepErrors.of(system, error, step.Y[0], step.P, step.transition)
    P_floor = errors.raised_floor(known.P_floor, before, after, regular)
    own = WorstStep(size, jnp.abs(local[None] if named else step.changes[1:]))
    return _Check(known._replace(P_error=P_error, P_floor=P_floor), transition_error, own, regular)


class _Costs(NamedTuple):
    cost_form: PerPlayer | None = None
    #: The integrands at the stages that have a weight.
    rates: Array | None = None
    noise_cost: Array | None = None
    process_noise: Matrix | None = None
    #: The integrand of `noise_cost`, likewise.
    noise_rates: Array | None = None


def _integrate_costs(system: System, stages: Stages, later: CostToGo, transition: Matrix) -> _Costs:
    """The costs to go from the early end. Over the step they are forms in x at its late end."""
    if later.cost_form is None:
        return _Costs()
    rk, h = stages.butcher, stages.late - stages.early
    used = np.arange(rk.stages) if system.noisy else rk.weighted
    rate = lambda terms, Y: terms.running_cost(Y[0], system.effort(terms, Y))
    terms, Y = stages.terms.only(used), stages.values(used)
    rates = system.faded(terms.map(rate, Y), h * (1 - rk.c[used]).astype(h.dtype))
    beyond = system.faded(later.cost_form, h)
    cost_form = congruence(beyond + h * combine(rk.b[used], rates), transition)
    if later.noise_cost is None:
        return _Costs(cost_form, rates)
    # Noise that enters at a stage arrives at the late end through U⁻¹, and costs from there on.
    arrivals = terms.map(
        lambda terms, back: congruence(terms.noise, back.T), inverse(Y[:, 0], True)
    )
    ahead = beyond + h * combine(rk.a[used][:, used], rates)
    noise_rates = jnp.sum(ahead * arrivals[:, None], axis=(-2, -1))
    noise_cost = _faded_number(system, later.noise_cost, h) + h * combine(rk.b, noise_rates)
    rates = jnp.concatenate([rates, arrivals[:, None]], axis=1)[rk.weighted]
    return _Costs(
        cost_form, rates, noise_cost, h * combine(rk.b, arrivals), noise_rates[rk.weighted]
    )


def _faded_number(system: System, costs: Array, delay: Scalar) -> Array:
    return system.faded(costs[:, None, None], delay)[:, 0, 0]


def checks_costs(system: System) -> bool:
    """Whether costs are integrated that may be less accurate than x, u and P.

    They may be if they cancel, as with affine terms, or if weights that only they hold can change.
    """
    varies = system.varies
    others = varies.cross or varies.coupling or varies.game or system.discount is not None
    return system.cost_T is not None and bool(others or system.noisy or system.affine)


def _cost_error(
    system: System, step: _Taken, later: CostToGo, known: Accuracy, sound: Flag
) -> tuple[Scalar, Accuracy]:
    """The relative error of the costs over a step, and what is `known` of them after it."""
    rk, h, rates = step.stages.butcher, step.stages.late - step.stages.early, step.costs.rates
    weights, floor = np.vstack([rk.b, rk.errors])[:, rk.weighted], present(known.cost_floor)
    changes, form = h * combine(weights, present(rates)), present(later.cost_form)
    scale = jnp.maximum(system.span * player_sizes(present(rates)).max(axis=0), floor)
    local, size = errors.embedded_error(system, changes, scale[:, None, None])
    before = jnp.pad(player_sizes(form), (0, len(floor) - len(form)))
    old = present(known.costs.form) + system.eps * pattern(form) * jnp.abs(form)
    in_form = congruence(system.faded(old, h) + local[: len(form)], step.transition)
    floor = errors.raised_floor(floor, before, player_sizes(changes[0]), sound)
    known, noise = known._replace(cost_floor=floor, costs=CostErrors(in_form)), known.costs.noise
    if noise is None:
        return size, known
    # The noise's cost is a sum of entries in all the states' units, so its own error counts too.
    changes = h * combine(weights, present(step.costs.noise_rates))[..., None, None]
    scale = system.span * jnp.abs(present(step.costs.noise_rates)).max(axis=0)
    local = errors.embedded_error(system, changes, scale[:, None, None])[0][:, 0, 0]
    return size, known._replace(costs=CostErrors(in_form, _faded_number(system, noise, h) + local))
