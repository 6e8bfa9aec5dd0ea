"""SciPy, PyDiffGame and lqrax. Each returns x and u at `ts`, and SciPy also P(0)."""

import time
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


def has(name):
    return find_spec(name) is not None


def scipy_solve(model, ts, tolerance, method="DOP853", limit=np.inf):
    """`model` must give NumPy arrays. Past `limit` seconds it raises `TimeoutError`."""
    deadline, shape = time.perf_counter() + limit, model.QT.shape
    fixed = None if callable(model.R) else np.linalg.solve(model.R, model.B.mT)

    def parts(t, P):
        if time.perf_counter() > deadline:
            raise TimeoutError
        A, B, Q, R = model.at(t)
        K = (np.linalg.solve(R, B.mT) if fixed is None else fixed) @ P
        return A, Q, R, K, A - (B @ K).sum(0)

    def riccati(t, y):
        P = y.reshape(shape)
        A, Q, R, K, F = parts(t, P)
        return -(Q + P @ F + (F.T @ P + K.mT @ R @ K if model.feedback else A.T @ P)).ravel()

    options = {"method": method, "rtol": tolerance, "atol": tolerance}
    back = solve_ivp(riccati, (model.T, 0), model.QT.ravel(), dense_output=True, **options)
    if not back.success:
        raise ArithmeticError(back.message)
    at = lambda t: parts(t, back.sol(t).reshape(shape))
    x = solve_ivp(lambda t, x: at(t)[4] @ x, (0, model.T), model.x0, t_eval=ts, **options).y.T
    u = np.array([-(at(t)[3] @ state).ravel() for t, state in zip(ts, x, strict=True)])
    return x, u, back.y[:, -1].reshape(shape)


def pydiffgame_solve(model, ts, steps):
    """Constant coefficients and feedback laws only."""
    from PyDiffGame import ContinuousPyDiffGame, Objective

    objectives = [Objective(Q=Q, R=R) for Q, R in zip(model.Q, model.R, strict=True)]
    horizon = {"x_0": model.x0, "T_f": model.T, "P_f": list(model.QT), "L": steps + 1}
    game = ContinuousPyDiffGame(model.A, objectives, Bs=list(model.B), **horizon).solve().simulate()
    every = steps // (len(ts) - 1)
    x, P = game.x[::every], np.asarray(game.P)[::every].reshape(len(ts), *model.QT.shape)
    return x, -(np.linalg.solve(model.R, model.B.mT) @ P @ x[:, None, :, None]).reshape(len(ts), -1)


def lqrax_solver(model, ts, steps):
    """One player, constant weights and no final weight only. Returns a function to time."""
    from lqrax import LQR

    (B,), (Q,), (R,) = model.B, model.Q, model.R
    solver = LQR(model.T / steps, *B.shape, jnp.asarray(Q), jnp.asarray(R))
    along = lambda a: jnp.broadcast_to(a, (steps, *a.shape))
    every, args = steps // (len(ts) - 1), (model.x0, along(model.A), along(B), along(0 * model.x0))

    @jax.jit
    def solve(*args):
        u, x = solver.solve(*args)
        return jnp.vstack([model.x0, x[every - 1 :: every]]), jnp.vstack([u[::every], u[-1]])

    return lambda: solve(*args)
