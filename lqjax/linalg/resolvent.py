"""The inverses of a real matrix under several complex shifts.

They are kept as real and imaginary parts, because XLA does not vectorise complex arithmetic.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.linalg.elimination import inverse
from lqjax.linalg.entries import line, on_diagonal
from lqjax.linalg.products import matmul
from lqjax.shapes import Count, Matrix, Vector
from lqjax.tracing.flow import fori_loop
from lqjax.tracing.primitives import settle, small_product

# Up to this size, elimination here is about as fast as LAPACK's, and keeps a pass in one kernel.
_SMALL = 64


class Resolvents(NamedTuple):
    #: The transposed inverses: the real parts for each shift, and then the imaginary ones.
    parts: Array

    @classmethod
    def of(cls, a: Matrix, shifts: np.ndarray, units: Vector, reached: Array) -> "Resolvents":
        """Of shift + a. Pivots are chosen in these `units`. Entries not `reached` are zero."""
        shifted = np.stack([shifts.real, shifts.imag]).astype(a.dtype)[..., None, None]
        scaled = jnp.where(np.array([True, False])[:, None, None, None], a.T * units, 0)
        scaled /= units[:, None]
        parts = jnp.where(on_diagonal(a), shifted + scaled, scaled)
        parts = _exchanged(parts) if len(a) <= _SMALL else _split(inverse(lax.complex(*parts)))
        return cls(jnp.where(reached.T, parts * units[:, None] / units, 0))

    def solve(self, b: Array) -> Array:
        """The solutions for a stack of complex rows for each shift."""
        product = small_product if b.shape[-1] <= _SMALL else matmul
        rows = jnp.concatenate([b.real, b.imag], axis=-2)
        (rr, ir), (ri, ii) = (jnp.split(a, 2, axis=-2) for a in product(rows, self.parts, True))
        return lax.complex(rr - ii, ir + ri)


def _split(a: Array) -> Array:
    return jnp.stack([a.real, a.imag])


def _exchanged(a: Array) -> Array:
    """The inverses, by Gauss–Jordan elimination in place. Rows stay where they are, and each notes
    the column of which it was the pivot."""
    n = a.shape[-1]
    columns = np.arange(n, dtype=np.int32)
    rows = columns[:, None]

    def eliminate(k: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, used_for = state
        column = settle(line(a, k, -1))
        sizes = jnp.where(used_for < k, -1, jnp.abs(column[0]) + jnp.abs(column[1]))
        pivot = lax.argmax(sizes, 1, jnp.int32)[:, None]
        row = lax.complex(*jnp.take_along_axis(a, pivot[None], -2, mode="promise_in_bounds"))
        row = settle(_split(jnp.where(columns == k, 1, row) / line(row, k, -1)))
        turned = row[::-1] * np.array([-1, 1], a.dtype).reshape(2, 1, 1, 1)
        rest = jnp.where(columns == k, 0, a) - column[0] * row - column[1] * turned
        return jnp.where(rows == pivot, row, rest), jnp.where(rows == pivot, k, used_for)

    a, used_for = fori_loop(n, eliminate, (a, jnp.full((a.shape[1], n, 1), n, jnp.int32)))
    pivots = jnp.argmax(used_for == columns, axis=1)
    in_order = lambda a, index, axis: jnp.take_along_axis(a, index[None], axis, mode="clip")
    return in_order(in_order(a, pivots[..., None], -2), used_for.mT, -1)
