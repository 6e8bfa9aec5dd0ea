"""What control problems and games have in common: stacking players, and affine terms."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import symmetric_part
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.reader import Coefficient, Coefficients, Reader, fit
from lqjax.problems.terms import Terms
from lqjax.shapes import PerPlayer, Scalar, Times, Vector


class LinearQuadratic(eqx.Module):
    """The fields of every kind of problem. Arrays are stored in their full shapes."""

    A: Coefficient
    B: Coefficients
    Q: Coefficients
    R: Coefficients
    QT: Coefficients
    T: Scalar | None
    x0: Vector | None
    t0: Scalar
    N: Coefficients | None
    c: Coefficient | None
    x_ref: Coefficients | None
    u_ref: Coefficients | None
    breakpoints: Times
    n: int = eqx.field(static=True)
    control_sizes: tuple[int, ...] = eqx.field(static=True)

    def _read_common(self, given: dict[str, Any]) -> Reader:
        read = Reader(given)
        self.t0, self.T = read.horizon(given["t0"], given["T"])
        self.A, self.n = read.dynamics(given["A"])
        self.x0 = None if given["x0"] is None else read.fixed(given["x0"], "x0", (self.n,))
        self.c = read.optional(given["c"], "c", (self.n,))
        self.breakpoints = read.breakpoints(given["breakpoints"])
        return read

    @property
    def players(self) -> int:
        """The number of players."""
        return len(self.control_sizes)

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(self.t0)

    @property
    def _affine(self) -> bool:
        """Whether the state is extended by a constant 1, which makes the problem linear again."""
        return not (self.c is None and self.x_ref is None and self.u_ref is None)

    @property
    def _controls(self) -> np.ndarray:
        """Which of the padded controls, of shape (players, r), are real."""
        return np.arange(max(self.control_sizes)) < np.array(self.control_sizes)[:, None]

    def _with(self, **fields: Any) -> Self:
        where = lambda problem: [getattr(problem, name) for name in fields]
        return eqx.tree_at(where, self, list(fields.values()), is_leaf=lambda a: a is None)

    @abc.abstractmethod
    def _form(self) -> str:
        """ "control", "zero_sum", "cooperative", or the equilibrium of a game."""

    def _named_values(self, t: Scalar) -> Iterator[tuple[str, Array]]:
        """Every coefficient at t, with a leading player axis, for diagnosing a failure."""
        yield from (
            (name, self._stack(name, t)) for name in ("A", "c") if getattr(self, name) is not None
        )
        for name in ("B", "Q", "R", "N", "x_ref", "u_ref"):
            if getattr(self, name) is not None:
                yield name, self._stack(name, t)

    def _shape(self, name: str, r: int) -> tuple[int, ...]:
        n = self.n
        others = {"B": (n, r), "N": (n, r), "R": (r, r), "u_ref": (r,), "c": (n,), "x_ref": (n,)}
        return others.get(name, (n, n))

    def _player_axes(self, name: str) -> tuple[int, ...]:
        """The axes that the coefficient `name` has before one player's shape."""
        return ()

    def _stack(self, name: str, t: Scalar, value: Any = None, axes: tuple[int, ...] = ()) -> Array:
        """The coefficient `name` at t, padded, with a leading axis for players."""
        value = getattr(self, name) if value is None else value
        full = self._shape(name, max(self.control_sizes))

        def at_t(entry: Any, shape: tuple[int, ...], stack: tuple[int, ...] = ()) -> Array:
            array = jnp.asarray(entry(t) if callable(entry) else entry, self._dtype)
            # `equinox.tree_at` may have put in anything.
            if array.shape[: len(stack)] != stack or fit(array.shape[len(stack) :], shape) is None:
                raise ValueError(
                    f"{name} must have shape {stack + shape}; got shape {array.shape}."
                )
            return array.reshape(stack + shape)

        if not isinstance(value, tuple):
            return at_t(value, full, axes or self._player_axes(name)).reshape(-1, *full)
        entries = [
            at_t(v, self._shape(name, r)) for v, r in zip(value, self.control_sizes, strict=True)
        ]
        pad = lambda a: jnp.pad(a, [(0, f - s) for f, s in zip(full, a.shape, strict=True)])
        return jnp.stack([pad(entry) for entry in entries])

    def _state_weight(self, name: str, t: Scalar) -> PerPlayer:
        return symmetric_part(self._stack(name, t))

    def _control_weight(self, t: Scalar) -> Array:
        R = symmetric_part(self._stack("R", t))
        idle = ~self._controls
        return R + (idle[:, :, None] * np.eye(idle.shape[1])).astype(R.dtype) if idle.any() else R

    def _cross_weight(self, t: Scalar) -> Array | None:
        return None

    def _deviation(self, t: Scalar, origin: Vector | None) -> Array:
        """The matrices that take (x − origin, 1) to x − x_ref."""
        shape = (self.players, self.n)
        target = jnp.zeros(shape, self._dtype) if self.x_ref is None else self._stack("x_ref", t)
        if origin is not None:
            target -= origin
        identity = jnp.broadcast_to(jnp.eye(self.n, dtype=self._dtype), (*shape, self.n))
        return jnp.concatenate([identity, -target[..., None]], axis=-1)

    def _terminal(self, T: Scalar, origin: Vector | None) -> PerPlayer:
        QT = self._state_weight("QT", T)
        return congruence(QT, self._deviation(T, origin)) if self._affine else QT

    def _terms(self, t: Scalar, origin: Vector | None = None) -> Terms:
        """Every player's own terms at t."""
        A, B = self._stack("A", t)[0], self._stack("B", t)
        Q, R = self._state_weight("Q", t), self._control_weight(t)
        N = None if self.N is None else self._stack("N", t)
        if self._affine:
            drift = jnp.zeros_like(A[0]) if self.c is None else self._stack("c", t)[0]
            if origin is not None:
                drift += matvec(A, origin)
            A = jnp.pad(jnp.column_stack([A, drift]), ((0, 1), (0, 0)))
            B = jnp.pad(B, ((0, 0), (0, 1), (0, 0)))
            Q, N = self._tracking_weights(t, origin, Q, R, N)
        return Terms.build(A, B, Q, R, definite_inverse(R), N, cross=self._cross_weight(t))

    def _tracking_weights(
        self, t: Scalar, origin: Vector | None, Q: Array, R: Array, N: Array | None
    ) -> tuple[Array, Any]:
        """Q and N for the state (x, 1)."""
        deviation = self._deviation(t, origin)
        Q = congruence(Q, deviation)
        N = None if N is None else matmul(deviation.mT, N)
        if self.u_ref is None:
            return Q, N
        # u − u_ref = u − shift (x, 1)
        shift = jnp.pad(self._stack("u_ref", t)[..., None], ((0, 0), (0, 0), (self.n, 0)))
        Q += congruence(R, shift)
        if N is None:
            return Q, -matmul(shift.mT, R)
        return Q - 2 * symmetric_part(matmul(N, shift)), N - matmul(shift.mT, R)
