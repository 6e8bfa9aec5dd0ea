"""Checks on concrete values. Traced values are checked during the solve, and set its status."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lqjax.linalg.spectrum import definite_margin
from lqjax.problems.arrays import as_real, concrete

#: The name to give in a message for the entry at an index of a stack.
Label = Callable[[int], str]


def player_label(name: str, player: int) -> str:
    return f"{name}[{player}] (player {player})"


def require_finite(stack: np.ndarray, label: Label) -> None:
    bad = ~np.isfinite(stack.reshape(len(stack), -1)).all(axis=1)
    if bad.any():
        kind = "NaN" if np.isnan(stack[bad.argmax()]).any() else "inf"
        raise ValueError(f"{label(int(bad.argmax()))} must be finite; got an entry that is {kind}.")


def require_definite(stack: np.ndarray, label: Label, dtype: DTypeLike) -> None:
    """Each matrix must be positive definite, whatever the units of its rows and columns."""
    stack = (stack.astype(float) + stack.swapaxes(1, 2)) / 2
    diagonal = np.diagonal(stack, axis1=1, axis2=2)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    lowest = np.linalg.eigvalsh(stack / root[:, :, None] / root[:, None, :])[:, 0]
    margin = definite_margin(stack.shape[-1], np.dtype(dtype))
    bad = lowest <= margin
    if bad.any():
        index = int(bad.argmax())
        kind = "singular" if lowest[index] >= -margin else "not positive definite"
        raise ValueError(
            f"{label(index)} must be positive definite; got a matrix that is {kind}, with "
            f"smallest eigenvalue {np.linalg.eigvalsh(stack[index])[0]:.3g}."
        )


def require_semidefinite(matrix: np.ndarray, name: str) -> None:
    values = np.linalg.eigvalsh((matrix.astype(float) + matrix.T) / 2)
    if values[0] < -16 * len(matrix) * np.finfo(matrix.dtype).eps * np.abs(values).max():
        raise ValueError(
            f"{name} must be positive semidefinite; got a matrix with eigenvalue {values[0]:.3g}."
        )


def warn_if_asymmetric(stack: np.ndarray, label: Label, dtype: DTypeLike) -> None:
    given = stack.dtype if jnp.issubdtype(stack.dtype, jnp.floating) else dtype
    rounding = max(float(jnp.finfo(given).eps), float(jnp.finfo(dtype).eps)) ** (2 / 3)
    stack = stack.astype(float)
    gap = np.abs(stack - stack.swapaxes(1, 2)).max(axis=(1, 2))
    bad = gap > rounding * np.abs(stack).max(axis=(1, 2))
    if bad.any():
        warnings.warn(
            f"{label(int(bad.argmax()))} is not symmetric: it differs from its transpose by "
            f"{gap[bad.argmax()]:.3g}. Only its symmetric part enters the cost, and that is used.",
            stacklevel=2,
        )


def require_no_system(value: Any, name: str) -> None:
    if all(hasattr(value, part) for part in ("A", "B", "C", "D", "dt")):
        raise ValueError(
            f"{name} must be a matrix; got a state-space system. "
            "Use Problem.from_system(sys, Q, R)."
        )


def require_finite_horizon(T: Any) -> None:
    if not callable(T) and T is not None and np.any(concrete(as_real(T, "T")) == np.inf):
        raise ValueError(
            "T must be finite; got inf. For the infinite horizon, leave T out and call "
            "lqjax.steady_state."
        )


def loses_digits(t0: Any, T: Any) -> bool:
    """Whether times are rounded so coarsely, for their distance from zero, that results suffer."""
    start, end = concrete(t0), concrete(T)
    if start is None or end is None:
        return False
    coarse = 1e-8 if start.dtype == np.float64 else 1e-4
    return bool(np.finfo(start.dtype).eps * abs(start) > coarse / 100 * (end - start))


SHIFT = "Shift the time so that it starts near 0: pass t0=0, and T and all other times less t0."


def require_horizon(t0: Any, T: Any) -> None:
    start, end = concrete(t0), concrete(T)
    if start is not None and end is not None and not end > start:
        cure = (
            f" If they differed before rounding to {start.dtype}: {SHIFT}"
            if end == start != 0
            else ""
        )
        raise ValueError(f"T must be later than t0; got T = {end:g} and t0 = {start:g}.{cure}")
