"""The bounds on a nonlinear model's initial state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.nonlinear.reading import read_limit
from lqjax.problems.arrays import concrete, on_device
from lqjax.shapes import Vector
from lqjax.tracing.trees import is_traced


class FreeStart(eqx.Module):
    """Bounds that are traced may turn out to differ, or to be finite, and so are taken to."""

    #: The lower and upper bounds on the `entries` of x0 in which they may differ.
    bounds: Array
    entries: tuple[int, ...] = eqx.field(static=True)
    #: Those that may be finite: their place among the entries, and their sign.
    sides: tuple[tuple[int, int], ...] = eqx.field(static=True)


def read_start(x0: Vector, x0_min: Any, x0_max: Any) -> tuple[Vector, FreeStart | None]:
    """x0, with the value of the bounds where they are equal; and the bounds where they are not."""
    if x0_min is None and x0_max is None:
        return x0, None
    low, high = (
        read_limit(x0_min, "x0_min", len(x0), -np.inf),
        read_limit(x0_max, "x0_max", len(x0), np.inf),
    )
    # Known numbers stay known inside `jit`.
    numbers: Any = jnp if is_traced((x0, low, high)) else np
    x0 = on_device(numbers.where(low == high, low, x0), x0.dtype)
    known = not is_traced((low, high))
    if known and np.any(low > high):
        raise ValueError(f"x0_min must not exceed x0_max; got {low} and {high}.")
    entries = np.flatnonzero(low < high) if known else np.arange(len(x0))
    if not len(entries):
        return x0, None
    finite = lambda bound, entry: concrete(bound) is None or np.isfinite(bound[entry])
    both = ((low, -1), (high, 1))
    sides = tuple((j, s) for bound, s in both for j, i in enumerate(entries) if finite(bound, i))
    bounds = (np if known else jnp).stack([low, high])[:, entries]
    return x0, FreeStart(on_device(bounds, x0.dtype), tuple(entries.tolist()), sides)
