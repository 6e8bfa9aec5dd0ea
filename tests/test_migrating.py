"""Each recipe of the manual's page for people who come from other tools."""

import control
import numpy as np
import pytest
from scipy.integrate import simpson, solve_bvp
from scipy.linalg import solve_continuous_are

import lqjax as lq

from .oracles import Model, assert_matches, distance, open_loop_bvp
from .test_manual import ROOT, examples


@pytest.fixture(scope="module")
def page():
    names = {}
    exec("\n".join(examples(ROOT / "docs/migrating.md")), names)
    return names


@pytest.mark.slow
def test_the_filters_recipe_with_a_cross_covariance(page):
    A, G, C, QN, RN = (page[name] for name in ("A", "G", "C", "QN", "RN"))
    NN = np.array([[0.1], [-0.2]])
    P = solve_continuous_are(A.T, C.T, G @ QN @ G.T, [[RN]], s=G @ NN)
    assert distance(lq.kalman(page["noisy"], C, RN, N=G @ NN).covariance, P) < 1e-12


@pytest.mark.slow
def test_the_networks_recipe_gives_nctpys_energy(page):
    A, S, rho, x0, xf, xr = (page[name] for name in ("A", "S", "rho", "x0", "xf", "xr"))
    rates = lambda _, y: np.vstack([A @ y[:2] - y[2:] / rho, -S @ (y[:2].T - xr).T - A.T @ y[2:]])
    ts, ends = np.arange(2001) * 0.001, lambda a, b: np.r_[a[:2] - x0, b[:2] - xf]
    u = -solve_bvp(rates, ends, ts, np.zeros((4, len(ts)))).y[2:] / rho
    # nctpy applies Simpson's rule with a step of 1.
    assert distance(page["energy"], simpson(u**2)) < 1e-9


@pytest.mark.slow
def test_care_lqry_and_a_mass_matrix(page):
    A, B, C, M = page["A"], page["B"], page["C"], np.array([[2, 0.5], [0, 1]])
    Q = C.T @ [[3]] @ C
    assert distance(lq.steady_state(lq.Problem(A, B, Q, 1)).P, control.care(A, B, Q, 1)[0]) < 1e-12
    K = lq.lqr(np.linalg.solve(M, A), np.linalg.solve(M, B), Q, 1)[0]
    assert distance(K, B.T @ solve_continuous_are(A, B, Q, [[1]], e=M) @ M) < 1e-12


@pytest.mark.slow
def test_drakes_options(page):
    one, N, xd, ud = np.eye(2), np.array([[0.1], [0.2]]), np.array([1.0, 2]), np.array([0.5])
    plant = (page["A"], [page["B"]], [one], [np.eye(1)], [3 * one], np.ones(2))
    model = Model(*plant, T=2.0, t0=0.5, N=[N], x_ref=[xd], u_ref=[ud])
    assert_matches(lq.solve(model.problem()), open_loop_bvp(model))
