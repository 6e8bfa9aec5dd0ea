"""Keeping the units and the zeros of a matrix from misleading its elimination."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lqjax.linalg.entries import line, on_diagonal
from lqjax.linalg.products import matmul
from lqjax.shapes import Count, Flag, Matrix, Scalar, Vector
from lqjax.tracing.flow import fori_loop, while_loop
from lqjax.tracing.primitives import batch_max

_MAX_SWEEPS = 200
# So few steps fuse into one kernel.
_FEW_NODES = 4


class _Sweeps(NamedTuple):
    sweeps: Count
    active: Flag
    scale: Vector


def reaches(a: Matrix) -> Array:
    """Whether a path through the non-zero entries of `a` leads from each column to each row.

    Elsewhere any function of `a` is exactly zero, where pivoting would leave rounding.
    """
    edges = (a != 0) | on_diagonal(a)
    return lax.platform_dependent(edges, cpu=_paths_by_node, default=_paths_by_squaring)


def _paths_by_node(edges: Array) -> Array:
    """Warshall's algorithm: little work, but in n steps."""
    through = lambda k, paths: paths | (line(paths, k, -1) & line(paths, k, -2))
    if len(edges) <= _FEW_NODES:
        return reduce(lambda paths, k: through(k, paths), range(len(edges)), edges)
    return fori_loop(len(edges), through, edges)


def _paths_by_squaring(edges: Array) -> Array:
    square = lambda _, paths: jnp.minimum(matmul(paths, paths), 1)
    return fori_loop((len(edges) - 1).bit_length(), square, edges.astype(jnp.float32)) > 0


def balance(a: Matrix, floor: Scalar, hamiltonian: bool) -> Vector:
    """Scales s for which a[i, j] s[j] / s[i] has rows and columns of like size.

    They are powers of two, which change no digit. Entries below `floor` are left alone, which stops
    a triangular matrix from being scaled without end. With `hamiltonian`, the second half of s is
    the reciprocal of the first.
    """
    a, floor = jnp.abs(lax.stop_gradient(a)), lax.stop_gradient(floor)

    def sweep(state: _Sweeps) -> _Sweeps:
        scaled = a * state.scale / state.scale[:, None]
        imbalance = (scaled.sum(1) + floor) / (scaled.sum(0) + floor)
        # Half of the exact correction, because all the scales move at once.
        scale = jnp.where(state.active, state.scale * jnp.sqrt(jnp.sqrt(imbalance)), state.scale)
        uneven = jnp.any((imbalance > 1.5) | (imbalance < 1 / 1.5))
        return _Sweeps(state.sweeps + 1, state.active & uneven, scale)

    going = lambda state: (state.sweeps < _MAX_SWEEPS) & batch_max(state.active)
    start = _Sweeps(jnp.int32(0), jnp.asarray(True), jnp.ones(len(a), a.dtype))
    scale = while_loop(going, sweep, start).scale
    exponent = jnp.nan_to_num(jnp.round(jnp.log2(scale)), posinf=0, neginf=0).astype(jnp.int32)
    if hamiltonian:
        half = exponent[: len(a) // 2]
        exponent = jnp.concatenate([half, -half])
    return jnp.ldexp(jnp.ones_like(scale), exponent)
