"""What is asked of the model outside the iteration: at a guess, and about a round's result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lqjax.interior.driver import step
from lqjax.interior.problem import Problem
from lqjax.interior.scheme.conditions import Iterate
from lqjax.interior.scheme.mesh import Mesh
from lqjax.interior.scheme.path import Path, clipped
from lqjax.interior.scheme.scales import Axes
from lqjax.linalg.entries import largest, pattern
from lqjax.linalg.products import matmul
from lqjax.shapes import Scalar, Vector
from lqjax.tracing.flow import scan

# Where else than at its stages a step's rows are read. The highest is most of their true peak.
_PROBES = 0, 0.04, 0.17, 0.25, 0.33, 0.5, 0.6, 0.7, 0.9


@step(cold=True)
def rolled_out(problem: Problem, points: Array, z: Array) -> tuple[Array, Array]:
    """x after each point under the controls of z, by Heun's method; and each step's error.
    In discrete time, Euler's is exact."""
    n, times = problem.layout.states, points.ravel()
    u = z[..., n:].reshape(len(times), -1)

    def advance(x: Vector, row: tuple[Array, Array]) -> tuple[Vector, tuple[Vector, Vector]]:
        ends, u = row
        rate = lambda i, x: problem.rates(ends[i], jnp.append(x, u[i])).dynamics
        first = (ends[1] - ends[0]) * rate(0, x)
        second = first if problem.layout.discrete else (ends[1] - ends[0]) * rate(1, x + first)
        return x + (first + second) / 2, (x + (first + second) / 2, second - first)

    pairs = lambda a: jnp.stack([a[:-1], a[1:]], axis=1)
    return scan(advance, z[0, 0, :n], (pairs(times), pairs(u)))[1]


@step(cold=True)
def along_axes(problem: Problem, z: Vector) -> Axes:
    """Near z, in the middle of the horizon."""

    def outputs(z: Vector) -> Vector:
        ending = problem.ending(z[: problem.layout.states])
        return ravel_pytree((problem.rates(jnp.asarray(0.5, z.dtype), z), ending))[0]

    def along(e: Vector) -> tuple[Vector, Vector, Vector]:
        first = lambda z: jax.jvp(outputs, (z,), (e,))
        (values, slopes), (_, bends) = jax.jvp(first, (z,), (e,))
        return values, slopes, bends

    # Slopes that are zero but for rounding, as cos(π/2) is, would give absurd sizes.
    z *= 1 + pattern(z) / 64
    return Axes(z, *jax.vmap(along, out_axes=(None, 1, 1))(jnp.eye(len(z), dtype=z.dtype)))


@step()
def row_motion(problem: Problem, mesh: Mesh, z: Array) -> tuple[Array, Array]:
    """g′ and −g″ of each path row at the stages, while u stands still. The second is zero for a
    row that u enters."""

    def at_stage(fraction: Scalar, z: Vector) -> tuple[Vector, Vector]:
        one, n = jnp.ones_like(fraction), problem.layout.states
        rate = lambda time, z: problem.row_rates(time, z, problem.rates(time, z).dynamics)
        velocity = jnp.pad(problem.rates(fraction, z).dynamics, (0, len(z) - n))
        slope, bend = jax.jvp(rate, (fraction, z), (one, velocity))
        in_u = jnp.where(np.arange(len(z)) < n, 0, pattern(z))
        by_u = jax.jvp(lambda z: problem.path_rows(fraction, z), (z,), (in_u,))[1]
        return slope, jnp.where(by_u == 0, -bend, 0)

    return mesh.map(jax.vmap(at_stage), mesh.points(), z)


class Excess(NamedTuple):
    """How far each path row is above zero."""

    #: In each step.
    anywhere: Array
    at_stages: Array
    at_start: Vector


@step()
def excess(problem: Problem, path: Path, now: Iterate) -> Excess:
    scheme, probes = path.mesh.scheme, np.append(_PROBES, path.mesh.scheme.nodes)

    def in_step(points: Array, z: Array) -> tuple[Vector, Vector]:
        z = matmul(scheme.basis(jnp.asarray(probes, z.dtype)), z)
        rows = jax.vmap(problem.path_rows)(points, clipped(problem.frame, points[None], z[None])[0])
        broken = jnp.maximum(rows, 0)
        return largest(broken, 0), largest(broken[-scheme.stages :], 0)

    # At a break the first probe must be on the step's own side.
    points, z = path.mesh.points(np.maximum(probes, 1e-6)), now.z[0, 0]
    first = problem.path_rows(jnp.zeros((), z.dtype), jnp.append(now.start, z[len(now.start) :]))
    return Excess(*path.mesh.map(in_step, points, path.table[..., : len(z)]), first)
