"""Radau IIA collocation, and the piecewise polynomials it leaves behind."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.shapes import Count, PerPlayer, Scalar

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


def defect_size(filtered: Array) -> Array:
    """The error anywhere in a step, from the filtered defects at the two probes."""
    return jnp.where(jnp.abs(filtered[0]) > 4 * jnp.abs(filtered[1]), filtered[0] / 4, filtered[1])


def allowed_error(rtol: Scalar, steps: Count) -> Scalar:
    """A tolerance for each step whose squares add up to well under rtol²."""
    return 0.2 * rtol / jnp.sqrt(steps.astype(rtol.dtype) + 16)


class Piece(NamedTuple):
    """The collocation polynomial of one backward step. A table holds each as one flat row."""

    late: Scalar
    early: Scalar
    #: P at the late end, and its changes from there to each stage.
    P: PerPlayer
    changes: Array
    #: The error that P has inherited, and the size of the polynomial's own.
    error: PerPlayer
    interior_error: Scalar

    @staticmethod
    def width(like: PerPlayer) -> int:
        return (STAGES + 2) * like.size + 3

    def row(self) -> Array:
        return jnp.concatenate([a.ravel() for a in self])[None]

    @classmethod
    def of(cls, row: Array, like: PerPlayer) -> "Piece":
        values = row[2:-1].reshape(STAGES + 2, *like.shape)
        return cls(
            row[0], row[1], values[0], values[1:-1], *lax.stop_gradient((values[-1], row[-1]))
        )

    def at(self, t: Array) -> Array:
        """P at one time or several."""
        theta = (self.late - t) / jnp.where(self.late == self.early, 1, self.late - self.early)
        return self.P + combine(lagrange(np.append(0, radau().c), theta)[..., 1:], self.changes)
