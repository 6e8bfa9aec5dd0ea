"""The optimal control problem."""

from typing import Any

import equinox as eqx

from lqjax.problems.base import LinearQuadratic
from lqjax.problems.waypoints import Waypoints, read_waypoints
from lqjax.tracing.trees import lenient


class Problem(LinearQuadratic):
    """Minimise e(T)ᵀQT e(T) + ∫ eᵀQe + 2eᵀNv + vᵀRv dt subject to x′ = Ax + Bu + c.

    Here e = x − x_ref and v = u − u_ref. A coefficient is an array, or a function of a scalar t
    that JAX can trace. What is not given is zero.

    With `dt`, time is discrete: x(t + dt) = Ax + Bu + c, and the integral is a sum over the steps,
    with no factor dt.

    Args:
        A: The dynamics, `(n, n)`.
        B: The input matrix, `(n, r)`; a 1-D array is one input.
        Q: The state weight, `(n, n)`. It may be indefinite.
        R: The control weight, `(r, r)`, positive definite. With `dt`, only R + BᵀPB need be.
        T: The final time. `solve` needs it; `steady_state` does not.
        x0: The state at `t0`, `(n,)`. `solve` needs it.
        QT: The weight of the final state, `(n, n)`.
        t0: The initial time.
        N: The cross weight, `(n, r)`.
        c: The drift, `(n,)`.
        x_ref: The state to track, `(n,)`.
        u_ref: The control to track, `(r,)`.
        breakpoints: Times at which a callback jumps or kinks. No step crosses one. The switches
            of other functions are found without them.
        q: Adds 2qᵀx to the running cost, `(n,)`.
        r: Adds 2rᵀu to the running cost, `(r,)`.
        qT: Adds 2qTᵀx(T) to the final cost, `(n,)`.
        discount: A rate ρ: costs at the time t count exp(−ρ(t − t0)). P is in current value.
        xT: The target in CT x(T) = xT, which is met exactly, `(k,)`.
        CT: `(k, n)`; by default the identity.
        noise: G in dx = (Ax + Bu + c) dt + G dw, `(n, w)`. With `dt`, each step adds Gw, where w
            is standard normal.
        cov0: The covariance of x(t0), `(n, n)`.
        waypoints: `Waypoints` that the path passes exactly.
        dt: The length of a step, of which T − t0 must be a multiple.
    """

    waypoints: Waypoints | None = eqx.field(default=None, kw_only=True)

    @lenient
    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any,
        R: Any,
        *,
        T: Any = None,
        x0: Any = None,
        QT: Any = None,
        t0: Any = 0.0,
        N: Any = None,
        c: Any = None,
        x_ref: Any = None,
        u_ref: Any = None,
        breakpoints: Any = None,
        q: Any = None,
        r: Any = None,
        qT: Any = None,
        discount: Any = None,
        xT: Any = None,
        CT: Any = None,
        noise: Any = None,
        cov0: Any = None,
        waypoints: Any = None,
        dt: Any = None,
    ) -> None:
        given = dict(A=A, B=B, Q=Q, R=R, T=T, x0=x0, QT=QT, t0=t0, N=N, c=c)
        given |= dict(x_ref=x_ref, u_ref=u_ref, breakpoints=breakpoints, q=q, r=r, qT=qT)
        given |= dict(discount=discount, xT=xT, CT=CT, noise=noise, cov0=cov0, waypoints=waypoints)
        read = self._read_common(given | dict(dt=dt))
        n = self.n
        self.B, (_, size) = read.one(B, "B", (n, None))
        self.control_sizes = (size,)
        self.Q, self.QT = read.state_weight(Q, "Q", n), read.state_weight(QT, "QT", n)
        self.R = read.control_weight(R, "R", size)
        self.N = read.optional(N, "N", (n, size))
        self.x_ref = read.optional(x_ref, "x_ref", (n,))
        self.u_ref = read.optional(u_ref, "u_ref", (size,))
        self.q, self.qT = read.optional(q, "q", (n,)), read.optional(qT, "qT", (n,))
        self.r, self.discount = read.optional(r, "r", (size,)), read.discount(discount)
        self.xT, self.CT = read.target(xT, CT, n)
        self.waypoints = read_waypoints(waypoints, n, self.t0, self.T)
        self._require_supported()

    @staticmethod
    def from_system(sys: Any, Q: Any, R: Any, **options: Any) -> "Problem":
        """The problem for a state-space system of python-control or `scipy.signal`.

        Q weighs the state, as in `control.lqr`; to weigh the output y = Cx, pass CᵀWC. The
        keywords are those of `Problem`. A discrete system gives its `dt`, which is 1 if it has
        left that unspecified.
        """
        A, B, dt = plant_of(sys)
        named = options.pop("dt", None)
        if named is not None and getattr(sys, "dt", None) is not True and named != dt:
            raise ValueError(
                f"dt must be left to sys, whose own is {dt}; got {named}. To sample a "
                "continuous system, call discretize(Problem.from_system(sys, Q, R), dt)."
            )
        return Problem(A, B, Q, R, dt=dt if named is None else named, **options)

    @property
    def _waypoints(self) -> Waypoints | None:
        return self.waypoints

    def _form(self) -> str:
        return "control"


def plant_of(sys: Any) -> tuple[Any, Any, float | None]:
    """A and B of a state-space system, and its dt if it is discrete."""
    if not (hasattr(sys, "A") and hasattr(sys, "B")):
        raise ValueError(
            f"sys must be a state-space system with A and B; got {type(sys).__name__}. "
            "Q weighs states, so choose them first with control.ss(sys) or sys.to_ss()."
        )
    return sys.A, sys.B, float(getattr(sys, "dt", None) or 0) or None
