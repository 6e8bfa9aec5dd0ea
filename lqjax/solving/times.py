"""The horizon and the output times, made safe for loops whatever was given."""

import jax.numpy as jnp

from lqjax.passes.fixed.grid import equal_times
from lqjax.shapes import Flag, Scalar, Times

DEFAULT_OUTPUTS = 101
# How far outside the horizon, in roundings, an output time may fall.
SLACK = 8


def sound_times(
    t0: Scalar, T: Scalar, breaks: Times, ts: Times | None
) -> tuple[Scalar, Scalar, Flag]:
    """A horizon on which every loop ends, and whether the times were valid."""
    horizon = jnp.isfinite(T - t0) & (t0 < T)
    timely = horizon & ~jnp.isnan(breaks).any()
    if ts is not None:
        margin = SLACK * jnp.finfo(t0.dtype).eps * jnp.maximum(jnp.abs(t0), jnp.abs(T))
        bounded = jnp.concatenate([(t0 - margin)[None], ts, (T + margin)[None]])
        timely &= jnp.all(bounded[1:] >= bounded[:-1])
    return jnp.where(horizon, t0, 0), jnp.where(horizon, T, 1), timely


def knots_for(t0: Scalar, T: Scalar, ts: Times | None, steps: int, timely: Flag) -> Times:
    """The output times between t0 and T; by default the ends of equal `steps`."""
    if ts is None:
        return equal_times(t0, T, steps)
    inside = jnp.where(timely & (ts >= t0), jnp.where(ts > T, T, ts), t0)
    return jnp.concatenate([t0[None], inside, T[None]])
