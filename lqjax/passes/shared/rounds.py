"""The rounds of an error-controlled pass: for poles, and until its estimate meets the goal."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from lqjax.passes.shared.costs import CostErrors
from lqjax.passes.shared.errors import (
    WorstStep,
)
from lqjax.passes.shared.estimate import ErrorEstimator, Estimate
from lqjax.passes.shared.poles import PoleSearch
from lqjax.passes.shared.report import Report
from lqjax.passes.shared.saving import ClosedLoop, Rows
from lqjax.passes.shared.tolerance import Tightening
from lqjax.shapes import Flag, PerPlayer, Scalar
from lqjax.tracing.rounds import Detour, Verdict, in_rounds
from lqjax.tracing.sharing import sharers

_MANY_STARTS = 32


class Settings(NamedTuple):
    """What a round is told."""

    search: PoleSearch
    tightening: Tightening
    #: The size below which each entry of P is only rounding.
    P_floor: PerPlayer
    #: Whether to take implicit steps, where there is that choice.
    stiff: Flag

    @property
    def implicit(self) -> Flag:
        return self.stiff & ~self.search.solo


class Round(NamedTuple):
    """What one pass over the horizon leaves."""

    #: As `SaveAt.saved` gives them.
    rows: Rows
    cost_form: PerPlayer | None
    noise_cost: Array | None
    cost_errors: CostErrors
    worst: WorstStep
    report: Report
    defect: PerPlayer | None = None


class Traits(NamedTuple):
    """What the review of a round must know of its engine."""

    #: Whether it can step over a pole.
    crosses_poles: bool
    #: If not, it takes no step, and its results mean nothing.
    wanted: Flag | bool


class Engine(eqx.Module):
    """Takes a round. It must not hold x0, so that a batch of x0 shares its rounds."""

    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def __call__(self, settings: Settings) -> Round: ...


class _Review(eqx.Module):
    estimator: ErrorEstimator
    error: Scalar
    x: Array | None
    persistent: bool = eqx.field(static=True)

    def _estimate(self, found: Round) -> Estimate:
        system, errors = self.estimator.system, found.cost_errors
        rounding = system.eps * jnp.sqrt(found.report.steps.astype(system.dtype) + 4)
        estimate = self.estimator.carried(found.rows, found.cost_form, errors.form)
        if found.noise_cost is not None and errors.noise is not None:
            estimate = estimate.plus(self.estimator.of_noise(found.noise_cost, errors.noise))
        estimate = estimate.plus(rounding)
        return estimate.with_steps(system, found.worst)

    def __call__(self, engine: Engine, settings: Settings, found: Round) -> Verdict:
        estimate, goal = self._estimate(found), self.estimator.rtol
        # Collocation cannot follow an equilibrium through a pole of P.
        pole = found.report.escaped & self.estimator.system.crosses_poles
        unsuited = settings.implicit & ~found.report.deferred & (found.report.unconverged | pole)
        # If only a tighter round fails, the one before it is cheaper to repeat than explicit steps.
        falls_back = unsuited & (settings.tightening.retries == 0)
        crosses = ~falls_back & (self.persistent and engine.traits().crosses_poles)
        searches, search = settings.search.after(found.report, crosses)
        may_tighten = ~searches & engine.traits().wanted & self.persistent
        tightens, tightening = settings.tightening.after(
            estimate, goal, found.report, may_tighten, engine
        )
        return Verdict(
            falls_back | searches | tightens,
            settings._replace(
                search=search, tightening=tightening, stiff=settings.stiff & ~falls_back
            ),
            _Review(self.estimator, estimate.error(goal), estimate.x, self.persistent),
        )


def run_rounds(
    engine: Engine,
    estimator: ErrorEstimator,
    *,
    persistent: bool = True,
    check_players: bool = False,
    stiff: Flag | bool = False,
    detour: Detour | None = None,
) -> ClosedLoop:
    """Step back through the `estimator`'s knots with the error held to its rtol, if `wanted`.

    A `persistent` pass starts over if it ends less accurate than that, and steps over the poles
    of an open-loop game.
    """
    system = estimator.system
    # Among many starts, one nearly always asks for a tighter round, which all would then take.
    crowded = sharers((system.x0, system.xT), engine) >= _MANY_STARTS
    settings = Settings(
        PoleSearch.start(system, check_players),
        Tightening.start(system, jnp.where(crowded, estimator.rtol / 4, estimator.rtol)),
        estimator.P_floor(),
        jnp.asarray(stiff),
    )
    review = _Review(estimator, 0 * estimator.rtol, estimator.blank_states(), persistent)
    found, last = in_rounds(type(engine).__call__, engine, settings, review, detour)
    report = last.settings.search.added_to(lax.stop_gradient(found.report))
    rows = found.rows
    return ClosedLoop(
        rows.P,
        rows.transition,
        found.cost_form,
        report.erring(last.review.error),
        found.defect,
        rows.process_noise,
        found.noise_cost,
        last.review.x,
    )
