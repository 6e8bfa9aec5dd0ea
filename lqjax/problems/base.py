"""What control problems and games have in common: stacking players, and affine terms."""

import abc
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lqjax.linalg.entries import identity_like, symmetric_part
from lqjax.linalg.products import congruence, matmul, matvec
from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.clock import Clock, count_steps, read_step
from lqjax.problems.joint import padded, with_joint
from lqjax.problems.reader import Coefficient, Coefficients, Reader, fit
from lqjax.problems.terms import Terms
from lqjax.problems.waypoints import Waypoints
from lqjax.shapes import PerPlayer, Scalar, Times, Vector
from lqjax.tracing.trees import present

#: The coefficients that all players share.
SHARED = ("A", "c", "noise")


class Model(eqx.Module):
    """What `solve` accepts: players who steer n states from x0 over a horizon."""

    T: Scalar | None
    x0: Vector | None
    t0: Scalar
    breakpoints: Times
    n: int = eqx.field(static=True)
    control_sizes: tuple[int, ...] = eqx.field(static=True)
    #: The length of a step, in discrete time; and their number, if that is known.
    dt: Scalar | None = eqx.field(default=None, kw_only=True)
    _steps: int | None = eqx.field(default=None, kw_only=True, static=True)

    def _read_horizon(self, read: Reader, given: dict[str, Any]) -> None:
        self.t0, self.T = read.horizon(given["t0"], given["T"])
        self.dt = read_step(given["dt"], read.dtype)
        self._steps = count_steps(self.t0, self.T, self.dt)

    @property
    def _discrete(self) -> bool:
        return self.dt is not None

    @property
    def _clock(self) -> Clock:
        t0, T, dt = (jnp.asarray(t, self._dtype) for t in (self.t0, self.T, self.dt))
        return Clock(t0, T, dt, present(self._steps))

    @property
    def players(self) -> int:
        """The number of players."""
        return len(self.control_sizes)

    @property
    def _dtype(self) -> np.dtype:
        return jnp.result_type(self.t0)

    @property
    def _controls(self) -> np.ndarray:
        """Which of the padded controls, of shape (players, r), are real."""
        return np.arange(max(self.control_sizes)) < np.array(self.control_sizes)[:, None]

    @property
    def _by_player(self) -> bool:
        """Whether P and the cost are shown with a player axis."""
        return False

    @property
    def _start_shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def _output_size(self) -> int:
        """Roughly how many numbers a solution has at each time."""
        return getattr(self, "game", self).players * self.n**2

    @property
    def _waypoints(self) -> Waypoints | None:
        return None

    def _over_one_step(self) -> Self:
        """This model from rest at t = 0, for a caller that reads only its constant coefficients."""
        zero = jnp.zeros((), self._dtype)
        T, steps = (zero + 1, None) if self.dt is None else (self.dt, 1)
        return self._with(t0=zero, T=T, x0=jnp.zeros(self.n, self._dtype), _steps=steps)

    def _with(self, **fields: Any) -> Self:
        """`equinox.tree_at` cannot replace a static field, or one that has kept its default."""
        own = copy.copy(self)
        vars(own).update(fields)
        return own


class Target(NamedTuple):
    """The constraint C x(T) = value, and the player who answers for each row."""

    C: Array
    value: Array
    owners: np.ndarray


