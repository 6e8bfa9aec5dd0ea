"""Trajectories as piecewise polynomials through Gauss points, on a mesh that follows them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.entries import largest, ratio
from lqjax.linalg.magnus import gauss
from lqjax.linalg.products import combine
from lqjax.passes.stiff.collocation import differentiation, lagrange
from lqjax.shapes import Flag, Scalar, Times

#: Collocation at these has order 8 at the ends of a step, and 5 inside it.
NODES, WEIGHTS = gauss(4)
_WITH_START = np.append(0, NODES)
BUTCHER = np.linalg.inv(differentiation(_WITH_START, NODES)[:, 1:])
_LEADING = differentiation(_WITH_START, np.zeros(1), len(NODES))[0]
# This share of the steps is spread evenly.
_EVEN = 0.25


class Unknowns(NamedTuple):
    """y is x followed by each player's costate."""

    #: y at the ends of the steps, and at their stages.
    ends: Array
    stages: Array
    #: The controls at the stages, before they are moved into their bounds. Beyond a bound, the
    #: excess is in proportion to its multiplier, so that these stay smooth.
    unclipped: Array


class Trajectory(NamedTuple):
    #: The ends of the steps, as fractions of the horizon.
    edges: Times
    unknowns: Unknowns

    def at(self, fraction: Scalar) -> tuple[Array, Array]:
        """y and the unclipped controls."""
        edges, (ends, stages, unclipped) = self.edges, self.unknowns
        # An empty step holds nothing, so at the start the first that is not empty is taken.
        k = jnp.sum((edges[1:-1] < fraction) | (edges[1:-1] == 0))
        width = edges[k + 1] - edges[k]
        theta = (fraction - edges[k]) / jnp.where(width > 0, width, 1)
        y = ends[k] + combine(lagrange(_WITH_START, theta)[1:], stages[k] - ends[k])
        return y, combine(lagrange(NODES, theta), unclipped[k])

    def on(self, edges: Times, source: Times | None = None) -> "Trajectory":
        """This trajectory on another mesh, whose edges lie at `source` on this one."""
        source = edges if source is None else source
        points = jnp.column_stack([source[:-1], stage_points(source)])
        y, unclipped = jax.vmap(self.at)(jnp.append(points.ravel(), source[-1]))
        by_step = lambda a: a[:-1].reshape(*points.shape, -1)[:, 1:]
        return Trajectory(edges, Unknowns(y[:: points.shape[1]], by_step(y), by_step(unclipped)))

    def equidistributed(self, count: int, n: int) -> Times:
        """Edges of `count` steps that share the error evenly, by the leading coefficients."""
        ends, stages, _ = self.unknowns
        values = jnp.concatenate([ends[None, :-1], stages.swapaxes(0, 1)])
        by_part = lambda a: a.reshape(len(a), -1, n)
        leading = largest(by_part(combine(_LEADING, values)), axis=2)
        shares = ratio(leading, largest(by_part(ends), axis=(0, 2))).max(axis=1) ** (1 / len(NODES))
        shares = (1 - _EVEN) * ratio(shares, shares.sum()) + _EVEN * jnp.diff(self.edges)
        total = jnp.cumsum(jnp.pad(shares, (1, 0)))
        return jnp.interp(evenly(count, total.dtype) * total[-1], total, self.edges).at[-1].set(1)


def evenly(count: int, dtype: np.dtype) -> Times:
    return jnp.asarray(np.linspace(0, 1, count + 1, dtype=dtype))


def stage_points(edges: Times) -> Array:
    return edges[:-1, None] + jnp.diff(edges)[:, None] * NODES.astype(edges.dtype)


def mesh_of(free: Times, breaks: Times, coarse: Flag | bool = False) -> Times:
    """The `free` edges and the breaks, with each step between them cut in two.

    A `coarse` mesh has the same shape, but leaves one half of each empty.
    """
    inner = jnp.where(breaks > 0, jnp.where(breaks < 1, breaks, 1), 0)
    edges = jnp.concatenate([free, inner])
    edges = edges[jnp.argsort(lax.stop_gradient(edges))] if len(breaks) else edges
    middles = jnp.where(coarse, edges[:-1], (edges[:-1] + edges[1:]) / 2)
    return jnp.append(jnp.stack([edges[:-1], middles], axis=1).ravel(), edges[-1])
