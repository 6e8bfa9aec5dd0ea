"""What a nonlinear solution shows at any time: x and u from its path, and P and K from its law."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.derivatives.corners import one_sided
from lqjax.interior.feedback.law import LocalLaw
from lqjax.interior.feedback.local_game import Surroundings, joined
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.scales import Scales
from lqjax.linalg.products import matvec
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.nonlinear.warm_start import Earlier
from lqjax.passes.shared.report import Report
from lqjax.shapes import Count, Flag, PerPlayer, Scalar, Times, Vector
from lqjax.solving.solution import at_each_time
from lqjax.solving.values import Values, shown
from lqjax.tracing import compilation
from lqjax.tracing.deferred import Deferred
from lqjax.tracing.failing import void_unless
from lqjax.tracing.rules import known_as
from lqjax.tracing.trees import pick, present


class Record(NamedTuple):
    """What a solution keeps in order to be evaluated elsewhere, or to serve as a guess."""

    earlier: Earlier
    #: As `for_law` and `Solved.touching` give them.
    now: Iterate
    edges: Times
    scales: Scales
    #: The `Curvature` of feedback laws.
    curvature: Count | None
    #: The output times as fractions of the horizon, and then 1.
    knots: Times
    rtol: Scalar
    report: Report
    #: At the knots.
    P: Deferred | None = None

    def law(self, problem: Transcription) -> LocalLaw:
        known = problem, self.earlier.path, self.scales, self.curvature
        return LocalLaw.of(self.now, Surroundings(*known, edges=self.edges))


def _controls(frame: Frame, earlier: Earlier, fraction: Scalar) -> Array:
    """Before they are clipped."""
    n, m, path = frame.layout.states, frame.layout.controls, earlier.path
    if not frame.form.path_constraint:
        return path.at(fraction)[n : n + m]
    return path.controls_at(fraction, slice(n, n + m), earlier.scales[n:])


def _beside_corners(args: tuple[Frame, Earlier, Scalar]) -> Array:
    frame, earlier, fraction = args
    sizes = earlier.scales[frame.layout.states :]
    return one_sided(partial(_controls, frame, earlier), fraction, sizes)


def _at_step(frame: Frame, earlier: Earlier, step: Count) -> tuple[Vector, Vector]:
    n, last = frame.layout.states, present(frame.clock).steps - 1
    z = earlier.path.table[step, 0, : n + frame.layout.controls]
    low, high = frame.box(frame.fraction(jnp.minimum(step, last)), z)
    return z[: frame.n], jnp.where(low == high, low, z)[n:]


def point(frame: Frame, earlier: Earlier, fraction: Scalar) -> tuple[Vector, Vector]:
    """x and u."""
    if frame.layout.discrete:
        return _at_step(frame, earlier, frame.step(fraction))
    n, u = frame.layout.states, _controls(frame, earlier, fraction)
    if frame.layout.path_rows:
        u = known_as(u, _beside_corners, (frame, earlier, fraction))
    z = jnp.concatenate([earlier.path.at(fraction)[:n], u])
    return z[: frame.n], jnp.clip(z, *frame.box(fraction, z))[n:]


def played(plant: Plant, record: Record, t: Scalar) -> Vector:
    """x followed by u."""
    earlier, frame = record.earlier, Transcription(plant).frame
    if frame.clock is not None:
        return jnp.concatenate(_at_step(frame, earlier, frame.clock.step_at(t)[0]))
    return jnp.concatenate(point(frame, earlier, (t - earlier.t0) / earlier.span))


def _gains(
    plant: Plant, law: LocalLaw, fraction: Scalar, x: Vector, u: Vector, P: PerPlayer
) -> tuple[Array, Array, Vector]:
    """P, K and the feedforward."""
    K = joined(law.around.problem.layout, law.system.terms(fraction).gain(P))
    return shown(plant, P), K, u + matvec(K, x)


@compilation.jit()
def law_at_outputs(problem: Transcription, record: Record, x: Array, u: Array) -> tuple[Array, ...]:
    """P at the knots; and P, K and the feedforward at the output times."""
    law, knots, ok = record.law(problem), record.knots, record.report.ok
    P = law.riccati(knots, None, record.rtol, ok)
    gains = jax.vmap(partial(_gains, problem.plant, law))(knots[: len(x)], x, u, P[: len(x)])
    return void_unless(ok, (P, *gains), pick((problem, knots)))


@compilation.jit()
def evaluate(plant: Plant, record: Record, t: Any) -> Values:
    t = jnp.asarray(t, plant._dtype)
    return Values(t, *at_each_time(_evaluate_at, t, plant, record)[1])


def _evaluate_at(asked: Scalar, plant: Plant, record: Record) -> tuple[Flag, tuple]:
    problem, earlier, knots = Transcription(plant._with_jumps_apart()), record.earlier, record.knots
    law, t0, span = record.law(problem), earlier.t0, earlier.span
    wanted = (asked - t0) / span
    fraction = jnp.where(wanted < 0, 0, jnp.where(wanted <= 1, wanted, 1))
    late = jnp.minimum(jnp.sum(knots < fraction), len(knots) - 1)
    ends, later = jnp.stack([fraction, knots[late]]), present(record.P).value[late]
    P = law.riccati(ends, later, record.rtol, record.report.ok)[0]
    within = jnp.abs(wanted - fraction) * span <= 1024 * law.system.eps * (jnp.abs(t0) + span)
    (x, u), ok = point(problem.frame, earlier, fraction), record.report.ok & within
    return ok, void_unless(ok, (x, u, *_gains(plant, law, fraction, x, u, P)), pick(plant))
