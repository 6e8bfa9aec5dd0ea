"""The linear model of a nonlinear one along a trajectory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lqjax.problems.arrays import as_real, default_dtype
from lqjax.problems.reader import trace_function
from lqjax.tracing.trees import lenient


class Linearization(NamedTuple):
    """Functions of time with f(t, x, u) ≈ A(t) x + B(t) u + c(t)."""

    A: Callable[[ArrayLike], Array]
    B: Callable[[ArrayLike], Array]
    c: Callable[[ArrayLike], Array]


def _as_function(value: Any, name: str) -> Callable[[Any], Array]:
    if callable(value):
        trace_function(value, name, default_dtype())
    array = None if callable(value) else as_real(value, name)

    def at(t: Any) -> Array:
        result = jnp.asarray(value(t) if array is None else array)
        return result.astype(jnp.result_type(result, float))

    return at


def linearize(f: Callable[[Array, Array, Array], Any], x_ref: Any, u_ref: Any) -> Linearization:
    """Linearise x′ = f(t, x, u) along a nominal trajectory.

    The model is in the original x and u, not in deviations: c = f − A x_ref − B u_ref. Give a
    `Problem` these A, B and c with the same `x_ref` and `u_ref`, and its `Solution.control`
    takes the measured state and returns the whole control. The trajectory need not satisfy f.

    Args:
        f: The dynamics, written with `jax.numpy`.
        x_ref: The nominal state: an array, a function of t, or a `Sampled`.
        u_ref: The nominal control, likewise.
    """
    state, control = _as_function(x_ref, "x_ref"), _as_function(u_ref, "u_ref")

    @lenient
    def model(t: Any) -> tuple[Array, Array, Array]:
        x, u = state(t), control(t)
        rate = lambda x, u: jnp.ravel(jnp.asarray(f(t, x, u)))
        value = rate(x, u)
        if value.size != x.size:
            raise ValueError(f"f must return {x.size} rates, one for each state; got {value.size}.")
        A, B = (J.reshape(x.size, -1) for J in jax.jacfwd(rate, (0, 1))(x, u))
        return A, B, value - jnp.sum(A * x.ravel(), axis=1) - jnp.sum(B * u.ravel(), axis=1)

    trace_function(lambda t: model(t)[2], "f", default_dtype())
    return Linearization(lambda t: model(t)[0], lambda t: model(t)[1], lambda t: model(t)[2])
