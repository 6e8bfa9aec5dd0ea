"""What a solution's mesh cannot have seen of its model's dependence on the time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Path
from lqjax.interior.scheme.scales import Scales
from lqjax.nonlinear.plant import Plant
from lqjax.nonlinear.transcription import Transcription
from lqjax.passes.shared.report import NEVER
from lqjax.problems.breaks import VARIABLE_STEPS
from lqjax.problems.switches import Switches, find_switches
from lqjax.problems.watch import Watch
from lqjax.shapes import Count, Scalar, Vector
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.trees import select

_INSTANTS = VARIABLE_STEPS._replace(instants=True, persistent=False)
# So many numbers on either side of a root are tried, since it was found with rounding.
_NEIGHBOURS = 2


def _switches(watch: Watch, t0: Scalar, span: Scalar) -> tuple[Switches, Count]:
    found = find_switches(watch, t0, t0 + span, watch.room())
    return found, jnp.sum(found.times < t0 + span, dtype=jnp.int32)


def instants_of(plant: Plant) -> Watch:
    """The signals by which a constraint may single out an instant, as in t == 25. Breaking a soft
    one there costs nothing."""
    own = plant.constraints
    return Watch.of(own.functions if own.soft is None else [], _INSTANTS)


def broken_instant(
    problem: Transcription, path: Path, scales: Scales, rtol: Scalar
) -> tuple[Scalar, Count, Scalar]:
    """The fraction of the horizon at which a row is broken for an instant only, or NEVER; that
    row, and by how much."""
    layout, t0, span = problem.layout, problem.plant.t0, problem.frame.span(path.table[0, 0])
    found, count = _switches(instants_of(problem.plant), t0, span)
    roots, hard = jnp.concatenate([jnp.stack([t0, t0 + span]), found.roots]), len(layout.bounded)

    def check(k: Count, worst: tuple[Scalar, Count, Scalar]) -> tuple[Scalar, Count, Scalar]:
        t, fraction = roots[k], (roots[k] - t0) / span
        z = path.at(fraction)[: layout.states + layout.controls]
        z = jnp.clip(z, *problem.frame.box(fraction, z))
        near = t + jnp.spacing(t) * np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1, dtype=t.dtype)
        beside = t + problem.frame.margin(span) * np.array([-1, 1], t.dtype)
        rows = jax.vmap(problem.limits_at, (0, None))(jnp.concatenate([beside, near]), z)
        within = lambda ts: ((t0 <= ts) & (ts <= t0 + span))[:, None]
        usual = jnp.max(rows[:2], axis=0, where=within(beside), initial=0)
        broken = jnp.max(rows[2:], axis=0, where=within(near), initial=0)
        excess = (broken - usual) / scales.rows[hard:]
        row = jnp.nanargmax(jnp.append(excess, 0)).astype(jnp.int32)
        return select(excess[row] > rtol, (fraction, hard + row, broken[row]), worst)

    return fori_loop(count + 2, check, (jnp.full_like(rtol, NEVER), jnp.int32(0), 0 * rtol))


def switch_on_free_horizon(
    problem: Transcription, mesh: Mesh, now: Iterate, scales: Scales, rtol: Scalar
) -> Scalar:
    """The fraction of a free horizon at which a jump in time lies, or a pulse between two stages.

    Its mesh stretches with T, so no edge can stay on a switch. The conditions for the best T then
    lack what a jump contributes.
    """
    t0, span, stages = problem.plant.t0, problem.frame.span(now.start), mesh.points().ravel()
    found, count = _switches(problem.plant._watch, t0, span)
    edges = jnp.concatenate([t0[None], found.times, (t0 + span)[None]])
    edges, margin = (edges - t0) / span, 2 * problem.frame.margin(span) / span

    def departure(stage: Count, fraction: Scalar, others: Vector, weight: Scalar | float) -> Array:
        """How far the rates at a `fraction` lie outside those at two `others`."""
        z = now.z.reshape(len(stages), -1)[jnp.minimum(stage, mesh.scheme.stages * mesh.steps - 1)]
        dynamics, cost, rows = jax.vmap(problem.rates, (0, None))(jnp.append(others, fraction), z)
        rates = jnp.hstack([dynamics / scales.z[: dynamics.shape[1]], cost / scales.costs])
        # A row that is far from its limit may do as it likes.
        values = jnp.hstack([weight * rates, jnp.maximum(rows / scales.rows, -jnp.sqrt(rtol))])
        return jnp.maximum(values[2] - values[:2].max(0), values[:2].min(0) - values[2]).max()

    def check(k: Count, worst: Scalar) -> Scalar:
        early, late = edges[k], edges[k + 1]
        first, last = jnp.searchsorted(stages, jnp.stack([early, late]))
        jump = departure(last, late + margin, jnp.full(2, late - margin), 1)
        around = jnp.stack([jnp.where(first > 0, stages[first - 1], 0), stages[first]])
        pulse = departure(first, (early + late) / 2, around, late - early)
        unseen = ((k < count) & (jump > rtol / 10)) | ((first == last) & (pulse > rtol))
        return jnp.where(unseen & (worst == NEVER), late, worst)

    worst = fori_loop(count + 1, check, jnp.full_like(rtol, NEVER))
    return jnp.where(found.unlisted.exist, edges[-2], worst)
