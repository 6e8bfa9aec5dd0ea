"""Points that the state must pass at given times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import diagonal, identity_like
from lqjax.linalg.products import matmul
from lqjax.problems.arrays import AnyArray, as_real, concrete, note_precision, on_device
from lqjax.problems.checks import require_finite
from lqjax.shapes import Flag, Matrix, Scalar, Times
from lqjax.tracing.trees import is_float

# A time within so many roundings of an end of the horizon is at that end.
_SLACK = 64


class Waypoints(eqx.Module):
    """The constraints C x(tₖ) = valuesₖ, differentiable in all three.

    Args:
        ts: Increasing times in [t0, T], `(k,)`.
        values: One row for each time, `(k, r)`.
        C: `(r, n)`, or `(k, r, n)` with one for each time; by default the identity. A row of
            zeros, with the value zero, asks for nothing.
    """

    ts: Times
    values: Array
    C: Array | None

    def __init__(self, ts: Any, values: Any, C: Any = None) -> None:
        note_precision((ts, values, C))
        ts = _read_times(ts)
        values = _read_values(values, len(ts))
        C = None if C is None else _read_rows(C, values.shape)
        given = {"ts": ts, "values": values} | ({} if C is None else {"C": C})
        for name, array in given.items():
            if (known := concrete(array)) is not None:
                require_finite(known, f"The waypoints' {name}[{{}}]".format)
        floats = [a.dtype for a in given.values() if is_float(a)]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats or [np.float64]))
        self.ts, self.values = on_device(ts, dtype), on_device(values, dtype)
        self.C = None if C is None else on_device(C, dtype)

    def rows(self, n: int) -> Array:
        """C for each time."""
        C = jnp.eye(n, dtype=self.values.dtype) if self.C is None else self.C
        return jnp.broadcast_to(C, (*self.values.shape, n))

    def are_timely(self, t0: Scalar, T: Scalar) -> Flag:
        """Whether they increase, and lie in this horizon."""
        ts, margin = self.ts, margin_of(t0, T)
        return jnp.all(ts[1:] > ts[:-1]) & (ts[0] >= t0 - margin) & (ts[-1] <= T + margin)


def margin_of(t0: Any, T: Any) -> Any:
    """How far from an end of the horizon a waypoint may be, and still be on it."""
    return _SLACK * jnp.finfo(t0.dtype).eps * (abs(t0) + abs(T))


def towards_rows(C: Matrix) -> Matrix:
    """From what the rows of C miss by, to about the least move of x that mends it."""
    gram, limits = matmul(C, C.T), jnp.finfo(C.dtype)
    gram += (limits.eps**0.75 * diagonal(gram) + limits.tiny**0.5) * identity_like(gram)
    return solve(gram, C).T


def _read_times(ts: Any) -> AnyArray:
    times = as_real(ts, "The waypoints' ts")
    if times.ndim > 1 or not times.size:
        raise ValueError(f"The waypoints' ts must list at least one time; got shape {times.shape}.")
    known = concrete(times := times.reshape(-1))
    if known is not None and np.any(known[1:] <= known[:-1]):
        at = int(np.argmax(known[1:] <= known[:-1]))
        raise ValueError(
            f"The waypoints' ts must increase strictly; got {known[at]:g} before {known[at + 1]:g}."
        )
    return times


def _read_values(given: Any, count: int) -> AnyArray:
    values = as_real(given, "The waypoints' values")
    is_alone = count == 1 and values.ndim < 2
    if values.ndim > 2 or not values.size or not (is_alone or values.shape[:1] == (count,)):
        raise ValueError(
            f"The waypoints' values must have one row for each of the {count} times; got shape "
            f"{values.shape}."
        )
    return values.reshape(count, -1)


def _read_rows(given: Any, shape: tuple[int, ...]) -> AnyArray:
    C = as_real(given, "The waypoints' C")
    C = C.reshape(1, -1) if C.ndim < 2 else C
    if C.shape[:-1] not in (shape[1:], shape):
        raise ValueError(
            f"The waypoints' C must have shape ({shape[1]}, n) or ({shape[0]}, {shape[1]}, n), "
            f"with a row for each entry of their values; got shape {C.shape}."
        )
    return C


def read_waypoints(given: Any, n: int, t0: Scalar, T: Scalar | None) -> Waypoints | None:
    """Those of a problem with n states, in the precision of its horizon."""
    if given is None:
        return None
    if not isinstance(given, Waypoints):
        raise ValueError(
            f"waypoints must be lqjax.Waypoints(ts, values, C); got {type(given).__name__}."
        )
    if given.C is None and given.values.shape[1] != n:
        raise ValueError(
            f"The waypoints' values must have an entry for each of the {n} states; got "
            f"{given.values.shape[1]}. To fix only some, pass C."
        )
    if given.C is not None and given.C.shape[-1] != n:
        raise ValueError(
            f"The waypoints' C must have a column for each of the {n} states; got shape "
            f"{given.C.shape}."
        )
    own = jax.tree.map(lambda a: on_device(a, t0.dtype), given)
    ts, start, end = map(concrete, (own.ts, t0, T))
    if ts is not None and start is not None and end is not None:
        outside = (ts < start - margin_of(start, end)) | (ts > end + margin_of(start, end))
        if outside.any():
            raise ValueError(
                f"The waypoints must lie in the horizon [t0, T] = [{start:g}, {end:g}]; got one at "
                f"t = {ts[outside][0]:.9g}."
            )
    return own
