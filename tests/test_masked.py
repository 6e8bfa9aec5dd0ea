"""A member that fails reaches a batch's gradient only if its result is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqjax as lq

full = lambda *values: pytest.param(*values, marks=pytest.mark.full)
least_cost = lambda r, q, x0: jnp.sqrt(q * r) * jnp.tanh(2 * jnp.sqrt(q / r)) * x0**2


def plant(r, q, x0, **more):
    return lq.Problem(0, 1, q, r, T=2, x0=x0, **more)


def solved(make, read=lambda solution, x0: solution.cost, **options):
    def member(*args):
        solution = lq.solve(make(*args), **options)
        return solution.ok, read(solution, args[-1])

    return member


def steady(r, q, x0):
    found = lq.steady_state(lq.Problem(0, 1 / x0, q, r))
    return found.ok, found.P[0, 0]


def stepped(r, q, x0):
    stepper = lq.Stepper(plant(r, q, x0), lq.SP6(), steps=8)
    return stepper.status == 0, stepper.step(stepper.init())[0].x[0]


def filtered(r, q, x0):
    found = lq.kalman(lq.Problem(0, 1, 1, 1, noise=x0), C=1, V=r * q)
    return found.status == 0, found.L[0, 0]


def curved(r, q, x0):
    cost = lambda t, x, u: q * x @ x + r * u @ u
    return lq.NonlinearProblem(lambda t, x, u: u, cost, controls=1, T=2, x0=x0)


state = lambda t, r, q, x0: x0 * jnp.cosh((2 - t) * (q / r) ** 0.5) / jnp.cosh(2 * (q / r) ** 0.5)
law = lambda r, q, x0: -jnp.sqrt(q / r) * jnp.tanh(1.5 * jnp.sqrt(q / r)) * x0
control = lambda solution, x0: solution.control(0.5, x0)[0]
varying = lambda r, q, x0: plant(r, lambda t: q + 0 * t, x0)
ESCAPES, UNDEFINED = np.array([1.0, -4, 2]), np.array([1.0, np.nan, 2])


@pytest.mark.parametrize(
    ("member", "exact", "q", "x0"),
    [
        (solved(plant, ts=[1.0]), least_cost, ESCAPES, 1.5),
        (solved(plant, ts=[1.0]), least_cost, 1.5, UNDEFINED),
        (solved(curved), least_cost, np.array([1.0, 3, 2]), UNDEFINED),
        full(solved(varying), least_cost, ESCAPES, 1.5),
        full(solved(varying, method=lq.SP6(), steps=16), least_cost, ESCAPES, 1.5),
        full(solved(plant, control), law, ESCAPES, 1.5),
        full(solved(curved, control), law, ESCAPES, 1.5),
        full(steady, lambda r, q, x0: jnp.sqrt(q * r) * x0, ESCAPES, 1.5),
        full(stepped, lambda *args: state(0.25, *args), ESCAPES, 1.5),
        full(filtered, lambda r, q, x0: x0 / jnp.sqrt(r * q), ESCAPES, 1.5),
    ],
    ids=[
        "escape",
        "start",
        "nonlinear",
        "varying",
        "fixed",
        "law",
        "local_law",
        "steady",
        "stepper",
        "kalman",
    ],
)
@pytest.mark.slow
def test_a_masked_failure_leaves_the_gradient_of_the_others(member, exact, q, x0):
    axes = (None, *(0 if np.ndim(a) else None for a in (q, x0)))

    @jax.jit
    @jax.grad
    def slopes(args, masks):
        ok, results = jax.vmap(member, axes)(*args)
        return jnp.where(ok | ~masks, results, 0).sum()

    others = lambda args: exact(*(a[::2] if np.ndim(a) else a for a in args)).sum()
    args = 0.7, q, x0
    for found, wanted in zip(slopes(args, True), jax.grad(others)(args), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-12)
    for used in slopes(args, False):
        np.testing.assert_array_equal(np.isnan(used), [False, True, False] if used.ndim else True)


@pytest.mark.slow
@pytest.mark.full
def test_second_derivatives_and_forward_mode_leave_it_out_too():
    def total(r):
        ok, costs = jax.vmap(solved(plant, ts=[1.0]), (None, 0, None))(r, ESCAPES, 1.5)
        return jnp.where(ok, costs, 0).sum(), costs

    exact = lambda r: least_cost(r, ESCAPES[::2], 1.5).sum()
    bend, slopes = jax.jit(jax.jacfwd(jax.grad(total, has_aux=True)))(0.7)
    assert bend == pytest.approx(float(jax.hessian(exact)(0.7)), rel=1e-7)
    np.testing.assert_array_equal(np.isnan(slopes), [False, True, False])
