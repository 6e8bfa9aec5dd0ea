"""Input as people type it, and what is refused."""

import subprocess
import sys

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
from scipy.integrate import DOP853, RK45
from scipy.interpolate import CubicSpline, interp1d

import lqjax as lq
from lqjax.methods.butcher import butcher

from .oracles import double_integrator, scalar_problem

CLEAN = dict(
    A=np.eye(2, k=1), B=np.eye(2)[:, 1:], Q=np.eye(2), R=np.eye(1), T=10.0, x0=np.eye(2)[0]
)
GAME = dict(A=np.eye(2), B=[np.eye(2), [0, 1]], Q=[np.eye(2)] * 2, R=[np.eye(2), 1], T=1, x0=[1, 1])


def assert_same(problem, other):
    assert jax.tree.structure(problem) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(problem), jax.tree.leaves(other), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-15, strict=True)


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "typed",
    [
        lambda: dict(A=[[0, 1], [0, 0]], B=[0, 1], R=1, T=10, x0=(1, 0)),
        lambda: dict(x0=[[1], [0]], R=[1.0]),
        lambda: dict(x0=[[1, 0]], Q=np.eye(2, dtype=bool), B=jnp.array([0, 1], jnp.float32)),
        lambda: dict(A=np.matrix("0 1; 0 0"), B=np.matrix("0; 1"), x0=np.matrix("1; 0")),
        lambda: dict(A=scipy.sparse.eye(2, k=1).tocsr(), Q=scipy.sparse.eye_array(2)),
        lambda: dict(Q=lq.PositiveDefinite(np.eye(2)), R=lq.PositiveDefinite(1), QT=0),
    ],
)
def test_loose_forms_equal_the_clean_one(typed):
    assert_same(lq.Problem(**CLEAN | typed()), lq.Problem(**CLEAN))


def test_stacked_and_listed_players_are_the_same_game():
    listed = lq.Game(-1, [1, 2], [[[3]], [[4]]], [5, 6], T=1, x0=1)
    assert_same(
        listed,
        lq.Game(-1, np.array([1, 2]), np.array([3, 4]), np.reshape([5, 6], (2, 1, 1)), T=1, x0=1),
    )


def test_only_real_asymmetry_warns_and_only_the_symmetric_part_counts():
    G, C = np.random.default_rng(0).normal(size=(2, 5)), np.array([[-100.0, 1]])
    for Q in (C.T @ C, G @ np.diag([1, 0.3, 7, 0.1, 3]) @ G.T, np.diag([1, -1])):
        lq.Problem(**CLEAN | {"Q": Q})
    with pytest.warns(UserWarning, match="Q is not symmetric"):
        skewed = lq.Problem(**CLEAN | {"Q": [[1, 1], [-1, 1]]})
    np.testing.assert_array_equal(lq.solve(skewed).P, lq.solve(double_integrator()).P)