class LinearQuadratic(Model):
    """The fields of every kind of problem. Arrays are stored in their full shapes."""

    A: Coefficient
    B: Coefficients
    Q: Coefficients
    R: Coefficients
    QT: Coefficients
    N: Coefficients | None
    c: Coefficient | None
    x_ref: Coefficients | None
    u_ref: Coefficients | None
    q: Coefficients | None
    r: Coefficients | None
    qT: Coefficients | None
    discount: Array | None
    xT: Coefficients | None
    CT: Coefficients | None
    noise: Coefficient | None
    cov0: Array | None
    joint: Coefficients | None = eqx.field(default=None, kw_only=True)
    #: What `discretize` adds: each player's cost of a step that no state or control changes; and
    #: the problem that it has tabulated, if that varies.
    _fixed_cost: Coefficient | None = eqx.field(default=None, kw_only=True)
    _continuous: "LinearQuadratic | None" = eqx.field(default=None, kw_only=True)

    def _read_common(self, given: dict[str, Any]) -> Reader:
        read = Reader(given)
        self._read_horizon(read, given)
        self.A, self.n = read.dynamics(given["A"])
        self.x0 = None if given["x0"] is None else read.fixed(given["x0"], "x0", (self.n,))
        self.c = read.optional(given["c"], "c", (self.n,))
        self.breakpoints = read.breakpoints(given["breakpoints"])
        self.noise = read.optional(given["noise"], "noise", (self.n, None))
        self.cov0 = read.covariance(given["cov0"], self.n)
        return read

    @property
    def _affine(self) -> bool:
        """Whether the state is extended by a constant 1, which makes the problem linear again."""
        names = "c", "x_ref", "u_ref", "q", "r", "qT", "_waypoints", "_fixed_cost"
        return any(getattr(self, name) is not None for name in names)

    @property
    def _noisy(self) -> bool:
        return self.noise is not None or self.cov0 is not None

    def _require_supported(self) -> None:
        if self.xT is not None and self._noisy:
            raise ValueError(
                "xT cannot be combined with noise or cov0: no bounded control meets a target "
                "exactly under noise. Use x_ref with a large QT."
            )
        if self._waypoints is not None and self._noisy:
            raise ValueError(
                "waypoints cannot be combined with noise or cov0: no bounded control meets one "
                "exactly under noise. Use x_ref, with a Q that is large near their times."
            )

    @abc.abstractmethod
    def _form(self) -> str:
        """ "control", "zero_sum", "cooperative", or the equilibrium of a game."""

    def _named_values(self, t: Scalar) -> Iterator[tuple[str, Array]]:
        """Every coefficient at t, with a leading player axis, for diagnosing a failure."""
        for name in (*SHARED, "B", "Q", "R", "N", "x_ref", "u_ref", "q", "r"):
            if getattr(self, name) is not None:
                yield name, self._stack(name, t)

    def _shape(self, name: str, r: int) -> tuple:
        n = self.n
        others: dict[str, tuple] = {
            "B": (n, r),
            "N": (n, r),
            "R": (r, r),
            "u_ref": (r,),
            "r": (r,),
            "noise": (n, None),
        }
        others |= {"joint": (n + sum(self.control_sizes),) * 2, "_fixed_cost": ()}
        return (n,) if name in ("c", "x_ref", "q", "qT") else others.get(name, (n, n))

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
            fitted = fit(array.shape[len(stack) :], shape)
            if array.shape[: len(stack)] != stack or fitted is None:
                raise ValueError(
                    f"{name} must have shape {stack + shape}; got shape {array.shape}."
                )
            return array.reshape(-1, *fitted)

        if not isinstance(value, tuple):
            return at_t(value, full, axes or self._player_axes(name))
        entries = [
            at_t(v, self._shape(name, r))[0] for v, r in zip(value, self.control_sizes, strict=True)
        ]
        pad = lambda a: jnp.pad(a, [(0, f - s) for f, s in zip(full, a.shape, strict=True)])
        return jnp.stack([pad(entry) for entry in entries])

    def _state_weight(self, name: str, t: Scalar) -> PerPlayer:
        return self._signed(symmetric_part(self._stack(name, t)))

    def _signed(self, stack: Array) -> Array:
        """A weight on the state, for each player."""
        return stack

    def _joint_weight(self, t: Scalar) -> Array | None:
        if self.joint is None:
            return None
        # An inactive player has no weights, so their control is zero wherever it appears.
        return padded(self._state_weight("joint", t), self.n, self._controls)

    def _joint_price(self, t: Scalar) -> Array | None:
        """Like `r`, but on all the controls. It goes with a joint weight."""
        return None

    def _discounts(self) -> Array | None:
        return None if self.discount is None else jnp.broadcast_to(self.discount, (self.players,))

    def _intensity(self, t: Scalar) -> Array:
        """GGᵀ: in discrete time, the covariance that a step adds."""
        if self.noise is None:
            return jnp.zeros((self.n, self.n), self._dtype)
        G = self._stack("noise", t)[0]
        return matmul(G, G.T)

    def _target(self, T: Scalar) -> Target | None:
        if self.xT is None:
            return None
        at_T = lambda a: jnp.asarray(a(T) if callable(a) else a, self._dtype)
        each = lambda value: value if isinstance(value, tuple) else (value,)
        pairs = zip(each(self.xT), each(self.CT), strict=True)
        rows = {
            i: (at_T(C).reshape(-1, self.n), at_T(x).ravel())
            for i, (x, C) in enumerate(pairs)
            if x is not None
        }
        C, value = (jnp.concatenate(parts) for parts in zip(*rows.values(), strict=True))
        if len(C) != len(value):
            raise ValueError(
                f"xT must have one entry for each of the {len(C)} rows of CT; got {len(value)}."
            )
        return Target(C, value, np.repeat(list(rows), [len(x) for _, x in rows.values()]))

    def _lift(self, origin: Vector | None) -> Array:
        """The matrix that takes (x − origin, 1) to x."""
        shift = jnp.zeros(self.n, self._dtype) if origin is None else origin
        return jnp.column_stack([jnp.eye(self.n, dtype=self._dtype), shift])

    def _with_linear(self, Q: PerPlayer, name: str, t: Scalar, origin: Vector | None) -> PerPlayer:
        """Q for the state (x, 1), with the cost 2qᵀx of the coefficient `name` added."""
        if getattr(self, name) is None:
            return Q
        column = matvec(self._lift(origin).T, self._signed(self._stack(name, t)))
        return Q + 2 * symmetric_part(jnp.pad(column[..., None], ((0, 0), (0, 0), (self.n, 0))))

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
        if not self._affine:
            return QT
        return self._with_linear(congruence(QT, self._deviation(T, origin)), "qT", T, origin)

    def _with_drift(self, A: Array, t: Scalar, origin: Vector | None) -> Array:
        """A for the state (x − origin, 1)."""
        drift = jnp.zeros_like(A[0]) if self.c is None else self._stack("c", t)[0]
        if origin is not None:
            drift += matvec(A - identity_like(A) if self._discrete else A, origin)
        A = jnp.pad(jnp.column_stack([A, drift]), ((0, 1), (0, 0)))
        return A.at[-1, -1].set(1) if self._discrete else A

    def _terms(self, t: Scalar, origin: Vector | None = None) -> Terms:
        """Every player's own terms at t."""
        A, B = self._stack("A", t)[0], self._stack("B", t)
        Q, R = self._state_weight("Q", t), self._control_weight(t)
        N = None if self.N is None else self._stack("N", t)
        if self._affine:
            A, B = self._with_drift(A, t, origin), jnp.pad(B, ((0, 0), (0, 1), (0, 0)))
            Q, N = self._tracking_weights(t, origin, Q, R, N)
            Q = self._with_linear(Q, "q", t, origin)
            if self._fixed_cost is not None:
                Q = Q.at[:, -1, -1].add(self._signed(self._stack("_fixed_cost", t)))
            if self.r is not None:
                row = jnp.pad(self._stack("r", t)[:, None], ((0, 0), (self.n, 0), (0, 0)))
                N = row if N is None else N + row
        if (M := self._joint_weight(t)) is None:
            terms = Terms.build(A, B, Q, R, None if self._discrete else definite_inverse(R), N)
        else:
            if self._affine:
                controls = jnp.eye(M.shape[-1] - self.n, dtype=M.dtype)
                M = congruence(M, jax.scipy.linalg.block_diag(self._lift(origin), controls))
            if (price := self._joint_price(t)) is not None:
                M += 2 * symmetric_part(jnp.zeros_like(M).at[:, self.n, self.n + 1 :].set(price))
            terms = with_joint(A, B, Q, R, N, M, inverted=not self._discrete)
        return terms._replace(cross=self._cross_weight(t), discount=self._discounts())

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
