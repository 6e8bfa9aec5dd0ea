"""Tells why there is no steady state, from the modes of the plant. It runs on the host."""

from collections.abc import Iterator

import numpy as np

from lqjax.problems.base import LinearQuadratic
from lqjax.problems.games import players_of
from lqjax.tracing.trees import lenient

_NONE = "There is no stabilising steady state"
# Eigenvalues this close, relative to the matrix, may be one that rounding has split.
_CLUSTER = 1e-4


def _modes(A: np.ndarray) -> Iterator[complex]:
    values = np.linalg.eigvals(A)
    for value in values[np.argsort(-values.real - 1e-12 * values.imag)]:
        yield values[np.abs(values - value) <= _CLUSTER * np.linalg.norm(A, 2)].mean()
        yield value


def hidden_mode(A: np.ndarray, B: np.ndarray, eps: float, marginal: bool) -> complex | None:
    """A mode of A that B cannot move (the Popov–Belevitch–Hautus test): one that does not decay
    or, if `marginal`, one on the imaginary axis."""
    from scipy.linalg import matrix_balance

    # The units of the states and of the inputs must not decide.
    A, (units, _) = matrix_balance(A, permute=False, separate=True)
    B, size = B / units[:, None], np.linalg.norm(A, 2) or 1.0
    B, tolerance = size * B / np.maximum(np.abs(B).max(axis=0), 1e-300), 16 * len(A) * eps * size
    for value in _modes(A):
        if (abs(value.real) if marginal else -value.real) > tolerance:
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


@lenient
def why_not_steady(problem: LinearQuadratic) -> str:
    game, dtype = players_of(problem), problem._dtype
    terms, eps = game._terms(game.t0).leading(game.n), float(np.finfo(dtype).eps)
    shift = 0 if terms.discount is None else float(terms.discount.min()) / 2
    terms = terms.undiscounted()
    A, B, Q = (np.asarray(a, float) for a in (terms.A, terms.B, terms.curvature()))
    if (mode := hidden_mode(A, np.hstack(list(B)), eps, marginal=False)) is not None:
        return (
            f"{_NONE}: the mode with eigenvalue {spelled(mode + shift)} does not decay and "
            "cannot be controlled. Add an input that reaches it, or remove it from the model."
        )
    free = np.asarray(terms.closed_loop(0 * terms.Q), float)
    mode = hidden_mode(free.T, np.hstack(list(Q)), eps, marginal=True)
    if mode is not None and problem._form() == "control":
        return (
            f"{_NONE}: the marginal mode with eigenvalue {spelled(mode + shift)} is not "
            "weighted, so it is cheapest left alone. Give it a weight in Q."
        )
    if problem._form() == "zero_sum" and _has_value(A, np.asarray(terms.G, float), B, Q[0], eps):
        return rounding_message(dtype)
    if problem._form() not in ("control", "cooperative"):
        return (
            f"{_NONE}: the game has no limit as its horizon grows, or none with a stable closed "
            "loop. Solve it over a finite horizon, or change the weights or QT."
        )
    if np.linalg.eigvalsh(Q).min() < -np.sqrt(eps) * np.abs(Q).max():
        return (
            f"{_NONE}: the weights are indefinite, and on a long horizon the cost has no lower "
            "bound. Raise R or Q."
        )
    return rounding_message(dtype)


@lenient
def why_no_filter(dual: LinearQuadratic) -> str:
    """The same for the control problem that is dual to a filter."""
    terms, eps = dual._terms(dual.t0), float(np.finfo(dual._dtype).eps)
    A, B = (np.asarray(a, float) for a in (terms.A, terms.B[0]))
    if (mode := hidden_mode(A, B, eps, marginal=False)) is not None:
        return (
            f"There is no steady filter: the mode with eigenvalue {spelled(mode)} does not decay "
            "and cannot be observed. Add a row to C that sees it."
        )
    # The part of the noise that the measurements reveal drives nothing, and moves the modes.
    A, Q = (np.asarray(a, float) for a in (terms.closed_loop(0 * terms.Q), terms.curvature()[0]))
    if (mode := hidden_mode(A.T, Q, eps, marginal=True)) is not None:
        return (
            f"There is no stable steady filter: no noise drives the marginal mode with eigenvalue "
            f"{spelled(mode)}. Give it some, or give the problem a T."
        )
    return rounding_message(dual._dtype)


def rounding_message(dtype: np.dtype) -> str:
    wider = ", or use float64" if dtype == np.float32 else ""
    return (
        f"The steady state is lost to rounding in {dtype}: the Riccati equation is too "
        f"ill-conditioned, as when P is huge. Rescale the problem or add an input{wider}."
    )
