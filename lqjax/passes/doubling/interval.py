"""An interval of a constant system as the map x₁ = Fx₀ − Gλ₁, λ₀ = Hx₀ + Eλ₁.

Unlike the exponential, this map holds nothing that grows where the closed loop is stable. All
players' costates are stacked in λ, and P has their matrices one above the other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lqjax.linalg.elimination import solve
from lqjax.linalg.entries import identity_like, symmetric_part
from lqjax.linalg.exponential import expm1_small
from lqjax.linalg.products import congruence, matmul
from lqjax.problems.system import System
from lqjax.shapes import Matrices, Matrix, Scalar
from lqjax.tracing.flow import scan

# Enough terms for the cost's series at twice the norm that `expm1_small` accepts.
_COST_TERMS = 16


def centred(K: Matrix, centre: Matrices) -> Matrix:
    """The system whose Riccati solution is P − centre."""
    n = centre.shape[-1]
    left = K[:, :n] + matmul(K[:, n:], centre)
    K = jnp.concatenate([left, K[:, n:]], axis=1)
    return jnp.concatenate([K[:n], K[n:] - matmul(centre, K[:n])])


class Moved(NamedTuple):
    """What holds at the start of an interval, and how its end is reached from there."""

    P: Matrices
    cost_form: Matrices | None
    transition: Matrix
    pivot: Matrix


class Interval(NamedTuple):
    #: F − I and E − I, which keep the digits of slow modes. `e` is None where it is fᵀ.
    f: Matrix
    e: Matrix | None
    G: Matrices
    H: Matrices
    #: The players' costs over the interval, as forms in (x₀, λ₁).
    costs: Matrices | None
    #: The factors by which the interval discounts their later costs, less 1.
    fading: Array | None = None

    @classmethod
    def blank(cls, system: System) -> "Interval":
        n, width = system.size, system.width
        zeros = lambda *shape: jnp.zeros(shape, system.dtype)
        e = None if system.hamiltonian else zeros(width - n, width - n)
        costs = None if system.cost_T is None else zeros(len(system.cost_T), width, width)
        fading = None if costs is None or system.discount is None else zeros(len(costs), 1, 1)
        return cls(zeros(n, n), e, zeros(n, width - n), zeros(width - n, n), costs, fading)

    @classmethod
    def short(cls, system: System, K: Matrix, h: Scalar, rates: Matrices | None) -> "Interval":
        """The map of a length h with ‖hK‖ ≤ SMALL_NORM, given the rates of the costs."""
        n, hK = system.size, h * K
        N = expm1_small(-hK)
        top = solve(identity_like(N[:n, :n]) + N[:n, :n], N[:n], transition=True)
        f, G = -top[:, :n], top[:, n:]
        H = N[n:, :n] + matmul(N[n:, :n], f)
        e = None if system.hamiltonian else N[n:, n:] - matmul(N[n:, :n], G)
        if rates is None:
            return cls(f, e, G, H, None)
        late = jnp.eye(len(hK), dtype=hK.dtype).at[:n].add(-top)
        if system.discount is None:
            return cls(f, e, G, H, congruence(_integrate(hK, h * rates), late))
        shift = h * system.discount[:, None, None]
        costs = jnp.exp(-shift) * congruence(_integrate(hK, h * rates, shift), late)
        return cls(f, e, G, H, costs, jnp.expm1(-shift))

    def _faded(self, later: Matrices) -> Matrices:
        return later if self.fading is None else later + self.fading * later

    def _e(self) -> Matrix:
        return self.f.mT if self.e is None else self.e

    def pivot(self, P: Matrices) -> Matrix:
        """I + GP, which is singular when a pole of P lies at the start of the interval."""
        return identity_like(self.f) + matmul(self.G, P)

    def doubled(self) -> tuple["Interval", Matrix]:
        """The map of twice the length, and the pivot of the join."""
        f, e, G, H, n = self.f, self._e(), self.G, self.H, len(self.f)
        GH = matmul(G, H)
        pivot = identity_like(f) + GH
        # The state at the join is (I + y) x₀ − z λ₂.
        middle = solve(pivot, jnp.concatenate([f - GH, G + matmul(G, e)], axis=1), True)
        y, z = middle[:, :n], middle[:, n:]
        Hm = H + matmul(H, y)
        G2, H2 = G + z + matmul(f, z), H + Hm + matmul(e, Hm)
        f2 = f + y + matmul(f, y)
        if self.e is None and self.costs is None:
            return Interval(f2, None, symmetric_part(G2), symmetric_part(H2), None), pivot
        w = e - matmul(H, z)
        e2 = None if self.e is None else e + w + matmul(e, w)
        fading = None if self.fading is None else self.fading * (2 + self.fading)
        return Interval(f2, e2, G2, H2, self._doubled_costs(y, z, Hm, w), fading), pivot

    def _doubled_costs(self, y: Matrix, z: Array, Hm: Array, w: Matrix) -> Matrices | None:
        if self.costs is None:
            return None
        n, identity = len(y), identity_like(self.costs)
        first = identity.at[n:].add(jnp.concatenate([Hm, w], axis=1))
        second = identity.at[:n].add(jnp.concatenate([y, -z], axis=1))
        return congruence(self.costs, first) + self._faded(congruence(self.costs, second))

    def apply(self, P: Matrices, cost_form: Matrices | None) -> Moved:
        """Go back from P and the costs at the end."""
        pivot = self.pivot(P)
        transition = solve(pivot, identity_like(self.f) + self.f, transition=True)
        costate = matmul(P, transition)
        if self.costs is not None and cost_form is not None:
            ends = jnp.concatenate([identity_like(transition), costate])
            cost_form = congruence(self._faded(cost_form), transition) + congruence(
                self.costs, ends
            )
        return Moved(self.H + costate + matmul(self._e(), costate), cost_form, transition, pivot)


def _integrate(hK: Matrix, rates: Matrices, shift: Array | float = 0) -> Matrices:
    """∫₀¹ exp(s shift) exp(−s hK)ᵀ rates exp(−s hK) ds, by Horner's rule."""

    def add_term(total: Matrices, k: Array) -> tuple[Matrices, None]:
        product = matmul(total, hK)
        return rates - (product + product.mT - shift * total) / k, None

    return scan(add_term, rates, jnp.arange(_COST_TERMS, 1, -1, dtype=hK.dtype))[0]
