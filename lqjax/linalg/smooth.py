"""Products with a long sequence of matrices that are smooth in their index."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from lqjax.linalg.entries import largest
from lqjax.linalg.products import matvec
from lqjax.shapes import Matrices
from lqjax.tracing.flow import cond
from lqjax.tracing.primitives import batch_max
from lqjax.tracing.rules import known_as

_NODES = 12


def _products(args: tuple[Matrices, Array]) -> Array:
    return jnp.einsum("j...w,bw->bj...", *args, precision=lax.Precision.HIGHEST)


def _interpolation(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of `count` equal points, those nearest Chebyshev's; and each one's Lagrange polynomial."""
    nodes = np.round((count - 1) * (1 + chebyshev.chebpts2(_NODES)) / 2).astype(int)
    basis = chebyshev.chebvander(np.linspace(-1, 1, count), _NODES - 1)
    return nodes, np.linalg.solve(basis[nodes].T, basis.T)


def _spread(polynomials: np.ndarray, at_nodes: Array) -> Array:
    """Along the second axis. It is written out, since a product would have to be transposed."""
    weights = np.expand_dims(polynomials, tuple(range(2, at_nodes.ndim))).astype(at_nodes.dtype)
    return reduce(jnp.add, (weight * at_nodes[:, k, None] for k, weight in enumerate(weights)))


def each_times_each(maps: Matrices, vectors: Array) -> Array:
    """maps[j] @ vectors[b], at [b, j]. Most are interpolated, if that is exact to rounding."""
    if len(maps) < 3 * _NODES:
        return _products((maps, vectors))
    nodes, polynomials = _interpolation(len(maps))
    all_maps, starts = frozen = lax.stop_gradient((maps, vectors))
    reach = lambda a: matvec(largest(a, 0), largest(starts, 0))
    miss = reach(_spread(polynomials, all_maps[None, nodes])[0] - all_maps)
    rough = batch_max(~jnp.all(miss <= 256 * jnp.finfo(maps.dtype).eps * reach(all_maps)))
    interpolated = lambda: _spread(polynomials, _products((all_maps[nodes], starts)))
    values = cond(rough, lambda: _products(frozen), interpolated)
    return known_as(values, _products, (maps, vectors))
