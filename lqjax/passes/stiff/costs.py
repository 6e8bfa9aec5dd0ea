"""The costs along the implicit forward pass, and the errors of their quadrature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import identity_like, largest, ratio
from lqjax.linalg.products import combine, congruence, matmul
from lqjax.passes.shared.costs import CostErrors
from lqjax.passes.shared.errors import player_sizes, raised_peak
from lqjax.passes.stiff.collocation import STAGES, radau
from lqjax.passes.stiff.covariance import Covariance
from lqjax.passes.stiff.flow import Collocated
from lqjax.problems.system import System
from lqjax.problems.terms import Terms
from lqjax.shapes import Matrices, Matrix, PerPlayer, Scalar
from lqjax.tracing.trees import present


class Peaks(NamedTuple):
    """The largest sizes that any step has shown: of the forms, the noise's costs and variances."""

    form: Array | None = None
    noise: Array | None = None
    variances: Array | None = None


class Costs(NamedTuple):
    """The costs so far, as forms in x(t0), and what noise has added; where there are any."""

    form: PerPlayer | None = None
    covariance: Covariance | None = None


class Tally(NamedTuple):
    costs: Costs = Costs()
    errors: CostErrors = CostErrors()
    peaks: Peaks = Peaks()

    @classmethod
    def start(cls, system: System) -> "Tally":
        if (final := system.final_cost()) is None:
            return cls()
        form, each, zero = jnp.zeros_like(final), jnp.zeros_like(final[:, 0, 0]), 0 * final[0]
        errors = CostErrors.start(system)
        if not system.noisy:
            return cls(Costs(form), errors, Peaks(None if errors.form is None else each))
        return cls(Costs(form, Covariance(zero, zero, each)), errors, Peaks(each, each, zero[0]))

    def after(
        self, system: System, step: Collocated, X: Matrix, transition: Matrix, tolerance: Scalar
    ) -> tuple["Tally", Scalar]:
        """The tally after `step`, and its error over that allowed. The step starts where the
        transition matrices from t0 and from the last knot are X and `transition`."""
        costs, errors, peaks = self
        if costs.form is None:
            return self, 0 * step.h
        rates = system.faded(step.terms.map(_rate, step.P), step.ts - system.t0)
        flows = jnp.concatenate([step.flows, step.probed()])
        added, error = _quadrature(step.h, congruence(rates, matmul(flows, X)[:, None]))
        form = costs.form + added
        if errors.form is None:
            return self._replace(costs=Costs(form)), 0 * step.h
        peak = raised_peak(present(peaks.form), player_sizes(form))
        terms = system.faded(_rate(*step.magnitudes()), step.early - system.t0)
        rounding = 32 * system.eps * step.h * player_sizes(congruence(terms, jnp.abs(X)))
        error_ratio = largest(ratio(player_sizes(error), tolerance * peak + rounding))
        errors, peaks = CostErrors(errors.form + error), Peaks(peak)
        if (old := costs.covariance) is None:
            return Tally(Costs(form), errors, peaks), error_ratio

        process_noises, noise_ratio, variances = old.process_noises(
            system, step.terms, step.F, step.h, tolerance, present(self.peaks.variances)
        )
        whole = congruence(old.before, matmul(flows, transition).mT) + process_noises
        added, error = _quadrature(step.h, jnp.sum(rates * whole[:, None], axis=(-2, -1)))
        covariance = Covariance(old.before, process_noises[STAGES - 1], old.cost + added)
        peak = raised_peak(present(self.peaks.noise), jnp.abs(covariance.cost))
        tally = Tally(
            Costs(form, covariance),
            errors._replace(noise=present(self.errors.noise) + error),
            peaks._replace(noise=peak, variances=variances),
        )
        rounding = 32 * system.eps * step.h * jnp.sum(terms * largest(whole, 0), axis=(-2, -1))
        in_cost = largest(ratio(error, tolerance * peak + rounding))
        ratios = jnp.stack([error_ratio, noise_ratio, in_cost])
        return tally, ratios.max()


def _rate(terms: Terms, P: Matrices) -> Array:
    return terms.running_cost(identity_like(P), terms.gain(P))


def _quadrature(h: Scalar, rates: Array) -> tuple[Array, Array]:
    """The integral over a step of `rates` at its stages and probes, and the error of that."""
    rule, at_stages = radau(), rates[:STAGES]
    mean = combine(rule.weights, at_stages)
    defect, size = lax.stop_gradient((combine(rule.probe_values[1], at_stages) - rates[-1], mean))
    # The defect has order 7 and the rule order 13, so the error is nearly the defect's square.
    axes = tuple(range(1, defect.ndim))
    relative = ratio(*(jnp.max(jnp.abs(a), axes, keepdims=True) for a in (defect, size)))
    return h * mean, lax.stop_gradient(h) * defect * jnp.sqrt(jnp.minimum(relative, 1))
