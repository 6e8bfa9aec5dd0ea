"""What JAX users expect of any function."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

from .oracles import random_model, scalar_problem, with_targets


def rooted_cost(Q, A=lambda t: -jnp.sqrt(t)):
    return lq.solve(scalar_problem(A=A, Q=Q), ts=[2.0]).cost


@pytest.mark.newest
def test_time_is_not_differentiated_unless_it_moves():
    assert jax.jvp(rooted_cost, (1.0,), (1.0,))[1] == pytest.approx(0.47656, abs=1e-5)


@pytest.mark.slow
@pytest.mark.newest
def test_nor_is_it_in_a_second_derivative():
    wanted = (rooted_cost(1.01) - 2 * rooted_cost(1.0) + rooted_cost(0.99)) / 1e-4
    assert jax.hessian(rooted_cost)(1.0) == pytest.approx(float(wanted), rel=1e-4)


def on_the_host(t):
    return jax.pure_callback(lambda t: -np.sqrt(t), jax.ShapeDtypeStruct((), t.dtype), t)


def by_iteration(t):
    return -jax.lax.while_loop(lambda r: r * r - t > 1e-14, lambda r: (r + t / r) / 2, 1 + t)


@pytest.mark.parametrize("A", [on_the_host, by_iteration])
@pytest.mark.slow
def test_an_unrelated_coefficient_needs_no_derivative(A):
    assert jax.grad(rooted_cost)(1.0, A) == pytest.approx(0.47656, abs=1e-5)


@pytest.mark.newest
def test_a_network_does_not_recompile(compilations):
    def cost(seed):
        network = eqx.nn.MLP("scalar", "scalar", 4, 1, key=jax.random.key(seed))
        return float(lq.solve(scalar_problem(A=lambda t: network(t), Q=network), ts=[2.0]).cost)

    first = cost(0)
    compilations.clear()
    assert cost(1) != first
    assert not compilations


def scaled_slope(factor):
    """The identity, with a derivative of its own."""
    function = jax.custom_vjp(lambda a: a)
    function.defvjp(lambda a: (a, None), lambda _, cotangent: (factor * cotangent,))
    return function


@pytest.mark.slow
@pytest.mark.newest
def test_custom_rules_are_used_and_told_apart():
    for factor in (1.0, 3.0):
        weigh = scaled_slope(factor)
        cost = lambda q, weigh=weigh: lq.solve(scalar_problem(B=0, Q=lambda t: weigh(q * t))).cost
        assert cost(1.0) == pytest.approx(2)
        assert jax.grad(cost)(1.0) == pytest.approx(2 * factor)


@pytest.mark.newest
def test_copies_and_pickles():
    problem = scalar_problem(A=lambda t: -jnp.sqrt(t))
    solution = lq.solve(copy.deepcopy(problem), ts=[2.0])
    assert solution.cost == rooted_cost(1.0)
    loaded = pickle.loads(pickle.dumps(solution))
    assert (loaded.cost, repr(loaded)) == (solution.cost, repr(solution))
    with pytest.raises(ValueError, match="was pickled.*build the problem anew"):
        loaded.evaluate(1.0)
    constant = pickle.loads(pickle.dumps(lq.solve(scalar_problem())))
    assert constant.evaluate(1.0).P[0, 0] == pytest.approx(np.tanh(1))


def tracking_game(q):
    model = with_targets(random_model(n=3, sizes=(1, 1), varying=False))
    weights = lq.Sampled([0, 1, 1.5, 2], jnp.stack([k * q * np.eye(3) for k in (1, 2, 1, 3)]))
    return model.but(Q=[lambda t, _: weights(t), model.Q[1]], x_ref=[np.ones(3)] * 2, c=None).game()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda q: lq.Problem(np.eye(3, k=1), [0, 0, 1], q * np.eye(3), 1, T=2, x0=[1, 0, 0]), {}),
        (tracking_game, {}),
        (lambda q: lq.examples.pollution_game(d=q, rho=0.1), {"method": lq.SP4(), "steps": 4}),
    ],
    ids=["constant", "varying", "splitting"],
)
@pytest.mark.slow
def test_strict_settings(make, options):
    solve = lambda q: lq.solve(make(q), **options)
    cost = lambda q: jnp.sum(solve(q).cost)
    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        solution, batch = solve(1.0), jax.vmap(solve)(jnp.array([0.9999, 1.0001]))
        assert np.isnan(solution.escape_time) and np.isnan(batch.escape_time).all()
        assert np.isfinite(solution.control(1.0, solution.x[0])).all()
        slope = np.diff(np.asarray(batch.cost), axis=0).sum() / 2e-4
        assert jax.grad(cost)(1.0) == pytest.approx(slope, rel=1e-5)


def test_an_example_takes_a_captured_array_under_jit():
    rho = jnp.asarray(0.1)
    final = jax.jit(lambda: lq.examples.pollution_game(rho=rho, T=3).T)
    assert final() == 3


def test_an_empty_batch():
    assert jax.vmap(rooted_cost)(jnp.zeros(0)).shape == (0,)


@pytest.mark.slow
def test_sweep_with_random_keys():
    shared, keys = jax.random.key(0), jax.random.split(jax.random.key(1), 3)
    noisy = lambda key, t: jax.random.uniform(jax.random.fold_in(key, (t > 5).astype(int)))
    make = lambda key: scalar_problem(B=0, Q=lambda t: noisy(key, t) + noisy(shared, t))
    wanted = [2 * (noisy(key, np.float64(0)) + noisy(shared, np.float64(0))) for key in keys]
    swept = lq.sweep(make, keys, progress=False)
    np.testing.assert_allclose(swept.cost, wanted)
    assert jax.tree.map(lambda a: a[1], swept).evaluate(1.0).P[0, 0] == pytest.approx(wanted[1] / 2)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.parametrize("job", ["crowded", "many"])
@pytest.mark.slow
def test_compiled_code_is_bounded(job):
    subprocess.run([sys.executable, "-m", "tests.cache_worker", job], check=True, timeout=1500)
