"""A nonlinear model's constraints, but for the bounds on u."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.nonlinear.reading import read_bounds, read_final, read_running
from lqjax.problems.arrays import as_real, concrete, on_device
from lqjax.problems.functions import TimeFunction
from lqjax.problems.reader import Reader
from lqjax.shapes import Matrix, Scalar, Vector


class Constraints(eqx.Module):
    #: The lower and upper bounds on x at t.
    x_bounds: TimeFunction | None = None
    path: TimeFunction | None = None
    xT: Any = None
    CT: Any = None
    #: Functions of T and x.
    final_equality: TimeFunction | None = None
    final_inequality: TimeFunction | None = None
    #: The bounds on T, if that is free.
    T_bounds: Array | None = None
    #: Which of u_min, u_max, x_min and x_max were given.
    sides: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def read(cls, read: Reader, given: dict[str, Any], sizes: tuple[int, int]) -> "Constraints":
        n, dtype, get = sizes[0], read.dtype, given.get
        path = get("path_constraint")
        final = lambda name: (
            None if get(name) is None else read_final(get(name), name, n, None, dtype)
        )
        return cls(
            read_bounds(get("x_min"), get("x_max"), "x", (n,), False, dtype),
            None if path is None else read_running(path, "path_constraint", sizes, None, dtype),
            *read.target(get("xT"), get("CT"), n),
            final("final_equality"),
            final("final_inequality"),
            _read_horizon(given, dtype),
            tuple(name for name in ("u_min", "u_max", "x_min", "x_max") if get(name) is not None),
        )

    @property
    def given(self) -> bool:
        parts = self.x_bounds, self.path, self.xT, self.final_equality, self.final_inequality
        return any(part is not None for part in (*parts, self.T_bounds))

    @property
    def functions(self) -> list[TimeFunction]:
        """Those that hold at all times."""
        return [function for function in (self.x_bounds, self.path) if function is not None]

    def target(self, T: Scalar, n: int) -> tuple[Matrix, Vector]:
        """CT and xT, with no rows if there is no target."""
        if self.xT is None:
            return jnp.zeros((0, n), T.dtype), jnp.zeros(0, T.dtype)
        C, value = (jnp.asarray(a(T) if callable(a) else a, T.dtype) for a in (self.CT, self.xT))
        return C.reshape(-1, n), value.ravel()

    def labels(self, name: str) -> list[str]:
        """The names of the rows of one of these."""
        function = self.path if name == "path_constraint" else getattr(self, name)
        count = 0 if function is None else function.program.shapes[0][0]
        return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]


def _read_horizon(given: dict[str, Any], dtype: np.dtype) -> Array | None:
    ends = {name: given.get(name) for name in ("T_min", "T_max")}
    if all(value is None for value in ends.values()):
        return None
    if given["breakpoints"] is not None and np.size(given["breakpoints"]):
        raise ValueError(
            "breakpoints are not supported with T_min or T_max. Leave them out, and the mesh will "
            "find any kinks; or fix T."
        )
    low, high = (
        as_real(default if value is None else value, name)
        for (name, value), default in zip(ends.items(), (-np.inf, np.inf), strict=True)
    )
    for name, value in zip(ends, (low, high), strict=True):
        if value.shape or (concrete(value) is not None and np.isnan(value)):
            raise ValueError(f"{name} must be one number; got {ends[name]!r}.")
    first, last, start = concrete(low), concrete(high), concrete(as_real(given["t0"], "t0"))
    if last is not None and first is not None and not first < last:
        raise ValueError(
            f"T_min must be less than T_max; got {first:g} and {last:g}. "
            "For a fixed T, leave both out."
        )
    if last is not None and start is not None and not last > start:
        raise ValueError(f"T_max must be later than t0; got T_max = {last:g} and t0 = {start:g}.")
    return on_device(as_real([low, high], "T_min"), dtype)
