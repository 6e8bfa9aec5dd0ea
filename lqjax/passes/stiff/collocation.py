"""Radau IIA collocation, and the piecewise polynomials it leaves behind."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.products import combine
from lqjax.shapes import Count, PerPlayer, Scalar, Vector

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
    #: Takes a function's values at the stages to its polynomial's at the probes.
    probe_values: np.ndarray
    #: slopes = Re(mix · diag(shifts) · unmix), with one of each conjugate pair and the real first.
    shifts: np.ndarray
    mix: np.ndarray
    unmix: np.ndarray


def radau_nodes(stages: int) -> np.ndarray:
    legendre = lambda k: np.polynomial.Legendre.basis(k, domain=(0, 1))
    return np.append(np.sort((legendre(stages) - legendre(stages - 1)).roots().real)[:-1], 1)


@functools.cache
def radau() -> Radau:
    c = radau_nodes(STAGES)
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
        differentiation(c, probes, 0),
        shifts[kept],
        mix[:, kept] * pairs,
        np.linalg.inv(mix)[kept],
    )


def defect_size(filtered: Array) -> Array:
    """The size of the error anywhere in a step, from the filtered defects at the two probes."""
    return jnp.maximum(jnp.abs(filtered[0]) / 4, jnp.abs(filtered[1]))


def defect_error(filtered: Array) -> Array:
    """The same with its sign. It is linear, so that what cancels in a solution does in it."""
    return filtered[1] - filtered[0] / 4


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
    #: The error that P has inherited, together with the polynomial's own.
    error: PerPlayer
    #: The states' units in which the closed loop is balanced.
    units: Vector

    @staticmethod
    def width(like: PerPlayer) -> int:
        return (STAGES + 2) * like.size + like.shape[-1] + 2

    def row(self) -> Array:
        return jnp.concatenate([a.ravel() for a in self])[None]

    @classmethod
    def of(cls, row: Array, like: PerPlayer) -> "Piece":
        values, units = (
            row[2 : -like.shape[-1]].reshape(STAGES + 2, *like.shape),
            row[-like.shape[-1] :],
        )
        return cls(row[0], row[1], values[0], values[1:-1], *lax.stop_gradient((values[-1], units)))

    def at(self, t: Array, later: Array | float = 0.0) -> Array:
        """P at one time or several, or so much `later`, which is not rounded as a time is."""
        theta = (self.late - t - later) / jnp.where(
            self.late == self.early, 1, self.late - self.early
        )
        return self.P + combine(lagrange(np.append(0, radau().c), theta)[..., 1:], self.changes)
