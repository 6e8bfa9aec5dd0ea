"""Coefficients interpolated from samples."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from lqjax.problems.arrays import as_real, concrete, note_precision, on_device
from lqjax.problems.checks import require_finite
from lqjax.problems.functions import announce_knots
from lqjax.shapes import Times
from lqjax.tracing.dependence import ENTERS, LEAVES
from lqjax.tracing.trees import is_float, lenient


class Sampled(eqx.Module):
    """A coefficient given by its values at increasing times, differentiable in both.

    The times become breakpoints of any problem that uses it, because even a cubic spline is
    too rough there for a high-order method. Outside them it keeps its first or last value.

    Args:
        ts: The sample times, which need not be evenly spaced.
        values: One value for each time, along the leading axis.
        kind: `"cubic"` is the not-a-knot spline, `"linear"` joins the samples by straight
            lines, and `"hold"` keeps each value until the next time.
    """

    ts: Times
    values: Array
    kind: str = eqx.field(static=True)

    def __init__(
        self, ts: Any, values: Any, kind: Literal["cubic", "linear", "hold"] = "cubic"
    ) -> None:
        if kind not in ("cubic", "linear", "hold"):
            raise ValueError(f'kind must be "cubic", "linear" or "hold"; got {kind!r}.')
        note_precision((ts, values))
        ts, values = as_real(ts, "ts"), as_real(values, "values")
        fewest = 1 if kind == "hold" else 2
        if ts.ndim != 1 or len(ts) < fewest:
            raise ValueError(f"ts must list at least {fewest} times; got shape {ts.shape}.")
        if values.shape[:1] != ts.shape:
            raise ValueError(
                f"values must have one entry for each of the {len(ts)} times along its leading "
                f"axis; got shape {values.shape}."
            )
        for name, array in (("ts", concrete(ts)), ("values", concrete(values))):
            if array is not None:
                require_finite(array, f"{name}[{{}}]".format)
        floats = [a for a in (ts, values) if is_float(a)]
        widest = np.result_type(np.float32, *(a.dtype for a in floats)) if floats else np.float64
        dtype = jax.dtypes.canonicalize_dtype(widest)
        self.ts, self.values, self.kind = on_device(ts, dtype), on_device(values, dtype), kind
        if (times := concrete(self.ts)) is not None and np.any(np.diff(times) <= 0):
            at = int(np.argmax(np.diff(times) <= 0))
            raise ValueError(
                f"ts must increase strictly; got {times[at]:g} before {times[at + 1]:g}."
            )

    @lenient
    def __call__(self, t: ArrayLike) -> Array:
        """The value at t, or one for each entry of an array of times."""
        announce_knots(t, [self.ts])
        # The names tell a reader of this program that it need not search for the knots.
        return checkpoint_name(self._at(checkpoint_name(jnp.asarray(t), ENTERS)), LEAVES)

    def _at(self, t: Array) -> Array:
        ts = self.ts
        # Traced times could not be checked; NaN makes the solve report them.
        values = self.values + jnp.where(jnp.all(jnp.diff(ts) > 0), 0, jnp.nan).astype(ts.dtype)
        after = jnp.searchsorted(ts, t, side="right", method="scan_unrolled") - 1
        if self.kind == "hold":
            return values[jnp.maximum(after, 0)]
        left = jnp.clip(after, 0, len(ts) - 2)
        spread = lambda a: a.reshape(a.shape + (1,) * (values.ndim - 1))
        width = spread(ts[left + 1] - ts[left])
        s = spread(t - ts[left]) / width
        s = jnp.where(s < 0, 0, jnp.where(s > 1, 1, s))
        rise = values[left + 1] - values[left]
        line = values[left] + s * rise
        if self.kind == "linear" or len(ts) == 2:
            return line
        slopes = _spline_slopes(ts, values.reshape(len(ts), -1)).reshape(values.shape)
        bend = (1 - s) * (width * slopes[left] - rise) - s * (width * slopes[left + 1] - rise)
        return line + s * (1 - s) * bend


def _spline_slopes(ts: Times, values: Array) -> Array:
    """The slopes at the knots that make the second derivative continuous."""
    h = jnp.diff(ts)[:, None]
    chord = jnp.diff(values, axis=0) / h
    if len(ts) == 3:
        curve = (chord[1] - chord[0]) / (h[0] + h[1])
        return jnp.stack(
            [chord[0] - curve * h[0], chord[0] + curve * h[0], chord[1] + curve * h[1]]
        )

    def end(near: int, far: int) -> Array:
        """The right-hand side that makes the third derivative continuous at the inner knot."""
        both = h[near] + h[far]
        return ((h[near] + 2 * both) * h[far] * chord[near] + h[near] ** 2 * chord[far]) / both

    right = jnp.vstack([end(0, 1), 3 * (h[1:] * chord[:-1] + h[:-1] * chord[1:]), end(-1, -2)])
    h, zero = h[:, 0], jnp.zeros((), ts.dtype)
    below = jnp.hstack([zero, h[1:], h[-1] + h[-2]])
    diagonal = jnp.hstack([h[1], 2 * (h[:-1] + h[1:]), h[-2]])
    above = jnp.hstack([h[0] + h[1], h[:-1], zero])
    return lax.linalg.tridiagonal_solve(below, diagonal, above, right)
