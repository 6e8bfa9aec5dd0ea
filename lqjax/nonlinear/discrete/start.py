"""A start in discrete time: from an earlier solution, and the check of x0 against its limits."""

import jax
import jax.numpy as jnp
from jax import Array

from lqjax.interior.adapt.infeasibility import Broken
from lqjax.interior.adapt.round import Start
from lqjax.interior.driver import step
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Columns, Path
from lqjax.linalg.entries import ratio
from lqjax.linalg.products import matvec
from lqjax.nonlinear.discrete.transcription import Stepwise
from lqjax.nonlinear.frame import Frame
from lqjax.nonlinear.warm_start import Earlier
from lqjax.shapes import Scalar
from lqjax.tracing.trees import present


def shifted_start(frame: Frame, method: InteriorPoint, earlier: Earlier, mesh: Mesh) -> Start:
    """The earlier path holds at the same times. Beyond its ends, its outer steps repeat."""
    layout, old, last = frame.layout, earlier.path.table, earlier.path.mesh.steps - 1
    steps = jnp.round((present(frame.clock).times() - earlier.t0) / earlier.span * last)
    steps = jnp.clip(jnp.nan_to_num(steps), 0, last).astype(jnp.int32)
    within = Columns.of(layout, old[jnp.minimum(steps, last - 1).at[-1].set(steps[-1])])
    z = within.z.at[..., : layout.states].set(old[steps, :, : layout.states])
    if layout.free_starts:
        z = z.at[..., layout.copies].set(layout.with_copies(z[0, 0])[layout.copies])
    first: Array = Columns.of(layout, old[jnp.where(steps[0] > 0, steps[0] - 1, last)]).costate
    table = jnp.concatenate(within._replace(z=z, costate=within.costate.at[-1].set(first)), -1)
    path = Path(mesh, table, earlier.path.final_multiplier)
    barrier = jnp.maximum(method.barrier.coarse, earlier.barrier)
    return Start(path, path, None, mesh, barrier, earlier.scales, earlier.scales)


@step(cold=True)
def broken_start(problem: Stepwise, start: Start, rtol: Scalar) -> Broken:
    """The row on x alone that x0 breaks the most. Within `rtol` that is no failure, since an
    earlier solution may have led there."""
    if not problem.checks_start:
        return Broken.none(jnp.zeros_like(rtol))
    t0, x0 = problem.plant.t0, problem.plant.x0
    z = start.path.table[0, 0, : len(start.scales)].at[: len(x0)].set(x0)
    rows, slopes = problem.limits_at(t0, z), jax.jacfwd(problem.limits_at, 1)(t0, z)
    sizes = matvec(jnp.abs(slopes), jnp.maximum(start.scales, jnp.abs(z)))
    shares = jnp.where(problem.on_x_alone(t0), ratio(rows, sizes), 0)
    row = jnp.argmax(shares).astype(jnp.int32)
    return Broken(len(problem.layout.bounded) + row, 0 * rtol, rows[row], shares[row] > rtol / 2)
