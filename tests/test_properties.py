"""Changes that must leave a solution as it is, on random problems."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqjax as lq

from .oracles import at, distance, random_model

seeds = st.integers(0, 10_000)
KINDS = pytest.mark.parametrize(
    ("varying", "equilibrium"), [(False, "open_loop"), (True, "feedback")]
)


def assert_close(got, wanted, *solutions):
    assert distance(got, wanted) < 10 * max(1e-8, *(float(s.error) for s in solutions))


@given(seeds, st.lists(st.floats(-6, 6), min_size=6, max_size=6), st.booleans())
def test_units_and_coordinates(seed, exponents, rotate):
    model, scales = (
        random_model(seed, sizes=(2,), varying=False, T=5.0),
        10.0 ** np.array(exponents),
    )
    (B,), (Q,), (R,), (N,), (QT,) = model.B, model.Q, model.R, model.N, model.QT
    # x = X y, u = U v and t = second · s.
    turn = np.linalg.qr(model.A)[0] if rotate else np.eye(3)
    X, U, second = turn * scales[:3], np.diag(scales[3:5]), scales[5]
    back = turn.T / scales[:3, None]
    matrices = (back @ model.A @ X, back @ B @ U, X.T @ Q @ X, U @ R @ U)
    horizon = {"T": model.T / second, "t0": model.t0 / second, "x0": back @ model.x0}
    problem = lq.Problem(
        *(second * M for M in matrices), N=second * X.T @ N @ U, QT=X.T @ QT @ X, **horizon
    )
    plain, changed = lq.solve(model.problem()), lq.solve(problem)
    assert_close(changed.x @ X.T, plain.x, plain)
    assert_close(changed.u @ U, plain.u, plain)
    assert_close(back.T @ changed.P @ back, plain.P, plain)


@KINDS
@given(seed=seeds, cut=st.integers(1, 99))
@pytest.mark.slow
def test_splitting_the_horizon(varying, equilibrium, seed, cut):
    model = random_model(seed, sizes=(1, 1), varying=varying, coupled=False, T=1.0)
    whole = lq.solve(model.game(equilibrium))
    middle = float(whole.ts[cut])
    late = lq.solve(model.but(t0=middle, x0=np.asarray(whole.x[cut])).game(equilibrium))
    assert_close(late.P[0], whole.P[cut], whole, late)
    assert_close(late.x[-1], whole.x[-1], whole, late)
    # An open-loop P is not symmetric, and so cannot stand as a final weight.
    if equilibrium == "feedback":
        early = lq.solve(model.but(T=middle, QT=list(np.asarray(late.P[0]))).game(equilibrium))
        assert_close(early.cost, whole.cost, whole, early)
        assert_close(early.x[-1], whole.x[cut], whole, early)


@given(seeds, st.permutations(range(4)))
def test_permuting_players(seed, order):
    model = random_model(seed, n=2, sizes=(1,) * 4, varying=False, T=1.0)
    moved = {name: [getattr(model, name)[i] for i in order] for name in ("B", "Q", "R", "QT", "N")}
    cross = [[at(model.R_cross[i][j], 0) for j in order] for i in order]
    first, second = lq.solve(model.game()), lq.solve(model.but(**moved, R_cross=cross).game())
    assert_close(second.x, first.x, first)
    assert_close(second.u, first.u[:, np.array(order)], first)
    assert_close(second.cost, first.cost[np.array(order)], first)
