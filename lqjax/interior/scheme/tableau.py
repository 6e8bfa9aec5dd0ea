"""The collocation scheme, on a step from 0 to 1. A mesh carries it to all that needs it."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.products import matmul
from lqjax.passes.stiff.collocation import differentiation, radau_nodes


def _mixed(matrix: np.ndarray, stages: Array) -> Array:
    return matmul(jnp.asarray(matrix, stages.dtype), stages)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Scheme:
    """Its methods take arrays whose axes are the steps, the stages and the entries of a vector."""

    #: Those of the stages. The last must be 1, so that constraints hold where a step ends.
    fractions: tuple[float, ...]

    @classmethod
    def radau(cls, stages: int) -> "Scheme":
        """Radau IIA, of order 2 × stages − 1."""
        return cls(tuple(radau_nodes(stages).tolist()))

    @property
    def stages(self) -> int:
        return len(self.fractions)

    @property
    def nodes(self) -> np.ndarray:
        return np.array(self.fractions)

    @property
    def with_start(self) -> np.ndarray:
        return np.append(0, self.fractions)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return differentiation(self.with_start, self.nodes)[:, 1:]

    @cached_property
    def butcher(self) -> np.ndarray:
        return np.linalg.inv(self._slopes)

    @property
    def weights(self) -> np.ndarray:
        return self.butcher[-1]

    @cached_property
    def top(self) -> np.ndarray:
        """The weights that give `top_degree`."""
        legendre = np.polynomial.legendre.legvander(2 * self.nodes - 1, self.stages - 1)
        return np.linalg.inv(legendre)[-1]

    def integrated(self, slopes: Array) -> Array:
        """From h x′ to the changes of x since the start of the step."""
        return _mixed(self.butcher, slopes)

    def differentiated(self, changes: Array) -> Array:
        return _mixed(self._slopes, changes)

    def costate(self, of_defects: Array) -> Array:
        """From Λ, the multipliers of the defects."""
        return _mixed((self.butcher / self.weights).T, of_defects)

    def of_defects(self, costate: Array) -> Array:
        return _mixed(self._slopes.T * self.weights, costate)

    def of_start(self, costate: Array) -> Array:
        """The sum of each step's Λ."""
        return _mixed((self._slopes.T * self.weights).sum(0)[None], costate)[:, 0]

    def at_start(self, stages: Array) -> Array:
        """The value of each step's polynomial there, as one more stage."""
        return _mixed(differentiation(self.nodes, np.zeros(1), 0), stages)

    def top_degree(self, stages: Array) -> Array:
        """The coefficient of its last Legendre polynomial, likewise."""
        return _mixed(self.top[None], stages)

    def coefficients(self, stages: Array) -> Array:
        """Those of its powers, from the lowest."""
        return _mixed(np.linalg.inv(np.vander(self.nodes, increasing=True)), stages)

    def basis(self, theta: Array) -> Array:
        """The Lagrange polynomials of a step's start and stages, along a new last axis."""
        powers = np.linalg.inv(np.vander(self.with_start, increasing=True)).astype(theta.dtype)
        horner = powers[-1]
        for row in powers[-2::-1]:
            horner = horner * theta[..., None] + row
        return horner