def branching(t):
    return np.eye(2) if t < 1 else -np.eye(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(A=np.ones((2, 3))), r"A must be a square matrix.*\(2, 3\)"),
        (dict(B=np.ones((3, 1))), r"B must have shape \(2, r\); got shape \(3, 1\)"),
        (dict(Q=1.0), "Q must have shape .* only for a 1×1"),
        (dict(Q=[1, 1]), r"Q must have shape \(2, 2\)"),
        (dict(Q=[[1, 0], [0]]), "Q must .* rows of equal length"),
        (dict(x0=[1, np.nan]), "x0 must be finite.*NaN"),
        (dict(A=[[np.inf, 0], [0, 0]]), "A must be finite.*inf"),
        (dict(B=[1j, 0]), "B must be real"),
        (dict(R="one"), "R must hold real numbers"),
        (dict(B=np.eye(2), R=[[4, 2], [2, 1]]), "R must be positive definite.*singular"),
        (dict(R=-1), "R must be positive definite"),
        (dict(T=1, t0=1), "T must be later than t0"),
        (
            dict(A=lambda t: np.sin(t) * np.eye(2)),
            "A must be a function that JAX can trace.*jnp.sin",
        ),
        (dict(R=interp1d([0, 10], [1, 2])), "R must .*lqjax.Sampled"),
        (dict(Q=np.ones(2)), "np.diag"),
        (dict(B=np.eye(2), R=[1, 2]), "np.diag"),
        (dict(A=np.ones((5, 2, 2))), "lqjax.Sampled"),
        (dict(T=np.inf), "lqjax.steady_state"),
        (dict(A=control.ss(-1, 1, 1, 0)), "from_system"),
        (dict(A=scipy.signal.StateSpace(-1, 1, 1, 0)), "from_system"),
        (dict(A=branching), r"A must .*jnp.where\(t < 1"),
        (dict(A=scipy.sparse.eye(10**6)), "A, a sparse matrix .* GB of memory"),
    ],
)
def test_bad_problem(change, message):
    with pytest.raises(ValueError, match=message):
        lq.Problem(**CLEAN | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(R=[np.eye(2), 0]), r"R\[1\] \(player 1\) must be positive definite"),
        (dict(Q=[np.eye(2), np.eye(3)]), r"Q\[1\] \(player 1\) must have shape"),
        (dict(Q=[np.eye(2)] * 3), "Q must have one entry for each of the 2 players"),
        (dict(Q=np.eye(2)), "Q must have a leading player axis"),
        (dict(R_cross=[[0, np.eye(2)], [0, 0]]), r"R_cross\[0\]\[1\]"),
        (dict(equilibrium="closed"), "equilibrium must be one of"),
    ],
)
def test_bad_game(change, message):
    with pytest.raises(ValueError, match=message):
        lq.Game(**GAME | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(steps=0), "steps must be a positive integer"),
        (dict(steps=2.5), "steps must be a positive integer"),
        (dict(steps=10**30), "steps must be at most 10,000,000"),
        (dict(rtol=0), "rtol must be one positive"),
        (dict(ts=[0, 2, 1]), "ts must be sorted"),
        (dict(ts=[0, 11]), r"ts must lie in \[t0, T\]"),
        (dict(ts=[]), "ts must be a 1-D array"),
        (dict(method=lq.SP6), "method must be an instance"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        lq.solve(double_integrator(), **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lq.solve(scalar_problem(T=None)), "T must be given"),
        (lambda: lq.solve(lq.examples.pollution_game(10**6), steps=10**6), "GB of memory"),
        (
            lambda: lq.solve(lq.examples.platoon(2), lq.SP4()),
            "SP4 needs the linear form.*Composition",
        ),
        (lambda: lq.solve(lq.examples.platoon(2), lq.Magnus()), "Magnus needs the linear form"),
        (lambda: lq.solve(scalar_problem(A=jnp.sin), lq.Doubling()), "Doubling needs constant"),
        (
            lambda: lq.solve(lq.examples.pollution_game(5000), lq.SP2(exponential="expm")),
            "5001 wide",
        ),
        (lambda: lq.SP6(exponential="cayley"), "use Composition"),
        (lambda: lq.SP6(restart_every=0), "restart_every must be"),
        (lambda: lq.SP6(backward="magnus"), "backward must be"),
        (lambda: lq.Composition(3), "order must be one of"),
        (lambda: lq.NearIntegrable((6, 2)), "order must be one of"),
        (lambda: lq.Tableau([0.5, 0.4], [1], 2), "must each sum to 1"),
        (lambda: lq.Tableau([0.5, 0.5], [1], 4), "those of order 3 fail"),
        (lambda: lq.Sampled([0, 0], [1, 2]), "ts must increase"),
        (lambda: lq.PositiveDefinite([[1, 2], [2, 1]]), "M must be positive definite"),
        (lambda: lq.examples.pollution_game().cooperative([1, 1]), "weights must have shape"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_own_tableau():
    ruth = lq.Tableau(a=[7 / 24, 3 / 4, -1 / 24], b=[2 / 3, -2 / 3, 1], order=3)
    solution = lq.solve(scalar_problem(), lq.Splitting(ruth), steps=64)
    np.testing.assert_allclose(solution.x[:, 0], np.cosh(2 - solution.ts) / np.cosh(2), atol=1e-6)


def test_state_space_systems():
    parts = (CLEAN["A"], CLEAN["B"], np.eye(2), np.zeros((2, 1)))
    for system in (control.ss(*parts), scipy.signal.StateSpace(*parts)):
        assert_same(
            lq.Problem.from_system(system, np.eye(2), 1, T=10, x0=[1, 0]), lq.Problem(**CLEAN)
        )
    for system in (control.ss(*parts, 0.1), scipy.signal.StateSpace(*parts, dt=0.1)):
        discrete = lq.Problem.from_system(system, np.eye(2), 1, T=10, x0=[1, 0])
        assert_same(discrete, lq.Problem(**CLEAN, dt=0.1))
        with pytest.raises(ValueError, match="dt must be left to sys"):
            lq.Problem.from_system(system, np.eye(2), 1, dt=0.2)


@pytest.mark.parametrize("count", [3, 7])
def test_sampled_cubic_is_scipys_spline(count):
    random = np.random.default_rng(0)
    ts, values = np.cumsum(random.uniform(0.1, 1, count)), random.normal(size=(count, 2))
    between = np.linspace(ts[0], ts[-1], 50)
    got = jax.jit(lambda sampled: sampled(between))(lq.Sampled(ts, values))
    np.testing.assert_allclose(got, CubicSpline(ts, values)(between), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "area"), [("hold", 0.3 * 1 + 1.7 * 4), ("linear", 0.3 * 2.5 + 1.7 * 3)]
)
def test_sampled_knots_become_breakpoints(kind, area):
    # With no control and A = 0, the cost is the area under Q. One step a piece is then exact.
    Q = lq.Sampled([0, 0.3, 2], [1, 4, 2], kind)
    assert lq.solve(scalar_problem(B=0, Q=lambda t: 2 * Q(t)), steps=1).cost == pytest.approx(
        2 * area, rel=1e-13
    )


def test_float64_data_with_x64_off_warn_once():
    script = (
        "import numpy as np, lqjax as lq, warnings; warnings.simplefilter('always')\n"
        "for _ in range(2): problem = lq.Problem(np.zeros((1, 1)), 1, 1, 1, T=2, x0=1)\n"
        "print(lq.solve(problem).cost)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
    assert float(done.stdout) == pytest.approx(np.tanh(2), rel=1e-5)


def test_butcher_tables_are_scipys():
    np.testing.assert_array_equal(butcher(5).a[:6, :5], RK45.A)
    np.testing.assert_array_equal(butcher(8).a[:12, :12], DOP853.A)
    np.testing.assert_allclose(butcher(8).c[:12], DOP853.C, atol=4e-15)
