import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph

from lqjax.linalg.arrow import Arrow
from lqjax.linalg.balance import _paths_by_squaring, reaches
from lqjax.linalg.elimination import is_definite, solve
from lqjax.linalg.entries import largest
from lqjax.linalg.exponential import expm
from lqjax.linalg.products import WIDE, matmul
from lqjax.linalg.resolvent import Resolvents
from lqjax.linalg.spectrum import stays_regular
from lqjax.passes.shared.saving import states_and_errors

from .oracles import distance

draw = lambda *shape: np.random.default_rng(sum(shape)).normal(size=shape)


@pytest.mark.parametrize("angle", [1e-3, 5.3, 10.7, 1e6])
def test_expm_where_jax_scales_too_little(angle):
    cos, sin = float(mpmath.cos(angle)), float(mpmath.sin(angle))
    rotation = lambda angle: expm(angle * jnp.array([[0.0, 1], [-1, 0]]))
    value, slope = jax.jvp(rotation, (angle,), (1.0,))
    np.testing.assert_allclose(value, [[cos, sin], [-sin, cos]], atol=2e-15 * (1 + angle))
    np.testing.assert_allclose(slope, [[-sin, cos], [-cos, -sin]], atol=2e-15 * (1 + angle))


def test_arrow_equals_its_dense_matrix():
    arrow, y = Arrow(draw(2, 2), draw(3, 2, 2), -draw(3, 2, 2).mT, draw(1, 2, 2)), draw(4, 2, 2)
    K, tall = np.asarray(jax.jit(Arrow.dense)(arrow)), y.reshape(8, 2)
    assert (
        distance(jax.jit(Arrow.exp_action)(arrow, y).reshape(8, 2), scipy.linalg.expm(K) @ tall)
        < 1e-13
    )
    cayley = np.linalg.solve(np.eye(8) - K / 2, tall + K @ tall / 2)
    assert distance(jax.jit(Arrow.cayley)(arrow, y).reshape(8, 2), cayley) < 1e-12


@pytest.mark.parametrize(
    "step",
    [
        Arrow.cayley,
        Arrow.exp_action,
        lambda K, y: (expm(K.dense()) @ y.reshape(6, 6)).reshape(y.shape),
    ],
)
def test_riccati_steps_are_symplectic(step):
    A, S, Q = draw(3, 3, 3) / 2
    arrow = Arrow(A, -(S @ S.T)[None], -(Q @ Q.T)[None], -A.T[None])
    flow = np.asarray(jax.jit(step)(arrow, np.eye(6).reshape(2, 3, 6))).reshape(6, 6)
    J = np.eye(6, k=3) - np.eye(6, k=-3)
    np.testing.assert_allclose(flow.T @ J @ flow, J, atol=1e-13)
    Y = flow @ np.vstack([np.eye(3), Q @ Q.T])
    P = Y[3:] @ np.linalg.inv(Y[:3])
    assert distance(P.T, P) < 1e-12


@pytest.mark.parametrize("shape", [(3, 2), (5, 5), (300, 7)])
def test_small_products_and_their_gradients(shape):
    count, n = shape
    a, b = draw(count, n, n), draw(n, n + 1)
    both = lambda product: jax.jit(
        jax.value_and_grad(lambda a, b: jnp.sum(jnp.sin(product(a, b))), (0, 1))
    )(a, b)
    for got, wanted in zip(*map(jax.tree.leaves, (both(matmul), both(jnp.matmul))), strict=True):
        assert distance(got, wanted) < 1e-12


def test_long_sums():
    a, b = draw(2, 1, 20_001), draw(20_001, 1)
    assert distance(jax.jit(matmul)(a, b), a @ b) < 1e-12


@pytest.mark.parametrize("n", [2, 7, 20])
def test_elimination(n):
    a, b = draw(4, n, n), draw(4, n, 3)
    a[:, 0, 0] = 0
    assert distance(jax.vmap(solve)(a, b), np.linalg.solve(a, b)) < 1e-11
    square = a @ a.mT
    shifts = np.linalg.eigvalsh(square)[:, 0] * [0.99, 1.01, -1, 50]
    definite = jax.jit(is_definite)(square - shifts[:, None, None] * np.eye(n))
    np.testing.assert_array_equal(definite, [True, False, True, False])


def test_two_sign_changes_are_not_regular():
    assert not stays_regular(-jnp.eye(2))
    assert stays_regular(jnp.array([[1, 1e9], [1e-11, 0.8]]))


@pytest.mark.parametrize("shape", [(3, 4), (40, 3, 2), (5000,)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_largest_agrees_with_numpy_and_drops_no_nan(shape, dtype):
    a = np.random.default_rng(0).normal(size=shape).astype(dtype)
    for axis in (None, 0, -1):
        np.testing.assert_array_equal(largest(a, axis), np.abs(a).max(axis))
    a.flat[1] = -np.nan
    assert largest(a) == np.inf


@pytest.mark.parametrize("n", [1, 12, 70])
def test_resolvents_solve_shifted_systems_in_any_units(n):
    random, shifts = np.random.default_rng(n), np.array([0.5, 1 + 2j])
    # The diagonal cancels the real shift, so that nothing works without pivoting.
    plain = random.normal(size=(n, n)) * (1 - np.eye(n)) - (0.5 if n > 1 else 2) * np.eye(n)
    units, b = 2.0 ** random.integers(-20, 20, n), random.normal(size=(2, 3, n, 2)) @ [1, 1j]
    a, reached = jnp.asarray(plain * units / units[:, None]), np.ones((n, n), bool)
    solve = jax.jit(lambda a, b: Resolvents.of(a, shifts, units, reached).solve(b))
    wanted = np.linalg.solve(shifts[:, None, None] * np.eye(n) + plain, b.mT).mT
    np.testing.assert_allclose(solve(a, b / units) * units, wanted, atol=1e-10)


def test_reaches_agrees_with_shortest_paths():
    a = np.random.default_rng(0).uniform(size=(30, 30)) < 0.04
    wanted = np.isfinite(scipy.sparse.csgraph.shortest_path(a))
    assert 30 < wanted.sum() < 900
    np.testing.assert_array_equal(reaches(jnp.asarray(a, float)), wanted)
    # Only other devices take this way.
    np.testing.assert_array_equal(_paths_by_squaring(a | np.eye(30, dtype=bool)), wanted)


def test_long_inner_products_agree_with_numpy_alone_and_in_a_batch():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 1, 1003))
    np.testing.assert_allclose(jax.jit(matmul)(a[0], b[0].T), a[0] @ b[0].T, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(matmul))(a, b.mT), a @ b.mT, rtol=1e-12)


@pytest.mark.parametrize("n", [3, WIDE])
def test_errors_of_states_are_their_first_order_change(n):
    (transitions, errors), (x0, x0_error) = draw(2, 3, n, n) / n**0.5, draw(2, n)
    path = [x0 + 1e-20j * x0_error]
    for transition in transitions + 1e-20j * errors:
        path.append(transition @ path[-1])
    x, x_error = jax.jit(states_and_errors)(transitions, errors, x0, x0_error)
    assert distance(x, np.real(path)) < 1e-13
    assert distance(x_error, 1e20 * np.imag(path)) < 1e-13
