"""Tells why there is no steady state, from the modes of the plant. It runs on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from lqjax.linalg.spectrum import definite_inverse
from lqjax.problems.base import LinearQuadratic
from lqjax.problems.discrete import own_terms
from lqjax.problems.games import players_of
from lqjax.problems.terms import Terms
from lqjax.tracing.trees import lenient

_NONE = "There is no stabilising steady state"
# Eigenvalues this close, relative to the matrix, may be one that rounding has split.
_CLUSTER = 1e-4


def _growth(value: complex | np.ndarray, discrete: bool) -> np.ndarray:
    return np.abs(value) - 1 if discrete else np.real(value)


def _modes(A: np.ndarray, discrete: bool) -> Iterator[complex]:
    values = np.linalg.eigvals(A)
    for value in values[np.argsort(-_growth(values, discrete) - 1e-12 * values.imag)]:
        yield values[np.abs(values - value) <= _CLUSTER * np.linalg.norm(A, 2)].mean()
        yield value


def hidden_mode(
    A: np.ndarray, B: np.ndarray, eps: float, marginal: bool, discrete: bool = False
) -> complex | None:
    """A mode of A that B cannot move (the Popov–Belevitch–Hautus test): one that does not decay
    or, if `marginal`, one that neither decays nor grows."""
    from scipy.linalg import matrix_balance

    # The units of the states and of the inputs must not decide.
    A, (units, _) = matrix_balance(A, permute=False, separate=True)
    B, size = B / units[:, None], np.linalg.norm(A, 2) or 1.0
    B, tolerance = size * B / np.maximum(np.abs(B).max(axis=0), 1e-300), 16 * len(A) * eps * size
    for value in _modes(A, discrete):
        growth = _growth(value, discrete)
        if (abs(growth) if marginal else -growth) > tolerance:
            continue
        if (
            np.linalg.svd(np.hstack([A - value * np.eye(len(A)), B]), compute_uv=False)[-1]
            <= tolerance
        ):
            return complex(*(0 if abs(v) <= tolerance else v for v in (value.real, value.imag)))
    return None


def spelled(value: complex) -> str:
    return f"{value.real:.6g}" + (f" ± {abs(value.imag):.6g}j" if value.imag else "")


def _has_value(A: np.ndarray, G: np.ndarray, B: np.ndarray, Q: np.ndarray, eps: float) -> bool:
    """Whether a zero-sum game's Hamiltonian gives a stabilising P that is not negative. That shows
    in its stable subspace, however large P is."""
    from scipy.linalg import schur

    n, H = len(A), np.block([[A, B[1] @ G[1] - B[0] @ G[0]], [-Q, -A.T]])
    margin = eps**0.5 * np.linalg.norm(H, 2)
    _, basis, stable = schur(H, sort=lambda real, _: real < -margin)
    signs = basis[:n, :n].T @ basis[n:, :n]
    detectable = hidden_mode(A.T, Q, eps, marginal=False) is None
    return stable == n and detectable and np.linalg.eigvalsh(signs + signs.T)[0] > -16 * n * eps


class _Plant(NamedTuple):
    """Without its discount. `free` is A, and Q the cost, under the control that minimises that."""

    A: np.ndarray
    B: np.ndarray
    free: np.ndarray
    Q: np.ndarray
    #: Half the discount; in discrete time, that of a step.
    fade: float
    eps: float
    discrete: bool

    @classmethod
    def of(cls, game: LinearQuadratic) -> "_Plant":
        discrete, eps = game._discrete, float(np.finfo(game._dtype).eps)
        terms = (own_terms(game, game.t0) if discrete else game._terms(game.t0)).leading(game.n)
        fade = 0 if terms.discount is None else float(terms.discount.min()) / 2
        terms = terms.undiscounted(discrete)
        if discrete:
            terms = Terms.build(*terms[:4], jnp.linalg.pinv(terms.R), terms.N)
        parts = terms.A, terms.B, terms.closed_loop(0 * terms.Q), terms.curvature()
        A, B, free, Q = (np.asarray(a, float) for a in parts)
        return cls(A, B, free, Q, fade, eps, discrete)

    def _hidden(self, A: np.ndarray, blocks: np.ndarray, marginal: bool) -> str | None:
        mode = hidden_mode(A, np.hstack(list(blocks)), self.eps, marginal, self.discrete)
        if mode is None:
            return None
        return spelled(mode * np.exp(self.fade) if self.discrete else mode + self.fade)

    def uncontrolled(self) -> str | None:
        return self._hidden(self.A, self.B, marginal=False)

    def unweighted(self) -> str | None:
        return self._hidden(self.free.T, self.Q, marginal=True)


@lenient
def why_not_steady(problem: LinearQuadratic) -> str:
    game, form = players_of(problem), problem._form()
    plant = _Plant.of(game)
    if mode := plant.uncontrolled():
        return (
            f"{_NONE}: the mode with eigenvalue {mode} does not decay and "
            "cannot be controlled. Add an input that reaches it, or remove it from the model."
        )
    if form == "control" and (mode := plant.unweighted()):
        return (
            f"{_NONE}: the marginal mode with eigenvalue {mode} is not "
            "weighted, so it is cheapest left alone. Give it a weight in Q."
        )
    if form == "zero_sum" and not plant.discrete:
        G = np.asarray(game._terms(game.t0).leading(game.n).G, float)
        if _has_value(plant.A, G, plant.B, plant.Q[0], plant.eps):
            return rounding_message(problem._dtype)
    if form not in ("control", "cooperative"):
        return (
            f"{_NONE}: the game has no limit as its horizon grows, or none with a stable closed "
            "loop. Solve it over a finite horizon, or change the weights or QT."
        )
    if np.linalg.eigvalsh(plant.Q).min() < -np.sqrt(plant.eps) * np.abs(plant.Q).max():
        return (
            f"{_NONE}: the weights are indefinite, and on a long horizon the cost has no lower "
            "bound. Raise R or Q."
        )
    if _lacks_definite_R(game):
        return (
            f"{_NONE} at which R + BᵀPB is positive definite. R is not, and the weights on x do "
            "not make up for that, or they leave a mode on the unit circle. Raise R."
        )
    return rounding_message(problem._dtype)


def _lacks_definite_R(game: LinearQuadratic) -> bool:
    return game._discrete and bool(jnp.isnan(definite_inverse(game._terms(game.t0).R)).any())


@lenient
def why_no_filter(dual: LinearQuadratic) -> str:
    """The same for the control problem that is dual to a filter."""
    plant = _Plant.of(dual)
    if mode := plant.uncontrolled():
        return (
            f"There is no steady filter: the mode with eigenvalue {mode} does not decay "
            "and cannot be observed. Add a row to C that sees it."
        )
    # The part of the noise that the measurements reveal drives nothing, and moves the modes.
    if mode := plant.unweighted():
        return (
            f"There is no stable steady filter: no noise drives the marginal mode with eigenvalue "
            f"{mode}. Give it some, or give the problem a T."
        )
    if _lacks_definite_R(dual):
        return "There is no steady filter at which V + CΣCᵀ is positive definite. Raise V."
    return rounding_message(dual._dtype)


def rounding_message(dtype: np.dtype) -> str:
    wider = ", or use float64" if dtype == np.float32 else ""
    return (
        f"The steady state is lost to rounding in {dtype}: the Riccati equation is too "
        f"ill-conditioned, as when P is huge. Rescale the problem or add an input{wider}."
    )
