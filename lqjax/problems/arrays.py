"""Numbers as people type them, turned into real arrays."""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from lqjax.problems.limits import require_memory
from lqjax.tracing.trees import is_traced

AnyArray = Array | np.ndarray


def default_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@functools.cache
def _warn_of_truncation() -> None:
    warnings.warn(
        "lqjax was given float64 data, but JAX has x64 off and will truncate them to float32. "
        'For double precision, run jax.config.update("jax_enable_x64", True) at start-up.',
        stacklevel=2,
    )


def note_precision(value: Any) -> None:
    """Warn, once, if `value` holds float64 arrays that JAX is about to truncate."""
    if default_dtype() == np.float32 and any(
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype == np.float64
        for leaf in jax.tree.leaves(value)
    ):
        _warn_of_truncation()


def as_real(value: Any, name: str) -> AnyArray:
    """`value` as an array of real numbers: in NumPy if it is concrete, in JAX if it is traced."""
    if hasattr(value, "toarray"):
        what = f"{name}, a sparse matrix of shape {value.shape} made dense,"
        require_memory(8 * math.prod(value.shape), what, "Reduce the model first.")
        value = value.toarray()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if array.dtype == object and None not in array.ravel().tolist():
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of real numbers with rows of equal length; "
            f"got {_brief(value)}."
        ) from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must be real; got complex values ({array.dtype}).")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold real numbers; got {_brief(value)}.")
    return array


def on_device(array: AnyArray, dtype: DTypeLike) -> Array:
    """A JAX copy of `array`, which stays concrete inside `jit` if it is concrete now."""
    if is_traced(array):
        return jnp.asarray(array).astype(dtype)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.array(array, dtype))


def concrete(value: Any) -> np.ndarray | None:
    return None if value is None or is_traced(value) else np.asarray(value)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
