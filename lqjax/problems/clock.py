"""The steps of discrete time: how many there are, and when."""

import contextlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lqjax.problems.arrays import as_real, concrete, on_device
from lqjax.problems.checks import SHIFT
from lqjax.problems.limits import MAX_FIXED_STEPS
from lqjax.shapes import Flag, Scalar, Times
from lqjax.tracing.trees import is_traced

# A dt that was rounded to float32 is off by this share, and so is each time after it.
_TYPED = 2.5e-7


def _slack(t0: Any, t: Any, dt: Any, xp: Any = jnp) -> Any:
    """How far from a step's time `t` may be, in steps, and still be that time."""
    rounding = 2 * xp.finfo(dt.dtype).eps * (abs(t0) + abs(t)) / dt
    return rounding + xp.minimum(_TYPED * (1 + abs(t - t0) / dt), 0.01)


def _known(value: Any) -> np.ndarray | None:
    """The number, also under `jax.grad`; None where it is not known."""
    if not is_traced(value):
        return np.asarray(value)
    with contextlib.suppress(
        jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError
    ):
        return np.asarray(lax.stop_gradient(value))
    return None


def read_step(dt: Any, dtype: np.dtype) -> Scalar | None:
    if dt is None:
        return None
    step = None if callable(dt) else as_real(dt, "dt")
    if step is None or step.shape or not (is_traced(step) or 0 < step < np.inf):
        raise ValueError(
            f"dt must be one positive, finite number, or None for continuous time; got {dt!r}."
        )
    return on_device(step, dtype)


def count_steps(t0: Any, T: Any, dt: Any) -> int | None:
    """None if there is no horizon or no step, or if a time is not known yet."""
    if T is None or dt is None:
        return None
    start, end, step = (_known(t) for t in (t0, T, dt))
    if start is None or end is None or step is None:
        return None
    step, span = step.astype(start.dtype), float(end) - float(start)
    count = span / float(step) if step > 0 else np.nan
    if count > MAX_FIXED_STEPS:
        raise ValueError(f"(T − t0) / dt must be at most {MAX_FIXED_STEPS:,}; got {count:,.0f}.")
    if (slack := _slack(start, end, step, np)) > 0.4:
        raise ValueError(f"dt = {step:g} is lost in the rounding of times near {end:g}. {SHIFT}")
    if not (count > 0.5 and abs(count - round(count)) <= slack):
        raise ValueError(
            f"T − t0 must be a positive multiple of dt; got {span:.9g}, which is {count:.9g} steps "
            f"of {step:.9g}."
        )
    return round(count)


def require_on_steps(ts: np.ndarray, name: str, t0: Any, dt: Any) -> None:
    start, step = concrete(t0), concrete(dt)
    if start is None or step is None:
        return
    counts = (ts - start) / step
    if (off := np.abs(counts - np.round(counts)) > _slack(start, ts, step, np)).any():
        raise ValueError(
            f"{name} must be among the steps' times, t0 + k dt with dt = {step:g}; got "
            f"{ts[off][0]:.9g}."
        )


class Clock(eqx.Module):
    t0: Scalar
    T: Scalar
    dt: Scalar
    steps: int = eqx.field(static=True)

    def _counts(self, t: Array) -> tuple[Array, Array]:
        """The steps since t0, and their slack."""
        t0, t, dt = lax.stop_gradient((self.t0, t, self.dt))
        return (t - t0) / dt, _slack(t0, t, dt)

    def step_at(self, t: Array) -> tuple[Array, Array]:
        """The last step that began at or before t, and whether t is in the horizon."""
        counts, slack = self._counts(t)
        within = (counts >= -slack) & (counts <= self.steps + slack)
        step = jnp.clip(jnp.where(within, jnp.floor(counts + slack), 0), 0, self.steps)
        return step.astype(jnp.int32), within

    def has(self, ts: Times) -> Flag:
        """Whether these are sorted, and each is a whole number of steps from t0."""
        counts, slack = self._counts(ts)
        return jnp.all(jnp.abs(counts - jnp.round(counts)) <= slack) & jnp.all(ts[1:] >= ts[:-1])

    def is_sound(self, ts: Times | None = None) -> Flag:
        """Whether the steps fill the horizon, and any `ts` are among their times."""
        counts, slack = self._counts(self.T)
        sound = (self.dt > 0) & (jnp.abs(counts - self.steps) <= slack)
        return sound if ts is None else sound & self.has(ts) & self.step_at(ts)[1].all()

    def time(self, step: Array, knots: Sequence[Times] = ()) -> Array:
        """That at which a function is read. One within rounding of a sample's time is that time, or
        a held sample could be read one step late."""
        t = self.t0 + step.astype(self.dt.dtype) * self.dt
        for own in knots:
            now, own = lax.stop_gradient((t, own.astype(t.dtype)))
            margin = self._counts(now)[1] * lax.stop_gradient(self.dt)
            found = jnp.searchsorted(own, now + margin, side="right", method="scan_unrolled")
            ahead = own[jnp.maximum(found - 1, 0)] - now
            t += jnp.where((ahead > 0) & (ahead <= margin), ahead, 0)
        return t

    def times(self) -> Times:
        """Those of the outputs."""
        return jnp.append(self.time(jnp.arange(self.steps)), self.T)
