"""Richardson extrapolation of Gragg's symmetric midpoint rule."""

import math
from fractions import Fraction

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.methods.base import Flow
from lqjax.problems.system import System
from lqjax.shapes import Frame, Scalar
from lqjax.tracing.flow import scan

_ORDERS = (2, 4, 6, 8, 10, 12)


def _schedule(order: int) -> np.ndarray:
    """A row for each midpoint substep of all the sequences, run one after another.

    It holds the substep's time and length as fractions of the step, whether it opens its
    sequence, and the weight of its result.
    """
    counts = range(2, order + 1, 2)
    rows = []
    for count in counts:
        weight = math.prod(Fraction(count**2, count**2 - k**2) for k in counts if k != count)
        for i in range(1, count):
            rows.append((i / count, 1 / count, i == 1, float(weight) * (i == count - 1)))
    return np.array(rows)


class Extrapolation(Flow):
    """Extrapolation of a symmetric second-order rule. It needs no linear form and no exponential.

    Attributes:
        order: An even number from 2 to 12.
    """

    order: int = eqx.field(static=True, default=8)

    def __check_init__(self) -> None:
        if self.order not in _ORDERS:
            raise ValueError(f"order must be one of {_ORDERS}; got {self.order!r}.")

    @property
    def _evaluations(self) -> int:
        return 1 + (self.order // 2) ** 2

    def _flow(self, system: System, Y: Frame, late: Scalar, early: Scalar) -> Frame:
        h, schedule = early - late, _schedule(self.order).astype(Y.dtype)
        terms = system.sample(late + h * schedule[:, 0], late)
        first = h * system.field(system.at(late, late), Y)

        # Changes from Y are carried, because the weights would amplify the rounding of Y itself.
        def leap(state: tuple[Frame, ...], row: tuple[Array, Array]) -> tuple:
            (before, now, total), (i, (_, length, opens, weight)) = state, row
            before, now = jnp.where(opens, 0, before), jnp.where(opens, length * first, now)
            after = before + 2 * length * h * system.field(terms[i], Y + now)
            return (now, after, total + weight * after), None

        zero = jnp.zeros_like(Y)
        return Y + scan(leap, (zero, zero, zero), (jnp.arange(len(schedule)), schedule))[0][2]
