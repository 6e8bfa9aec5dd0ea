"""The costs and the noise over an explicit step, by quadrature at its stages."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import pattern
from lqjax.linalg.products import combine, congruence
from lqjax.methods.dormand_prince import Stages
from lqjax.passes.shared.costs import CostErrors, CostToGo, checks_costs
from lqjax.passes.shared.errors import (
    embedded_error,
    player_sizes,
    raised_floor,
)
from lqjax.passes.shared.magnitudes import has_squares
from lqjax.problems.system import System
from lqjax.shapes import Flag, Matrix, PerPlayer, Scalar
from lqjax.tracing.trees import present


class Quadrature(NamedTuple):
    """The costs to go from the early end of a step, where they are not P."""

    cost_form: PerPlayer | None = None
    #: The integrands at the stages that have a weight.
    rates: Array | None = None
    noise_cost: Array | None = None
    #: The covariance that noise adds over the step.
    process_noise: Matrix | None = None
    #: The integrand of `noise_cost`, like `rates`.
    noise_rates: Array | None = None


def integrate_costs(
    system: System, stages: Stages, later: CostToGo, transition: Matrix
) -> Quadrature:
    """Over the step, the costs are forms in x at its late end."""
    if later.cost_form is None:
        return Quadrature()
    rk, h = stages.butcher, stages.late - stages.early
    used = np.arange(rk.stages) if system.noisy else rk.weighted
    rate = lambda terms, Y: terms.running_cost(Y[0], system.effort(terms, Y))
    terms, Y = stages.terms.only(used), stages.values(used)
    rates = system.faded(terms.map(rate, Y), h * (1 - rk.c[used]).astype(h.dtype))
    beyond = system.faded(later.cost_form, h)
    costs = Quadrature(congruence(beyond + h * combine(rk.b[used], rates), transition), rates)
    if later.noise_cost is None:
        return costs
    return _with_noise(system, stages, costs, beyond, later.noise_cost)


def _with_noise(
    system: System, stages: Stages, costs: Quadrature, beyond: PerPlayer, later: Array
) -> Quadrature:
    """Noise that enters at a stage arrives at the late end through U⁻¹, and costs from there on."""
    rk, h, rates = stages.butcher, stages.late - stages.early, present(costs.rates)
    back = inverse(stages.values(np.arange(rk.stages))[:, 0], transition=True)
    arrivals = stages.terms.map(lambda terms, back: congruence(terms.noise, back.T), back)
    ahead = beyond + h * combine(rk.a[: rk.stages, : rk.stages], rates)
    noise_rates = jnp.sum(ahead * arrivals[:, None], axis=(-2, -1))
    return costs._replace(
        rates=jnp.concatenate([rates, arrivals[:, None]], axis=1)[rk.weighted],
        noise_cost=_faded_number(system, later, h) + h * combine(rk.b, noise_rates),
        process_noise=h * combine(rk.b, arrivals),
        noise_rates=noise_rates[rk.weighted],
    )


def _faded_number(system: System, costs: Array, delay: Scalar) -> Array:
    return system.faded(costs[:, None, None], delay)[:, 0, 0]


def _above_rounding(system: System, stages: Stages, changes: Array) -> Array:
    """A step's `changes` of the costs, less what rounding leaves in its estimates where the terms
    of a perfect square cancel. No shorter step would lower that."""
    terms, Y = stages.terms[0], stages.values(np.array([stages.butcher.stages - 1]))[0]
    if not has_squares(terms):
        return changes
    sizes = terms.magnitudes()
    rate = sizes.running_cost(jnp.abs(Y[0]), system.effort(sizes, jnp.abs(Y)))
    rounding = 32 * system.eps * (stages.late - stages.early) * rate
    rounding = jnp.pad(rounding, ((0, changes.shape[1] - len(rate)), (0, 0), (0, 0)))
    return changes.at[1:].add(-jnp.clip(changes[1:], -rounding, rounding))


class CostAccuracy(NamedTuple):
    """What a pass knows of the errors of its costs, where it checks them."""

    errors: CostErrors = CostErrors()
    #: For each cost, the size below which errors count as absolute. The covariance is one more.
    floor: Array | None = None

    @classmethod
    def start(cls, system: System) -> "CostAccuracy":
        if not checks_costs(system):
            return cls()
        count = len(present(system.cost_T)) + system.noisy
        return cls(CostErrors.start(system), jnp.zeros(count, system.dtype))

    def after(
        self,
        system: System,
        stages: Stages,
        costs: Quadrature,
        later: CostToGo,
        transition: Matrix,
        regular: Flag,
    ) -> tuple[Scalar, "CostAccuracy"]:
        """The relative error of the costs over a step, and what is known of them after it."""
        rk, h, rates = stages.butcher, stages.late - stages.early, present(costs.rates)
        weights, floor = np.vstack([rk.b, rk.errors])[:, rk.weighted], present(self.floor)
        changes, form = h * combine(weights, rates), present(later.cost_form)
        scale = jnp.maximum(system.span * player_sizes(rates).max(axis=0), floor)
        changes = _above_rounding(system, stages, changes)
        local, size = embedded_error(system, changes, scale[:, None, None])
        before = jnp.pad(player_sizes(form), (0, len(floor) - len(form)))
        old = present(self.errors.form) + system.eps * pattern(form) * jnp.abs(form)
        in_form = congruence(system.faded(old, h) + local[: len(form)], transition)
        floor = raised_floor(floor, before, player_sizes(changes[0]), regular)
        if self.errors.noise is None:
            return size.end, CostAccuracy(CostErrors(in_form), floor)
        # The noise's cost is a sum of entries in all the states' units, so its own error counts.
        changes = h * combine(weights, present(costs.noise_rates))[..., None, None]
        scale = system.span * jnp.abs(present(costs.noise_rates)).max(axis=0)
        local = embedded_error(system, changes, scale[:, None, None])[0][:, 0, 0]
        in_noise = _faded_number(system, self.errors.noise, h) + local
        return size.end, CostAccuracy(CostErrors(in_form, in_noise), floor)
