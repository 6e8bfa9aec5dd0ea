"""The checks on the options of a nonlinear solve."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from lqjax.interior.layout import Layout
from lqjax.interior.options import InteriorPoint
from lqjax.interior.scheme.recursion import Discrete
from lqjax.nonlinear.plant import Plant
from lqjax.solving.options import read_count
from lqjax.solving.solution import Solution
from lqjax.tracing.trees import is_traced


def default_rtol(layout: Layout, dtype: np.dtype) -> float:
    if layout.discrete and layout.inequalities and dtype == np.float32:
        # The least barrier that float32 resolves holds a weakly active bound about this far off.
        return 1e-2
    return 1e-6 if not layout.inequalities and dtype == np.float64 else 1e-4


def read_method(method: Any, discrete: bool) -> InteriorPoint:
    if method is not None and not isinstance(method, InteriorPoint):
        raise ValueError("method is not supported for a nonlinear model; leave it out.")
    method = method or InteriorPoint()
    return dataclasses.replace(method, scheme=Discrete()) if discrete else method


def read_max_iterations(count: Any) -> Any:
    most = np.iinfo(np.int32).max
    if not is_traced(count):
        return np.int32(most if count is None else min(read_count(count, "max_iterations"), most))
    if jnp.ndim(count) or not jnp.issubdtype(jnp.result_type(count), jnp.integer):
        raise ValueError(f"max_iterations must be a positive integer; got {count!r}.")
    return count


def require_usable(guess: Solution, plant: Plant) -> None:
    size = sum(plant.control_sizes)
    if guess.ts.ndim > 1 or (guess._problem.n, guess.u.shape[-1]) != (plant.n, size):
        raise ValueError(
            f"guess must be a single solution with {plant.n} states and {size} controls; got x "
            f"of shape {guess.x.shape} and u of shape {guess.u.shape}."
        )
