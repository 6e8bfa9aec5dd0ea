"""Radau IIA collocation, and the piecewise polynomials it leaves behind."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.shapes import Count, Scalar, Times
from lqjax.tracing.trees import entry

STAGES = 7


def lagrange(nodes: np.ndarray, theta: Array) -> Array:
    """The Lagrange polynomials of `nodes` at `theta`, along a new last axis."""
    others = np.array([np.delete(nodes, j) for j in range(len(nodes))])
    spread = (nodes[:, None] - others).astype(theta.dtype)
    return jnp.prod((theta[..., None, None] - others.astype(theta.dtype)) / spread, axis=-1)


def differentiation(nodes: np.ndarray, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Takes values at `nodes` to a derivative of their interpolant at `points`."""
    basis = [np.polynomial.Legendre.basis(k, domain=(0, 1)) for k in range(len(nodes))]
    at_points = np.array([polynomial.deriv(order)(points) for polynomial in basis])
    return np.linalg.solve(np.array([polynomial(nodes) for polynomial in basis]), at_points).T


class Radau(NamedTuple):
    """Matrices that act on the changes Z from the start of a step to its stages."""

    c: np.ndarray
    weights: np.ndarray
    #: h·y′ at the stages; the inverse of the Butcher matrix.
    slopes: np.ndarray
    #: Where the defect is looked at, and there the change and h·y′.
    probes: np.ndarray
    probe_changes: np.ndarray
    probe_slopes: np.ndarray
    #: slopes = Re(mix · diag(shifts) · unmix), with one of each conjugate pair and the real first.
    shifts: np.ndarray
    mix: np.ndarray
    unmix: np.ndarray


@functools.cache
def radau() -> Radau:
    legendre = lambda k: np.polynomial.Legendre.basis(k, domain=(0, 1))
    c = np.append(np.sort((legendre(STAGES) - legendre(STAGES - 1)).roots().real)[:-1], 1)
    nodes, probes = np.append(0, c), np.array([0, (c[2] + c[3]) / 2])
    slopes = differentiation(nodes, c)[:, 1:]
    shifts, mix = np.linalg.eig(slopes)
    kept = np.argsort(shifts.imag)[STAGES // 2 :]
    pairs = np.where(np.arange(len(kept)) > 0, 2, 1)
    return Radau(
        c,
        np.linalg.inv(slopes)[-1],
        slopes,
        probes,
        differentiation(nodes, probes, 0)[:, 1:],
        differentiation(nodes, probes)[:, 1:],
        shifts[kept],
        mix[:, kept] * pairs,
        np.linalg.inv(mix)[kept],
    )


def defect_size(filtered: Array) -> Scalar:
    """The error anywhere in a step, from the sizes of the filtered defects at the two probes."""
    return jnp.maximum(filtered[0] / 4, filtered[1])


def allowed_error(rtol: Scalar, steps: Count) -> Scalar:
    """A tolerance for each step whose squares add up to well under rtol²."""
    return 0.2 * rtol / jnp.sqrt(steps.astype(rtol.dtype) + 16)


class Pieces(NamedTuple):
    """Collocation polynomials in the order they were found. Unused rows lie past the last."""

    start: Times
    end: Times
    #: The value at the start, then the changes to each stage.
    values: Array

    @classmethod
    def empty(cls, capacity: int, like: Array) -> "Pieces":
        times = jnp.zeros(capacity, like.dtype)
        return cls(times, times, jnp.zeros((capacity, STAGES + 1, *like.shape), like.dtype))

    @classmethod
    def single(cls, start: Scalar, end: Scalar, value: Array, changes: Array) -> "Pieces":
        return cls(start[None], end[None], jnp.concatenate([value[None], changes])[None])

    def within(self, index: Count, t: Array) -> Array:
        """The polynomial at `index`, at one time or several."""
        start, end, values = (entry(a, index) for a in self)
        theta = (t - start) / jnp.where(end == start, 1, end - start)
        return values[0] + combine(lagrange(np.append(0, radau().c), theta)[..., 1:], values[1:])

    def at(self, ts: Times, count: Count, direction: int) -> Array:
        """The values at `ts` of the first `count` pieces, whose times run in `direction`."""
        ends = jnp.where(jnp.arange(len(self.end)) < count - 1, direction * self.end, jnp.inf)
        indices = jnp.searchsorted(lax.stop_gradient(ends), lax.stop_gradient(direction * ts))
        return lax.map(lambda pair: self.within(*pair), (indices, ts), batch_size=min(len(ts), 32))
