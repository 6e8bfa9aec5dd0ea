"""Magnus expansions: the logarithm of the flow of Y′ = A(t) Y over one step.

The formulas are from Blanes, Casas, Oteo and Ros, The Magnus expansion and some of its
applications, Physics Reports 470 (2009).
"""

import functools
from collections.abc import Callable

import numpy as np

from lqjax.linalg.products import combine, matmul
from lqjax.shapes import Matrices, Matrix


@functools.cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _taylor_weights(count: int, terms: int) -> np.ndarray:
    """Weights that take samples at Gauss nodes to a least-squares polynomial about the midpoint."""
    nodes, weights = gauss(count)
    powers = np.vander(nodes - 0.5, terms, increasing=True).T
    return np.linalg.solve(powers * weights @ powers.T, powers * weights)


def _bracket(a: Matrix, b: Matrix) -> Matrix:
    return matmul(a, b) - matmul(b, a)


def magnus(samples: Matrices, order: int) -> Matrix:
    """The expansion to `order`, from h·A at no fewer than order / 2 Gauss nodes."""
    mean = combine(gauss(len(samples))[1], samples)
    if samples.shape[-1] == 1:
        return mean
    alphas = combine(_taylor_weights(len(samples), order // 2), samples)
    commutators: dict[int, Callable[..., Matrix]] = {4: _fourth, 6: _sixth, 8: _eighth}
    return mean + commutators[order](*alphas)


def _fourth(a1: Matrix, a2: Matrix) -> Matrix:
    return -_bracket(a1, a2) / 12


def _sixth(a1: Matrix, a2: Matrix, a3: Matrix) -> Matrix:
    c1 = _bracket(a1, a2)
    c2 = -_bracket(a1, 2 * a3 + c1) / 60
    return _bracket(c1 - 20 * a1 - a3, a2 + c2) / 240


def _eighth(a1: Matrix, a2: Matrix, a3: Matrix, a4: Matrix) -> Matrix:
    even, odd = a1 + a3 / 28, a2 + 3 * a4 / 28
    s1 = -_bracket(even, odd) / 28
    r1 = _bracket(a1, s1 - a3 / 14) / 3
    s2 = _bracket(even + s1, odd + r1)
    r2 = _bracket(a1 + 5 * s1 / 4, 2 * a3 + s2 + _bracket(a2, s1) / 2)
    s3 = _bracket(a1 + a3 / 12 - 7 * s1 / 3 - s2 / 6, 63 * r1 + r2 - 9 * a2 - 9 * a4 / 4)
    return s3 / 360 - 7 * s2 / 120
