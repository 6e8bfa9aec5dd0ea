"""The tables of Radau IIA collocation, on a step from 0 to 1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import matmul
from lqjax.passes.stiff.collocation import differentiation, radau_nodes

#: It has order 7 with these. Its last stage ends the step, so constraints hold there.
STAGES = 4
NODES = radau_nodes(STAGES)
WITH_START = np.append(0, NODES)
#: From the changes of x at the stages to h x′ there, and back.
SLOPES = differentiation(WITH_START, NODES)[:, 1:]
BUTCHER = np.linalg.inv(SLOPES)
WEIGHTS = BUTCHER[-1]
#: These take values at the stages to their polynomial's at the start of the step, to its part of
#: the highest degree, and to its coefficients.
TO_START = differentiation(NODES, np.zeros(1), 0)
TOP_DEGREE = np.linalg.inv(np.polynomial.legendre.legvander(2 * NODES - 1, STAGES - 1))[-1]
MONOMIALS = np.linalg.inv(np.vander(NODES, increasing=True))
_LAGRANGE = np.linalg.inv(np.vander(WITH_START, increasing=True))


def mixed(matrix: np.ndarray, stages: Array) -> Array:
    """Linear combinations of the stages of each step."""
    return matmul(jnp.asarray(matrix, stages.dtype), stages)


def basis(theta: Array) -> Array:
    """The Lagrange polynomials of a step's start and stages, along a new last axis."""
    horner, theta = _LAGRANGE[-1].astype(theta.dtype), theta[..., None]
    for row in _LAGRANGE[-2::-1].astype(theta.dtype):
        horner = horner * theta + row
    return horner
