"""The choice between explicit steps and the passes for stiff problems."""

import dataclasses

import jax.numpy as jnp

from lqjax.methods.dormand_prince import DormandPrince
from lqjax.passes.doubling.rounds import doubling_pass
from lqjax.passes.explicit.stepping import Explicit
from lqjax.passes.fixed.grid import is_doubled
from lqjax.passes.shared.costs import CostErrors, CostToGo
from lqjax.passes.shared.estimate import ErrorEstimator
from lqjax.passes.shared.rounds import Engine, Round, Settings, Traits, run_rounds
from lqjax.passes.shared.saving import ClosedLoop, Rows, SaveAt
from lqjax.passes.shared.stiffness import stiffness, variation
from lqjax.passes.stiff.state import stiff_pass
from lqjax.problems.system import System
from lqjax.shapes import Scalar, Times
from lqjax.tracing.flow import if_any
from lqjax.tracing.rounds import Detour
from lqjax.tracing.trees import zeros_like

# Past this product of the fastest rate and the horizon, explicit steps are not tried first.
_STIFF = 300
# An implicit step costs about this many explicit ones, and must follow the coefficients too.
_IMPLICIT_COST = 20


def _stiffness_if_stiff(estimator: ErrorEstimator) -> Scalar:
    """`stiffness`, if it is too much for explicit steps; otherwise zero."""
    system, zero = estimator.system, jnp.zeros_like(estimator.rtol)
    limit = _STIFF / 10 if is_doubled(system) else _STIFF + 4 * system.break_count
    if system.noisy:
        # The implicit pass must then resolve a transient after every knot.
        limit = jnp.maximum(limit, _STIFF * len(estimator.knots))

    def measured() -> Scalar:
        measure, least = stiffness(system), jnp.maximum(limit, _IMPLICIT_COST * variation(system))
        return jnp.where(measure > least, measure, 0)

    # No rate is above that of the terms' magnitudes, although both are known only roughly.
    return if_any(system.span > limit / 2 * estimator.magnitudes.time, measured, zero)


class _StiffOrExplicit(Engine):
    explicit: Explicit
    stiffness: Scalar

    def traits(self) -> Traits:
        return self.explicit.traits()

    def __call__(self, settings: Settings) -> Round:
        stiff = settings.implicit
        explicit = dataclasses.replace(self.explicit, wanted=~stiff)(settings)
        return explicit._replace(report=explicit.report.deferring(stiff))


def _stiff_round(args: tuple[_StiffOrExplicit, Settings]) -> Round:
    """By doubling where the coefficients allow it, and otherwise by collocation."""
    engine, settings = args
    system, save = engine.explicit.system, engine.explicit.save
    tolerance = settings.tightening.tolerance
    if is_doubled(system):
        started = system.replace(x0=jnp.ones(system.size, system.dtype), target=None)
        loop = doubling_pass(started, save.knots, tolerance.rtol)
        P = jnp.concatenate([loop.P[:1], loop.P])
        transitions = jnp.pad(loop.transitions, [(1, 1), (0, 0), (0, 0)])
        table = Rows(P, transitions, *zeros_like((transitions, P)))
        to_go, errors = CostToGo(loop.P[0], loop.cost_form), CostErrors.start(system)
        report = loop.report
    else:
        table, to_go, errors, report = stiff_pass(
            system, save.knots, tolerance, settings.P_floor, engine.stiffness
        )
    rows = save.saved(table, to_go.P, errors=True)
    return Round(
        rows, to_go.cost_form, to_go.noise_cost, errors, engine.explicit.no_steps(), report
    )


def stiff_or_explicit_pass(
    system: System, knots: Times, rtol: Scalar, order: int, check_players: bool
) -> ClosedLoop:
    """Explicit steps of this `order`, unless the system is stiff and suits another pass."""
    estimator = ErrorEstimator.of(system, knots, rtol)
    explicit = Explicit(
        system.apart_from(knots).unstarted(), SaveAt.of(knots), DormandPrince(order)
    )
    engine = _StiffOrExplicit(explicit, _stiffness_if_stiff(estimator))
    stiff, detour = engine.stiffness > 0, Detour(lambda now: now.implicit, _stiff_round)
    return run_rounds(engine, estimator, check_players=check_players, stiff=stiff, detour=detour)
