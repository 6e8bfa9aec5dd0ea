"""`jit`, `vmap` and export, and the fast paths against the plain ones."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq
from benchmarks.workloads import constant, random_params, reweighted, varying

from .oracles import distance, scalar_problem


@pytest.mark.newest
def test_new_numbers_do_not_recompile(compilations):
    def cost(a, T, rtol):
        return lq.solve(
            scalar_problem(A=lambda t: a * jnp.cos(t), Q=a, T=T), rtol=rtol, ts=[0, T / 3]
        ).cost

    first = cost(0.5, 2.0, 1e-8)
    assert compilations
    compilations.clear()
    assert float(cost(0.75, 3.0, 1e-9)) != float(first)
    assert not compilations


@pytest.mark.parametrize(
    ("model", "options"),
    [(varying, {}), (constant, {"method": lq.SP4(), "steps": 30, "ts": [1.234]})],
    ids=["adaptive", "fixed"],
)
@pytest.mark.slow
@pytest.mark.newest
def test_batch_equals_its_members(model, options):
    batch = jax.device_put(reweighted(random_params(3, 2, 1), 11))
    solve = lambda p: lq.solve(model(p).problem(), **options)
    together = jax.vmap(solve)(batch)
    for i in (0, 10):
        alone = solve(jax.tree.map(lambda a, i=i: a[i], batch))
        for name in ("x", "u", "P", "cost"):
            assert distance(getattr(together, name)[i], getattr(alone, name)) < 1e-11
        assert together.stats.steps[i] == alone.stats.steps


@pytest.mark.slow
def test_traced_size_does_not_grow_with_players_or_steps():
    def lines(players, steps):
        solve = lambda game: lq.solve(game, lq.SP6(exponential="taylor"), steps=steps).x
        return len(
            jax.jit(solve)
            .lower(lq.examples.pollution_game(players, rho=0.1))
            .as_text()
            .splitlines()
        )

    # Both sizes fold their sums over players once.
    assert lines(16_000, 100) == pytest.approx(lines(2500, 20), rel=0.02)


METHODS = [
    (None, None, varying),
    (None, None, constant),
    (lq.SP6(), 4, constant),
    (lq.SP4(exponential="taylor", backward=lq.Magnus(8)), 4, varying),
    (lq.Composition(4, backward=lq.Extrapolation(4)), 4, lambda p: varying(p, feedback=True)),
    (lq.NearIntegrable(backward=lq.CommutatorFree()), 4, varying),
]


@pytest.mark.parametrize(("method", "steps", "model"), METHODS)
@pytest.mark.slow
def test_exports_for_cuda_with_no_host_callback(method, steps, model):
    cost = lambda p: jnp.sum(lq.solve(model(p).problem(), method, steps=steps).x)
    params = random_params(3, 2, 1)

    def everything(params, batch):
        return jax.value_and_grad(cost)(params), jax.vmap(cost)(batch)

    exported = jax.export.export(jax.jit(everything), platforms=["cuda"])(
        params, reweighted(params, 8)
    )
    module = exported.mlir_module()
    targets = re.findall(r"custom_call @(\w+)", module)
    assert not [name for name in targets if "callback" in name or "lapack" in name]
    assert not low_precision_products(module)


def low_precision_products(module):
    """Some versions of JAX spell out the default precision, and others leave it unsaid."""
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    return [line for line in products if "HIGHEST" not in line]


@pytest.mark.newest
def test_products_in_a_users_function_keep_all_digits_on_a_gpu():
    M = np.eye(12, dtype=np.float32)
    Q = lambda t: (t * M) @ (M + t)
    cost = lambda x0: lq.solve(lq.Problem(M, M, lambda t: Q(t) + Q(t).T, M, T=1, x0=x0), steps=2).x
    for_cuda = lambda f, x: jax.export.export(jax.jit(f), platforms=["cuda"])(x).mlir_module()
    assert low_precision_products(for_cuda(Q, M[0, 0]))
    module = for_cuda(cost, M[0])
    assert "dot_general" in module and not low_precision_products(module)
